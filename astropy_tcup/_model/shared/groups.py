"""Groups of objects, each with a random intercept: a hierarchical model.

offset of a group ~ Normal(0, group_err if it is given, and otherwise sigma_group)
true y            ~ relation(true x) + offset of its group + intrinsic scatter
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import AnyArray, Array
from ..data import Scaling
from ..part import Declaration, Part, RoughFit, Values
from ..stated_prior import StatedPrior
from ..trees import host_only, per_group
from .base import OFFSETS, Separated, Shared
from .effects import NormalPrior
from .means import mean_offsets
from .spread import GENEROSITY, SpreadPrior

SIGMA_GROUP = Declaration("sigma_group", r"$\sigma_\mathrm{group}$", output_power=1)


@dataclass(frozen=True)
class Grouped(Shared):
    """The random intercepts of G groups."""

    widths: AnyArray = per_group(default=None)  # (G,), scaled; None for sigma_group
    trend: AnyArray = per_group(default=None)  # see means.py

    @property
    def spreads(self) -> tuple[str, ...]:
        return (SIGMA_GROUP.name,) * (self.widths is None)

    def with_priors(self, rough: RoughFit) -> Self:
        assert rough.offsets is not None
        return replace(self, n_sampled=int(self.count), rough_effects=rough.offsets[None])

    def width(self, values: Values, scaling: Scaling) -> AnyArray:
        """Of the prior on each scaled offset."""
        if self.widths is None:
            return values[SIGMA_GROUP.name] / scaling.spread[-1]
        return self.widths

    def prior(self, values: Values, scaling: Scaling) -> NormalPrior:
        width = self.width(values, scaling).reshape(1, 1, -1)
        return NormalPrior(mean_offsets(self.trend, values), width)

    def outcome(self, effects: AnyArray, values: Values, scaling: Scaling) -> Values:
        return {OFFSETS: scaling.spread[-1] * effects[0]}

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        return ingredients.plus(intercept=self.of_objects(values, scaling))

    def diagnosed(self) -> list[tuple[str, int]]:
        free = np.ones(self.count) if self.widths is None else self.widths
        return [(OFFSETS, group) for group in np.flatnonzero(free).tolist()]

    def medians(self, values: Array) -> Array:
        """(G,), of a value for each object."""
        ordered, sizes = values[np.lexsort((values, self.index))], np.bincount(self.index)
        first = sizes.cumsum() - sizes
        return np.mean([ordered[first + (sizes - odd) // 2] for odd in (0, 1)], axis=0)

    def typical_size(self, output: Array) -> float:
        if self.widths is None:
            return float(self.medians(output).std())
        return float(np.median(self.widths))

    def separate(self, residual: Array, variance: Array) -> Separated:
        offsets, sizes = self.medians(residual), np.bincount(self.index)[self.index]
        if len(self.index) - self.count < 3:  # the two cannot be told apart
            return Separated(residual / np.sqrt(2), variance, offsets / 2)
        own = (residual - offsets[self.index]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))
        # The middle object of an odd number says nothing, and nor does one that is alone.
        if own.any():
            own[own == 0] = np.resize(own[own != 0], np.sum(own == 0))
        return Separated(own, variance, offsets)


@dataclass(frozen=True)
class SigmaGroup(Part):
    """The spread of the offsets. spread.py has its prior."""

    sizes: Array = host_only()  # (G,)
    prior: Any = None  # a `SpreadPrior`

    def declarations(self) -> tuple[Declaration, ...]:
        return (SIGMA_GROUP,)

    def with_priors(self, rough: RoughFit) -> Self:
        assert rough.offsets is not None
        unit, scale = rough.scaling.spread[-1], GENEROSITY * rough.prior_scale
        error = np.hypot(rough.scatter, rough.error) / np.sqrt(np.median(self.sizes))
        prior = SpreadPrior.of(unit * scale, unit * rough.offsets, unit * error)
        return replace(self, prior=prior)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        return {SIGMA_GROUP.name: self.prior.sample(SIGMA_GROUP.name)}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        return [self.prior.stated(SIGMA_GROUP.name)]

    def start(self, rough: RoughFit) -> Values:
        return {SIGMA_GROUP.name: self.prior.guess}
