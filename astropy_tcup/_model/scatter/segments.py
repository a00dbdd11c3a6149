"""Scatter with a width for each segment of a broken line.

    true y ~ StudentT(nu, relation(true x), sigma of the segment that holds the true x)

Each width has the prior that sigma_68 would have. What is reported as sigma_68 is their
root mean square over the objects, each of which counts where its input was measured.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import numpyro

from ..arrays import AnyArray, Array, namespace, padded
from ..data import Scaling
from ..part import Declaration, Part, RoughFit, Values
from ..trees import compiled_in, per_object
from .sigma_68 import SIGMA_68, Sigma68


@dataclass(frozen=True)
class SegmentScatter(Part):
    """Inputs and knots are in the data's unit."""

    knots: tuple[str, ...] = compiled_in()  # their names
    fixed_knots: AnyArray  # their values, which count only if they are not sampled
    inputs: AnyArray  # of all the objects, and then NaN as padding
    exact_inputs: AnyArray = per_object()  # (N,), or None if they have errors
    sigma_68: Sigma68 | None = None  # which has the prior
    rough: AnyArray = None  # (segments, 3); see `log_width`

    @classmethod
    def between(cls, knots: dict[str, float], inputs: Array, exact: bool) -> Self:
        own = np.array([*knots.values()]), padded(inputs, value=np.nan)
        return cls(tuple(knots), *own, inputs if exact else None)

    def declarations(self) -> tuple[Declaration, ...]:
        return tuple(
            Declaration(f"{SIGMA_68.name}_{j}", rf"$\sigma_{{68,{j}}}$", output_power=1)
            for j in range(len(self.knots) + 1)
        )

    def with_priors(self, rough: RoughFit) -> Self:
        assert self.sigma_68 is not None and rough.segments is not None
        width = self.sigma_68.with_priors(rough)
        own = rough.segments * [width.unit, width.unit, 1]
        return replace(self, sigma_68=width, rough=own)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        assert self.sigma_68 is not None
        own: Values = {}
        for (name, *_), rough in zip(self.declarations(), self.rough, strict=True):
            width = replace(self.sigma_68, site=name, rough=tuple(rough))
            own |= width.sample(values, scaling)
        squares, known = self.at(values | own, self.inputs) ** 2, self.inputs == self.inputs
        rms = ((squares * known).sum() / known.sum()) ** 0.5
        return own | {SIGMA_68.name: numpyro.deterministic(SIGMA_68.name, rms)}

    def at(self, values: Values, inputs: AnyArray) -> AnyArray:
        """The widths at true inputs (M,), for one draw. For many, they are (S, M)."""
        widths, *later = (values[one.name][..., None] for one in self.declarations())
        xp = namespace(widths)
        for name, fixed, width in zip(self.knots, self.fixed_knots, later, strict=True):
            widths = xp.where(inputs >= values.get(name, fixed)[..., None], width, widths)
        return widths

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        if self.exact_inputs is not None:
            widths = self.at(values, self.exact_inputs)
        else:
            own = [values[one.name] for one in self.declarations()]
            widths = namespace(*own).stack(own)[:, None]
        name = "sigma_68" if self.exact_inputs is not None else "sigma_segments"
        return ingredients._replace(**{name: widths / scaling.spread[-1]})
