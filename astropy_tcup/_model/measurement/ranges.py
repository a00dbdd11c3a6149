"""A censored input, which is known only to lie in a range, as a sum of Gaussians.

The likelihood of a true value is the chance that its measurement would fall in the range.
That is a step, smoothed by the error. We build it from Gaussian slices, with weights from
non-negative least squares. The slices are narrow at an edge, and widen in proportion to
their distance from it. So a few reach very far, and none leaks more than 1e-6 across the
edge.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..arrays import Array

OVERLAP = 0.65  # width over spacing; the sum of slices then ripples by 5e-4
# The next three are fine enough to pass the tests against quadrature.
_GROWTH = 0.3  # of the log of the spacing, from one slice to the next
_EDGE = 0.8  # the error at an edge, over the spacing there
_FINEST = 0.01  # in scaled units: a sharper edge is given this error
_SPACING = 0.02  # spacing in the log of a flux limit's signal-to-noise


class AxisComponents(NamedTuple):
    """The likelihood of one axis's true value, as J weighted normal densities.

    Each field is (J, N). One that an object does not need has no weight.
    """

    log_weight: Array
    shift: Array  # of its centre
    variance: Array  # all of it, the error's included


def stack(size: int, groups: list[tuple[Array, AxisComponents]]) -> AxisComponents:
    """For N objects, from the components of some rows at a time. A row may have several."""
    filled = np.zeros(size, int)
    for rows, own in groups:
        filled[rows] += len(own.shift)
    table = np.zeros((3, filled.max(initial=1), size))
    table[0], filled[:] = -np.inf, 0
    for rows, own in groups:
        table[:, filled[rows] + np.arange(len(own.shift))[:, None], rows] = own
        filled[rows] += len(own.shift)
    return AxisComponents(*table)


def _lattice(count: int) -> tuple[Array, Array]:
    """Distances from an edge, and widths, in units of the first spacing."""
    steps = _GROWTH * (np.arange(count) + 0.5)
    width = np.maximum(OVERLAP * np.cosh(steps), np.hypot(_EDGE, 12**-0.5))
    return np.sinh(steps) / _GROWTH, width


def _count(extent: Array) -> Array:
    return np.maximum(np.ceil(np.arcsinh(_GROWTH * extent) / _GROWTH), 1).astype(int)


def _weights(centre: Array, width: Array, places: Array, log_target: Array) -> Array:
    """The log weights with which these normal densities sum to a target."""
    from scipy.optimize import nnls

    target = np.exp(log_target)
    heights = np.exp(-(((places[:, None] - centre) / width) ** 2) / 2)
    emphasis = 1 / (target + 1e-3 * target.max())
    weight = nnls(heights * emphasis[:, None], target * emphasis, maxiter=100 * len(width))
    with np.errstate(divide="ignore"):
        return np.log(weight[0] * width * np.sqrt(2 * np.pi))


@cache
def _slices(count: int, closed: bool) -> Array:
    """Log weights, centres and widths from one edge; if ``closed``, on to another."""
    centre, width = _lattice(count)
    length = 2 * np.sinh(_GROWTH * count) / _GROWTH if closed else np.inf
    places = np.sinh(np.linspace(-1, _GROWTH * (count - 3 * (not closed)), 400)) / _GROWTH
    if closed:
        centre, width = np.append(centre, length - centre), np.tile(width, 2)
        places = np.append(places, length - places)
    near = np.minimum(places, length - places)
    log_target = np.log(ndtr(near / _EDGE) - ndtr((near - length) / _EDGE))
    return np.stack([_weights(centre, width, places, log_target), centre, width])


def half_line(error: Array, extent: Array) -> AxisComponents:
    """For a measurement above 0, and true values up to ``extent``."""
    spacing = np.maximum(error, _FINEST) / _EDGE
    count = np.minimum(_count(extent / spacing) + 2, 60)
    log_weight, centre, width = _slices(64, False)[:, : count.max(initial=1), None]
    needed = np.arange(len(centre))[:, None] < count
    log_weight = np.where(needed, log_weight + np.log(spacing), -np.inf)
    return AxisComponents(log_weight, centre * spacing, (width * spacing) ** 2)


def interval(error: Array, length: Array) -> AxisComponents:
    """For a measurement between 0 and ``length``."""
    counts = np.minimum(_count(length / 2 * _EDGE / np.maximum(error, _FINEST)), 40)
    groups = []
    for count in np.unique(counts).tolist():
        rows = np.flatnonzero(counts == count)
        spacing = length[rows] / 2 * _GROWTH / np.sinh(_GROWTH * count)
        log_weight, centre, width = _slices(count, True)[..., None]
        rest = np.maximum(error[rows] ** 2 - (_EDGE * spacing) ** 2, 0)
        variance = (width * spacing) ** 2 + rest
        groups.append(
            (rows, AxisComponents(log_weight + np.log(spacing), centre * spacing, variance))
        )
    return stack(len(length), groups)


def even_range(error: Array, length: Array, count: int) -> AxisComponents:
    """As `interval`, but with slices of one width, which blur the edges."""
    spacing = length / count
    variance = np.maximum(error**2 + spacing**2 / 12, (OVERLAP * spacing) ** 2)
    centre = (np.arange(count)[:, None] + 0.5) * spacing
    return AxisComponents(*np.broadcast_arrays(np.log(spacing), centre, variance))


def flux_range(ratio: Array, fainter: Array, extent: Array) -> AxisComponents:
    """For a flux that was measured ``fainter`` than a limit, or else brighter.

    The limit is ``ratio`` times the error. The components are in ln(true flux / limit), and
    ``extent`` is how far they go to the faint side and to the bright: (2, N).
    """
    nodes = np.round(np.log(np.clip(ratio, 1e-3, 1e3)) / _SPACING).astype(int)
    # Below a ratio of 1, the edge stays where the error puts it.
    origin = np.log(np.hypot(ratio, 1) / ratio)
    groups = []
    for key in np.unique(2 * nodes + fainter).tolist():
        rows = np.flatnonzero(2 * nodes + fainter == key)
        log_weight, centre, width = _flux_slices(key // 2, bool(key % 2))[..., None]
        centre = centre + origin[rows]
        ends = -extent[0, rows] - 3 * width, extent[1, rows] + 3 * width
        needed = (centre > ends[0]) & (centre < ends[1])
        own = np.where(needed, log_weight, -np.inf), centre, width**2 + 0 * centre
        groups.append((rows, AxisComponents(*own)))
    return stack(len(ratio), groups)


@cache
def _flux_slices(node: int, fainter: bool) -> Array:
    ratio = np.exp(node * _SPACING)
    spacing = 1 / (ratio + 3.5)
    count = int(_count(np.array(300 / spacing)))
    steps = _GROWTH * np.arange(-count, count + 1)
    centre, width = spacing * np.sinh(steps) / _GROWTH, spacing * OVERLAP * np.cosh(steps)
    places = spacing * np.sinh(np.linspace(steps[3], steps[-4], 12 * count)) / _GROWTH
    sigmas = ratio - np.hypot(ratio, 1) * np.exp(places)
    log_weight = _weights(centre, width, places, log_ndtr(sigmas if fainter else -sigmas))
    return np.stack([log_weight, centre, width])[:, log_weight > np.log(1e-9 * width)]
