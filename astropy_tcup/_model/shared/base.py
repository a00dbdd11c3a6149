"""Offsets in the output that several objects share.

Given these offsets the objects are independent again, so the usual likelihood applies. We
therefore sample them, each as a unit normal times the width of its prior.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist

from ..arrays import AnyArray, Array
from ..data import Scaling
from ..part import Part, Values
from ..products import gather
from ..trees import compiled_in, host_only, per_object

# No parameter of a user's model can have a dot in its name.
OFFSETS, STANDARD_OFFSETS = "shared.offsets", "shared.standard_offsets"


class Separated(NamedTuple):
    """Some residuals, roughly split into what is shared and what is not."""

    residual: Array  # (N,), as if the objects were independent
    variance: Array  # (N,), of those, without the scatter
    offsets: Array


@dataclass(frozen=True)
class Shared(Part):
    """The offsets are kept with the posterior, but a summary does not list them."""

    index: AnyArray = per_object()  # (N,), of each object's offset
    count: int = host_only()  # of the offsets
    n_sampled: int = compiled_in(default=0, kw_only=True)  # unit normals, with any padding

    def typical_size(self, output: Array) -> float:
        """How far the offsets could move the whole relation, in scaled units."""
        raise NotImplementedError

    def separate(self, residual: Array, variance: Array) -> Separated:
        """For a rough fit."""
        return Separated(residual, variance, np.zeros(self.count))

    def standard_offsets(self) -> AnyArray:
        """Sample the unit normals."""
        with numpyro.plate("shared.plate", self.n_sampled):
            return numpyro.sample(STANDARD_OFFSETS, dist.Normal())

    def of_objects(self, values: Values, scaling: Scaling) -> AnyArray:
        """(N,): each object's scaled offset."""
        return gather(values[OFFSETS] / scaling.spread[-1], self.index)

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        if OFFSETS not in values:  # they are integrated out
            return ingredients
        return ingredients.plus(bias=self.of_objects(values, scaling))
