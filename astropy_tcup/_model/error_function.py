"""An error on the output that is a function of the relation's value.

    measured y ~ Normal(true y, function(relation(true x)))

The function is the user's Python code, which a compiled sampler cannot call and a file
cannot hold. So we keep its square as a table of parabolas. One parabola is exact for
counts, for a fractional error, for a constant, and for their sum in quadrature.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .arrays import TINY, AnyArray, Array, namespace
from .data import Scaling
from .measurement.components import Components
from .part import Part, Values

#: Parabolas for any other function. Each spans about a tenth of its value, or less.
SEGMENTS = 256
#: From one value of the relation, to each object's variance (N,); 0 outside the domain.
Variances = Callable[[float], Array]


@dataclass(frozen=True)
class ErrorFunction(Part):
    """In the data's units. It samples nothing, and the likelihood calls its `apply`.

    The last axis of the table runs over the objects, if their functions differ. Otherwise
    it has a length of 1, as it does in the other fields.
    """

    # (4, S, N): the value at each parabola's middle, and its coefficients about that.
    table: AnyArray
    grid: AnyArray  # (3, 1): parabola s starts at a sinh(b + c s), for these a, b and c
    least: AnyArray  # (1,), a floor on the variance
    scaling: AnyArray = None  # (2, 1): the output's centre and spread

    @classmethod
    def exact(cls, variances: Variances, outputs: Array, least: float) -> Self | None:
        """As one parabola, if that matches the function all around the measured outputs."""
        grid = _grid(outputs)
        middle, step = (outputs.max() + outputs.min()) / 2, _span(outputs) / 4
        table = _parabolas(variances, middle + step * np.array([-1, 0, 1]))
        parabola = cls(table, grid, np.array([least]))
        for value in _nodes(grid)[::16]:
            own = variances(value)
            wanted, found = np.maximum(own, least), parabola.variance(np.array([[value]]))
            if (np.abs(found - wanted) > wanted / 1e6)[:, own > 0].any():
                return None
        return parabola

    @classmethod
    def tabulated(cls, variances: Variances, outputs: Array, least: float) -> Self:
        """For a function of any form."""
        grid = _grid(outputs)
        return cls(_parabolas(variances, _nodes(grid)), grid, np.array([least]))

    def variance(self, values: AnyArray) -> AnyArray:
        """At some values (C, N) of the relation."""
        xp, table = namespace(values, self.table), self.table
        if (count := table.shape[1]) > 1:
            scale, first, step = self.grid
            place = xp.clip((xp.arcsinh(values / scale) - first) / step, 0, count - 1)
            index = xp.nan_to_num(place).astype(int)
            table = xp.take_along_axis(table, index[None], axis=1)
        middle, height, slope, curvature = table
        distance = values - middle
        return xp.maximum(height + distance * (slope + distance * curvature), self.least)

    def apply(
        self, components: Components, mean: AnyArray, variance: AnyArray
    ) -> Components:
        """Set each component's error, given the scaled relation's moments within it.

        The average of the variances one sigma to either side is exact for a parabola.
        """
        xp, (centre, spread) = namespace(mean, variance), self.scaling
        value = centre + spread * mean
        if components.exact:
            own = self.variance(value)
        else:  # the floor keeps the gradient finite at a slope of zero
            step = spread * xp.sqrt(xp.maximum(variance, TINY))
            own = (self.variance(value - step) + self.variance(value + step)) / 2
        corner = np.zeros((*components.cov.shape[:2], 1, 1), bool)
        corner[-1, -1] = True
        return components._replace(cov=xp.where(corner, own / spread**2, components.cov))

    def scaled(self, scaling: Scaling) -> Self:
        """Ready to `apply`."""
        return replace(self, scaling=np.array([scaling.centre[-1:], scaling.spread[-1:]]))

    def take(self, rows: Array | slice) -> Self:
        shared = self.table.shape[-1] == 1
        return self if shared else replace(self, table=self.table[..., rows])

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        return ingredients._replace(error_function=self)


def _span(outputs: Array) -> float:
    return float(np.ptp(outputs) or np.abs(outputs).max() or 1.0)


def _grid(outputs: Array) -> Array:
    """It reaches well beyond the outputs, in equal ratios on either side of zero."""
    span = _span(outputs)
    scale = np.abs(outputs).min(where=outputs != 0, initial=span) / 10
    first, last = np.arcsinh(np.array([outputs.min() - span, outputs.max() + span]) / scale)
    return np.array([[scale], [first], [(last - first) / SEGMENTS]])


def _nodes(grid: Array) -> Array:
    """The ends and the middle of each segment."""
    scale, first, step = grid
    return np.asarray(scale * np.sinh(first + step * np.arange(2 * SEGMENTS + 1) / 2))


def _parabolas(variances: Variances, nodes: Array) -> Array:
    """A table in which parabola s passes through nodes 2 s, 2 s + 1 and 2 s + 2."""
    rows = [own.copy() if np.ptp(own) else own[:1].copy() for own in map(variances, nodes)]
    heights, nodes = np.array(np.broadcast_arrays(*rows)), nodes[:, None]
    steps = np.diff(nodes, axis=0)
    slopes = np.diff(heights, axis=0) / steps
    curvature = (slopes[1::2] - slopes[::2]) / (steps[1::2] + steps[::2])
    slope = slopes[::2] + curvature * steps[::2]
    return np.array(np.broadcast_arrays(nodes[1::2], heights[1::2], slope, curvature))
