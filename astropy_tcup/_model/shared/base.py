"""Offsets in the output that several objects share: one random effect."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import AnyArray, Array
from ..data import Scaling
from ..part import Values
from ..products import gather
from .effects import RandomEffects

# No parameter of a user's model can have a dot in its name.
OFFSETS = "shared.offsets"


class Separated(NamedTuple):
    """Some residuals, roughly split into what is shared and what is not."""

    residual: Array  # (N,), as if the objects were independent
    variance: Array  # (N,), of those, without the scatter
    offsets: Array


@dataclass(frozen=True)
class Shared(RandomEffects):
    """The offsets are kept with the posterior, but a summary does not list them."""

    @property
    def sites(self) -> tuple[str, ...]:
        return ("shared.standard_offsets",)

    def typical_size(self, output: Array) -> float:
        """How far the offsets could move the whole relation, in scaled units."""
        raise NotImplementedError

    def separate(self, residual: Array, variance: Array) -> Separated:
        """For a rough fit."""
        return Separated(residual, variance, np.zeros(self.count))

    def of_objects(self, values: Values, scaling: Scaling) -> AnyArray:
        """(N,): each object's scaled offset."""
        return gather(values[OFFSETS] / scaling.spread[-1], self.index)

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        if OFFSETS not in values:  # they are integrated out
            return ingredients
        return ingredients.plus(bias=self.of_objects(values, scaling))
