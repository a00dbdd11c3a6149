"""What is known of a measured output, where that is not one plain value.

A limit, a noisy flux, or the fact of having passed a cut is written as a sum of J
components. Each is an ordinary detection or an ordinary limit, moved from the listed value
and with a variance of its own. They are independent of the inputs' errors, so they are kept
apart from the inputs' components, and do not multiply their memory.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, roots_hermitenorm

from ..arrays import IMPOSSIBLE, AnyArray, Array
from ..data import Data
from .components import compacted
from .flux import as_normal, flux_detection, flux_threshold, ratio_at
from .flux_shapes import Detail
from .ranges import interval

#: Components of opposite sign cancel to no less than this share of the largest.
LEAST_DIFFERENCE = 1e-13
_FAR = 1e5  # a limit at this scaled distance is sure to be met


class OutputComponents(NamedTuple):
    """Every field is (J, N)."""

    log_weight: AnyArray
    shift: AnyArray  # added to the residual
    variance: AnyArray  # added to the residual's; it may be negative
    side: AnyArray  # as `Data.limit`
    sign: AnyArray  # -1 for one that is taken away

    def split(self) -> tuple["OutputComponents | None", ...]:
        """Those that are densities, and those that are censored. Either may be None."""
        needed = self.log_weight > IMPOSSIBLE
        return tuple(
            compacted(self._replace(log_weight=np.where(own, self.log_weight, IMPOSSIBLE)))
            if own.any()
            else None
            for own in (needed & (self.side == 0), needed & (self.side != 0))
        )


def output_components(
    data: Data, detail: Detail, signed: bool = True
) -> OutputComponents | None:
    """For fluxes and limits. It is None if there are neither.

    A limit that faces a cut is a difference of two. Unless ``signed``, it is slices of the
    range between them, which can be drawn from.
    """
    flux, limit = data.log_scales[-1] != 0, data.limit
    far_end = np.full(data.size, np.inf)
    if data.cuts is not None:
        far_end = np.where(limit > 0, data.cuts.above[-1], data.cuts.below[-1])
    closed = (limit != 0) & np.isfinite(far_end)
    if not (flux.any() or limit.any()):
        return None

    builder = _Builder(data, detail)
    builder.add(~flux & (limit == 0), 0.0, 0.0, 0.0, 0.0)
    builder.add_fluxes(flux & (limit == 0))
    builder.add_limits((limit != 0) & ~closed, data.output, limit, soft=False)
    if closed.any() and signed:
        side = _side(data)
        builder.add_limits(closed, far_end, side, soft=True, sign=-side * limit)
        builder.add_limits(closed, data.output, side, soft=False, sign=side * limit)
    elif closed.any():
        builder.add_slices(closed, far_end)
    return builder.build()


def passing_output(data: Data, detail: Detail) -> OutputComponents:
    """For the chance that each object's measured output would pass its cuts."""
    assert data.cuts is not None
    builder, side = _Builder(data, detail), _side(data)
    above, below = data.cuts.above[-1], data.cuts.below[-1]
    builder.add(~data.cuts.made[-1], 0.0, _FAR, 0.0, 1.0)
    builder.add_limits(np.isfinite(above), above, side, soft=True)
    builder.add_limits(np.isfinite(below), below, side, soft=True, sign=side)
    return builder.build()


def censored_output(
    data: Data, detail: Detail, edge: Array, side: Array
) -> OutputComponents:
    """For the chance of a measurement below each edge, or above it for a side of -1."""
    builder = _Builder(data, detail)
    builder.add_limits(np.ones(data.size, bool), edge, side, soft=False)
    return builder.build()


def _side(data: Data) -> Array:
    """Of the limits whose difference is a range.

    That keeps its digits when the relation is far beyond the cut, where a fit may go.
    """
    assert data.cuts is not None
    return np.where(np.isfinite(data.cuts.above[-1]), -1.0, 1.0)


