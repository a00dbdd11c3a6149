"""What every kind of shared error has: offsets, of which each object takes one."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ..data import Array, Scaling
from ..part import Part, Values
from ..trees import host_only

__all__ = ["OFFSETS", "Apart", "Directions", "Shared"]

#: The name of the offsets. No parameter of a model can have a dot in its name.
OFFSETS = "shared.offsets"


class Directions(NamedTuple):
    """R ways in which the outputs move together, each by its own normal amount."""

    matrix: Any  # (N, R), dense or sparse
    widths: Array | None  # (R,), of those amounts; None if they are one sampled width
    mixed: bool  # whether an object takes several; otherwise each amount is an offset


class Apart(NamedTuple):
    """Some residuals, roughly split into what is shared and what is not."""

    residual: Array  # (N,), as if the objects were independent
    variance: Array  # (N,), of those, without the scatter
    offsets: Array


@dataclass(frozen=True)
class Shared(Part):
    """The offsets are kept, but are not among the quantities that a summary lists."""

    index: Array = host_only()  # (N,), of each object's offset

    @property
    def count(self) -> int:
        """The number of offsets."""
        return int(self.index.max()) + 1

    def take(self, rows: Array) -> Self:
        """Enough to give the `shifts` of some of the objects."""
        return replace(self, index=self.index[rows])

    def shifts(self, values: Values, rows: slice = slice(None)) -> Array | float:
        """What these values add to each output, if they have offsets."""
        return values[OFFSETS][self.index[rows]] if OFFSETS in values else 0.0

    def reach(self, output: Array) -> float:
        """How far they could move the whole relation."""
        return 0.0

    def apart(self, residual: Array, variance: Array) -> Apart:
        """For a start."""
        return Apart(residual, variance, np.zeros(self.count))

    def directions(self, weights: Array) -> Directions:
        """Ones that are orthogonal under these weights of the objects."""
        raise NotImplementedError

    def restore(self, values: Values, scaling: Scaling) -> Values:
        return super().restore(values, scaling) | self._offsets(values, scaling.spread[-1])

    def scale(self, draws: Values, scaling: Scaling) -> Values:
        return super().scale(draws, scaling) | self._offsets(draws, 1 / scaling.spread[-1])

    def _offsets(self, values: Values, factor: float) -> Values:
        if OFFSETS not in values:
            return {}
        return {OFFSETS: values[OFFSETS][..., : self.count] * factor}
