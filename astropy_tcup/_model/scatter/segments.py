"""Scatter with a width for each segment of a broken line.

    true y ~ StudentT(nu, relation(true x), sigma of the segment that holds the true x)

Each width has the prior that sigma_68 would have. What is reported as sigma_68 is their
root mean square over the objects, each of which counts where its input was measured.

If an input has no error, the likelihood jumps as a knot passes it, and a gradient cannot
see that. So for the sampler alone, we round off the step in the width. The data can place a
step in ln(width) of size c only to within about 1 + 1 / c**2 objects, and we round it over
a small part of that distance. An input with a larger error than this needs no rounding.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import numpyro

from ..arrays import TINY, AnyArray, Array, namespace, padded
from ..data import Scaling
from ..part import Declaration, Part, RoughFit, Values
from ..stated_prior import StatedPrior
from ..trees import compiled_in, per_object
from .sigma_68 import SIGMA_68, Sigma68

_ROUNDING = 0.3  # that small part; docs/broken.rst has what it changes
_NEIGHBOURS = 5  # on each side, which give the distance between objects


@dataclass(frozen=True)
class SegmentScatter(Part):
    """Inputs and knots are in the data's unit."""

    all_inputs: AnyArray  # of all the objects, and then NaN as padding
    fixed_knots: AnyArray  # their values, which count only if they are not sampled
    knots: tuple[str, ...] = compiled_in()  # their names
    inputs: AnyArray = per_object()  # (N,)
    errors: AnyArray = per_object()  # (N,), or None if no input has any
    sigma_68: Sigma68 | None = None  # which has the prior
    rough: AnyArray = None  # (segments, 3); see `log_width`
    spacing: AnyArray = per_object(default=None)  # (N,), if the steps are rounded off

    @classmethod
    def between(cls, knots: dict[str, float], inputs: Array, errors: Array) -> Self:
        own = padded(inputs, value=np.nan), np.array([*knots.values()]), tuple(knots)
        return cls(*own, inputs, errors if errors.any() else None)

    def declarations(self) -> tuple[Declaration, ...]:
        return tuple(
            Declaration(f"{SIGMA_68.name}_{j}", rf"$\sigma_{{68,{j}}}$", output_power=1)
            for j in range(len(self.knots) + 1)
        )

    def with_priors(self, rough: RoughFit) -> Self:
        assert self.sigma_68 is not None
        width = self.sigma_68.with_priors(rough)
        own = rough.segments * np.array([width.unit, width.unit, 1])
        # With cuts, the widths may have to stand for any object of the parent population.
        exact = rough.data.selected and self.errors is not None
        spacing = None if exact else _spacing(self.inputs)
        return replace(self, sigma_68=width, rough=own, spacing=spacing)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        assert self.sigma_68 is not None
        own: Values = {}
        for (name, *_), rough in zip(self.declarations(), self.rough, strict=True):
            width = replace(self.sigma_68, site=name, rough=tuple(rough))
            own |= width.sample(values, scaling)
        squares = self.at(values | own, self.all_inputs) ** 2
        rms = squares.mean(where=~namespace(squares).isnan(self.all_inputs)) ** 0.5
        return own | {SIGMA_68.name: numpyro.deterministic(SIGMA_68.name, rms)}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        assert self.sigma_68 is not None
        return self.sigma_68.stated_priors(scaling, "sigma_68 of each segment")

    def at(self, values: Values, inputs: AnyArray) -> AnyArray:
        """The widths at true inputs (M,), for one draw. For many, they are (S, M)."""
        widths, *later = self._widths(values)
        for knot, width in zip(self._knots(values), later, strict=True):
            widths = namespace(width).where(inputs >= knot, width, widths)
        return widths

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        widths, unit = self._widths(values), scaling.spread[-1]
        xp = namespace(*widths)
        if self.errors is None:
            rounded = self.spacing is not None
            own = self._rounded(values)[0] if rounded else self.at(values, self.inputs)
            return ingredients._replace(sigma_68=own / unit)
        each = xp.stack(widths)
        if self.spacing is not None:
            own, distance = self._rounded(values)
            each = each + (own - each) * xp.exp(-((self.errors / distance) ** 2))
        return ingredients._replace(sigma_segments=each / unit)

    def _widths(self, values: Values) -> list[AnyArray]:
        return [values[one.name][..., None] for one in self.declarations()]

    def _knots(self, values: Values) -> list[AnyArray]:
        named = zip(self.knots, self.fixed_knots, strict=True)
        return [values.get(name, fixed)[..., None] for name, fixed in named]

    def _rounded(self, values: Values) -> tuple[AnyArray, AnyArray]:
        """The widths at the measured inputs, and the least distance that a step takes."""
        widths, error = self._widths(values), self.rough[:, 1].min()
        xp, total, least = namespace(*widths), widths[0], np.inf
        for knot, pair in zip(self._knots(values), pairwise(widths), strict=True):
            before, after = (xp.log(width**2 + error**2) / 2 for width in pair)
            # The last term keeps it finite where the two widths are equal.
            distance = _ROUNDING * self.spacing * (1 + 1 / ((after - before) ** 2 + 1e-3))
            share = (1 + xp.tanh((self.inputs - knot) / distance)) / 2
            total, least = total + share * (pair[1] - total), xp.minimum(least, distance)
        return total, least


def _spacing(inputs: Array) -> Array:
    """The mean distance between objects, near each one."""
    distinct, index, counts = np.unique(inputs, return_inverse=True, return_counts=True)
    first, last = np.clip([index - _NEIGHBOURS, index + _NEIGHBOURS], 0, len(distinct) - 1)
    ranks = counts.cumsum() - counts / 2
    return np.asarray(
        (distinct[last] - distinct[first]) / (ranks[last] - ranks[first] + TINY)
    )