class _Builder:
    """Each method adds components for the objects that are marked."""

    def __init__(self, data: Data, detail: Detail) -> None:
        self._data, self._detail, self._normal = data, detail, as_normal(data)
        self._flux = data.log_scales[-1] != 0
        self._tables: list[Array] = []

    def add(self, marked: Array, *fields: Array | float, sign: Array | float = 1.0) -> None:
        """Fields of `OutputComponents` for those objects, from their listed values."""
        if marked.any():
            own = np.broadcast_arrays(*fields, sign, np.zeros((1, marked.sum())))[:-1]
            table = np.zeros((len(own), len(own[0]), len(marked)))
            table[0] = -np.inf
            table[..., marked] = own
            self._tables.append(table)

    def add_fluxes(self, marked: Array) -> None:
        if marked.any():
            scale = self._data.log_scales[-1][marked]
            own = flux_detection(self._data.plus[-1, marked], scale, self._detail)
            self.add(marked, *(a[:-1] for a in own), 0.0)
            self.add(marked, *(a[-1] for a in own), np.sign(scale))

    def add_slices(self, marked: Array, far_end: Array) -> None:
        data, error = self._data, self._normal.errors[-1, marked]
        length = np.abs(far_end - data.output)[marked]
        log_weight, depth, variance = interval(error, length)
        variance = variance - error**2 * ~self._flux[marked]
        self.add(marked, log_weight, -data.limit[marked] * depth, variance, 0.0)

    def add_limits(
        self, marked: Array, edge: Array, side: Array, soft: bool, sign: Array | float = 1.0
    ) -> None:
        """The chance of a measurement beyond an edge, which if ``soft`` is a cut's."""
        data, scale = self._data, self._data.log_scales[-1]
        noise, width = data.plus[-1] * self._flux, np.zeros(data.size)
        if soft and data.cuts is not None:
            linear = data.cuts.log_scale != 0
            noise = np.hypot(noise, data.cuts.width * linear)
            width = data.cuts.width * ~linear
            scale = np.where(linear, data.cuts.log_scale, scale)
        distance, sign = edge - data.output, np.broadcast_to(sign, data.size)
        rows = marked & (noise == 0)
        self.add(rows, 0.0, distance[rows], width[rows] ** 2, side[rows], sign=sign[rows])
        if (rows := marked & (noise > 0)).any():
            own = (a[rows] for a in (distance, side, sign, noise, width, scale))
            self._add_flux_limits(rows, *own)

    def _add_flux_limits(self, marked: Array, *fields: Array) -> None:
        distance, side, sign, noise, width, scale = fields
        # A cut that is soft in the logarithm is a few hard ones, each a little blurred.
        own = 1 / (np.abs(scale) * ratio_at(distance, noise, scale))
        leftover = np.maximum(0.56 * width**2 - own**2, 0) / 1.56
        count = 7 if (own < 1.5 * width).any() else 3 if width.any() else 1
        nodes, shares = roots_hermitenorm(count)
        detail = self._detail if count == 1 else "input"
        for node, share in zip(nodes, np.log(shares / shares.sum()), strict=True):
            place = distance + node * np.sqrt(width**2 - leftover)
            ratio = ratio_at(place, noise, scale)
            log_weight, shift, variance = flux_threshold(ratio, scale, detail)
            own_rows = share + log_weight, place + shift, variance + leftover
            self.add(marked, *own_rows, side, sign=sign)
            # Noise alone may be brighter than the limit.
            chance = np.where(side * scale < 0, share + log_ndtr(-ratio), -np.inf)
            self.add(marked, chance, side * _FAR, 0.0, side, sign=sign)

    def build(self) -> OutputComponents:
        """With shifts and variances taken from `as_normal`, as the likelihood needs."""
        table = np.concatenate(self._tables, axis=1)
        table[1] += self._data.output - self._normal.output
        table[2] -= self._flux * self._normal.plus[-1] ** 2
        return compacted(OutputComponents(*table))
