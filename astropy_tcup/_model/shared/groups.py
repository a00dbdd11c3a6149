"""Groups of objects, each with a random intercept: a hierarchical model.

offset of a group ~ Normal(0, group_err if it is given, and otherwise sigma_group)
true y            ~ relation(true x) + offset of its group + intrinsic scatter
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from ..arrays import AnyArray, Array
from ..data import Scaling
from ..part import Declaration, Part, RoughFit, Values
from ..sites import log_width, sample
from ..trees import host_only
from .base import OFFSETS, Separated, Shared

SIGMA_GROUP = Declaration("sigma_group", r"$\sigma_\mathrm{group}$", output_power=1)
# The scale of its prior, over that of the wide priors. Three groups may lie close together
# by chance, and a prior that ended near their spread would leave the intervals too narrow.
_GENEROSITY = 10


@dataclass(frozen=True)
class Grouped(Shared):
    """The random intercepts of G groups."""

    widths: AnyArray = None  # (G,), scaled, or None if they are sigma_group

    def with_priors(self, rough: RoughFit) -> Self:
        return replace(self, n_sampled=self.count)

    def width(self, values: Values, scaling: Scaling) -> AnyArray:
        """Of the prior on each scaled offset."""
        if self.widths is None:
            return values[SIGMA_GROUP.name] / scaling.spread[-1]
        return self.widths

    def sample(self, values: Values, scaling: Scaling) -> Values:
        offsets = scaling.spread[-1] * self.width(values, scaling) * self.standard_offsets()
        return {OFFSETS: numpyro.deterministic(OFFSETS, offsets)}

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        return ingredients.plus(intercept=self.of_objects(values, scaling))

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
    """Its prior is a broad half-Cauchy, divided by sqrt(sigma_group**2 + error**2).

    The error is that of a typical group's offset. So the prior is flat in the logarithm
    wherever the data could measure the width. One that was flat in the width itself would
    leave a few groups with no useful upper bound.
    """

    sizes: Array = host_only()  # (G,)
    scale: AnyArray = None
    rough: tuple[AnyArray, ...] = ()  # see `log_width`

    def declarations(self) -> tuple[Declaration, ...]:
        return (SIGMA_GROUP,)

    def with_priors(self, rough: RoughFit) -> Self:
        assert rough.offsets is not None
        unit = rough.scaling.spread[-1]
        error = np.hypot(rough.scatter, rough.error) / np.sqrt(np.median(self.sizes))
        guess = np.sqrt(max(np.mean(rough.offsets**2) - error**2, error**2 / 2))
        estimates = unit * guess, unit * error, float(len(self.sizes))
        return replace(self, scale=unit * _GENEROSITY * rough.prior_scale, rough=estimates)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        coordinates, error = [*log_width(*self.rough), ExpTransform()], self.rough[1]
        width = sample(
            SIGMA_GROUP.name, dist.HalfCauchy(self.scale), coordinates, (0, np.inf)
        )
        numpyro.factor("sigma_group.log_flat", -jnp.log1p((width / error) ** 2) / 2)
        return {SIGMA_GROUP.name: width}

    def start(self, rough: RoughFit) -> Values:
        return {SIGMA_GROUP.name: self.rough[0]}
