"""A broken line: straight segments that meet at knots.

Its parameters are those of `BrokenLine1D`: the slopes, the knots, and the height at the
first knot.
"""

from collections.abc import Sequence
from itertools import pairwise

from ..arrays import AnyArray, namespace
from ..measurement.components import Linearisation


def in_order(knots: Sequence[AnyArray]) -> list[AnyArray]:
    """Sorted, for each object. An insertion sort needs no call to a library."""
    xp, knots = namespace(*knots), list(knots)
    for last in range(1, len(knots)):
        for j in range(last, 0, -1):
            pair = knots[j - 1 : j + 1]
            knots[j - 1 : j + 1] = xp.minimum(*pair), xp.maximum(*pair)
    return knots


def broken_line(
    parameters: Sequence[AnyArray], centre: AnyArray, spread: AnyArray
) -> Linearisation:
    """Its first segment and its bends, scaled as in `Scaling`.

    Each parameter is in the data's units, and is (C, N) or has an axis in front of those.
    """
    xp, count = namespace(*parameters), len(parameters) // 2
    *parameters, height = xp.broadcast_arrays(*parameters)
    slopes = [slope * spread[0] / spread[1] for slope in parameters[:count]]
    knots = [(knot - centre[0]) / spread[0] for knot in in_order(parameters[count:])]
    intercept = (height - centre[1]) / spread[1] - slopes[0] * knots[0]
    bends = [after - before for before, after in pairwise(slopes)]
    zeros = xp.zeros_like(height)
    return Linearisation(
        xp.stack([intercept, slopes[0]], axis=-3),
        zeros,
        zeros,
        xp.stack(knots, axis=-3),
        xp.stack(bends, axis=-3),
    )
