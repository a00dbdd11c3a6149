"""The components of inputs that are not one Gaussian: limits, fluxes, and cuts.

We start from the Gaussians of ordinary errors. Each such input then splits every one of
them into its own components along that axis, from ranges.py or flux.py.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..data import Data
from .components import Components, compacted, measured_components
from .flux import MAX_EXPONENT, as_normal, flux_detection, ratio_at
from .ranges import AxisComponents, even_range, flux_range, half_line, interval, stack

_PLATEAU = 6.0  # the signal-to-noise above which an input's plateau is left out
_EVEN_SLICES = 32  # of a parent population; twice as many as follow a tabulated one


class _Axis(NamedTuple):
    """One input of N objects. Its ends are distances from the listed value."""

    low: Array  # of the range that the measurement lies in; NaN for a detection
    high: Array
    error: Array
    log_scale: Array
    extent: Array  # (2, N), of the true values that could matter


def sliced_objects(data: Data) -> Array:
    """Which objects have a limit or a flux among their inputs."""
    sliced = np.zeros(data.size, bool)
    if data.input_limit is not None:
        sliced |= data.input_limit.any(axis=0)
    if data.log_scale is not None:
        sliced |= data.log_scale[:-1].any(axis=0)
    return sliced


def all_components(data: Data, features: Array, noisy: bool, extent: Array) -> Components:
    """As `measured_components`, allowing for limits and fluxes among the inputs.

    ``extent`` is (2, K): the least and the greatest true inputs that could matter.
    """
    if not (noisy and sliced_objects(data).any()):
        return measured_components(as_normal(data), features, noisy)
    limit, (above, below) = data.limits[:-1], _cuts(data)
    low = np.where(limit == 0, np.nan, np.where(limit < 0, data.inputs, above))
    high = np.where(limit == 0, np.nan, np.where(limit > 0, data.inputs, below))
    return _within(data, features, low, high, extent, even=False)


def passing_components(
    data: Data, features: Array, extent: Array, even: bool
) -> Components:
    """For objects of which nothing is known but that their inputs passed the cuts.

    With ``even``, the slices are narrow all across the ``extent``.
    """
    return _within(data, features, *_cuts(data), extent, even)


def _cuts(data: Data) -> tuple[Array, Array]:
    if data.cuts is None:
        return np.full_like(data.inputs, -np.inf), np.full_like(data.inputs, np.inf)
    return data.cuts.above[:-1], data.cuts.below[:-1]


def _within(
    data: Data, features: Array, low: Array, high: Array, extent: Array, even: bool
) -> Components:
    normal, n_inputs = as_normal(data), len(data.inputs)
    components = measured_components(normal, features, noisy=True)
    scales = data.log_scales
    # A correlated error smooths a slice only by the part of it that is its own.
    errors = np.minimum(data.minus, data.plus)
    if data.correlation is not None:
        shared = data.correlation**2 * (1 - np.eye(n_inputs + 1))[..., None]
        errors = errors * np.sqrt(1 - shared.max(axis=1))
    for row, value in enumerate(data.inputs):
        if scales[row].any() or not np.isnan(low[row]).all():
            ends = low[row] - value, high[row] - value
            axis = _Axis(*ends, errors[row], scales[row], extent[:, row, None] - value)
            own = _evenly(axis) if even else _of_axis(axis)
            counted = np.where(scales[row] != 0, normal.plus[row], errors[row]) ** 2
            own = own._replace(variance=own.variance - counted)
            components = _multiply(components, row, own)
    return components


def _of_axis(axis: _Axis) -> AxisComponents:
    """Shifts are from the listed value, and variances include ``error``."""
    detected, flux = np.isnan(axis.low), axis.log_scale != 0
    ends = np.isfinite(axis.low).astype(int) + np.isfinite(axis.high)
    kinds = (
        (detected & ~flux, _plain),
        (detected & flux, _flux),
        (detected & flux & (np.abs(axis.log_scale) * axis.error > 1 / _PLATEAU), _plateau),
        ((ends == 1) & ~flux, _limit),
        ((ends == 1) & flux, _flux_limit),
        (ends == 2, _between),
        (~detected & (ends == 0), _anywhere),
    )
    groups = [
        (np.flatnonzero(rows), make(_Axis(*(a[..., rows] for a in axis))))
        for rows, make in kinds
        if rows.any()
    ]
    return stack(len(detected), groups)


def _plain(axis: _Axis) -> AxisComponents:
    return AxisComponents(0 * axis.error[None], 0 * axis.error[None], axis.error[None] ** 2)


def _flux(axis: _Axis) -> AxisComponents:
    return AxisComponents(
        *(a[:-1] for a in flux_detection(axis.error, axis.log_scale, "input"))
    )


def _plateau(axis: _Axis) -> AxisComponents:
    shape = flux_detection(axis.error, axis.log_scale, "input")
    log_weight, edge, variance = (a[-1] for a in shape)
    own = _beyond(edge, -np.sign(axis.log_scale), np.sqrt(variance), axis.extent)
    return own._replace(log_weight=own.log_weight + log_weight)


def _edge(axis: _Axis) -> tuple[Array, Array]:
    """The one finite end of each range, and the direction in which the range goes."""
    rising = np.isfinite(axis.low)
    return np.where(rising, axis.low, axis.high), np.where(rising, 1.0, -1.0)


def _limit(axis: _Axis) -> AxisComponents:
    return _beyond(*_edge(axis), axis.error, axis.extent)


def _beyond(edge: Array, direction: Array, error: Array, extent: Array) -> AxisComponents:
    furthest = np.maximum((direction * (extent - edge)).max(axis=0), 1.0)
    own = half_line(error, furthest)
    return own._replace(shift=edge + direction * own.shift)


def _flux_limit(axis: _Axis) -> AxisComponents:
    (edge, direction), scale = _edge(axis), axis.log_scale
    ends = np.sort(scale * (axis.extent - edge), axis=0)
    furthest = np.maximum(ends * [[-1], [1]], np.abs(scale))
    ratio = ratio_at(edge, axis.error, scale)
    log_weight, shift, variance = flux_range(ratio, direction * scale < 0, furthest)
    return AxisComponents(
        log_weight - np.log(np.abs(scale)), edge + shift / scale, variance / scale**2
    )


def _error_within(axis: _Axis) -> Array:
    """A flux's is to first order, at the fainter end."""
    faint = np.where(axis.log_scale > 0, axis.low, axis.high)
    growth = np.exp(
        np.minimum(-axis.log_scale * np.nan_to_num(faint, posinf=0, neginf=0), MAX_EXPONENT)
    )
    return np.minimum(axis.error * growth, 1 / (np.abs(axis.log_scale) + TINY))


def _between(axis: _Axis) -> AxisComponents:
    own = interval(_error_within(axis), axis.high - axis.low)
    return own._replace(shift=axis.low + own.shift)


def _anywhere(axis: _Axis) -> AxisComponents:
    """One Gaussian, so wide that it is flat."""
    width = np.hypot(1e3 * np.ptp(axis.extent, axis=0), axis.error)[None]
    return AxisComponents(
        np.log(width * np.sqrt(2 * np.pi)), axis.extent.mean(axis=0)[None], width**2
    )


def _evenly(axis: _Axis) -> AxisComponents:
    low, high = np.maximum(axis.low, axis.extent[0]), np.minimum(axis.high, axis.extent[1])
    own = even_range(_error_within(axis), high - low, _EVEN_SLICES)
    return own._replace(shift=low + own.shift)


class _Pairs(NamedTuple):
    log_weight: Array
    number: Array


def _multiply(components: Components, row: int, own: AxisComponents) -> Components:
    """Split each component into these along one input, and keep those that have weight."""
    log_weight = (own.log_weight[:, None] + components.log_weight).reshape(
        -1, own.shift.shape[1]
    )
    pairs = compacted(_Pairs(log_weight, np.indices(log_weight.shape)[0]))
    new, old = np.divmod(pairs.number, len(components.log_weight))
    objects = np.arange(log_weight.shape[1])
    values, cov = components.values[:, old, objects], components.cov[:, :, old, objects]
    values[row - len(cov)] += own.shift[new, objects]
    cov[row, row] += own.variance[new, objects]
    return Components(pairs.log_weight, values, cov)
