"""The likelihood of a logarithm, when the error is normal in the flux itself.

With u = ln(true flux / measured flux) and a signal-to-noise ratio S, it is
exp(-S**2 (exp(u) - 1)**2 / 2). It falls very fast on the bright side. On the faint side it
levels off at exp(-S**2 / 2), since noise alone could have given the measurement. So it is
fitted by some Gaussians in u, and one normal distribution function for that plateau.
"""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Array

__all__ = ["Detail", "Shapes", "flux_shapes"]

_RUNG = 0.05  # spacing in ln S of the fitted shapes
_STIFFNESS = 0.004  # keeps each shape near the last, so that they can be interpolated


class _Ladder(NamedTuple):
    """Shapes for a range of S. Beyond its ends they no longer change, in units of 1 / S."""

    low: float
    start: float
    high: float
    parts: int  # Gaussians
    reach: float  # the sigmas out to which it is fitted


#: How closely the shape is followed. Each part costs as much as another object.
Detail = Literal["input", "heavy tails", "normal"]
# An input's parts multiply with the output's, and its population hides its tails. Heavy
# tails take over from the error's own within a few sigma. Normal scatter hides nothing.
_LADDERS: dict[Detail, tuple[_Ladder, ...]] = {
    "input": (
        _Ladder(3e-3, 1, 2, 6, 4),
        _Ladder(2, 3, 5, 6, 4),
        _Ladder(5, 6, 9, 5, 4.3),
        _Ladder(9, 12, 30, 4, 4.5),
        _Ladder(30, 40, 3e3, 3, 5),
    ),
    "heavy tails": (
        _Ladder(3e-3, 1, 2, 8, 5),
        _Ladder(2, 3, 5.5, 8, 5),
        _Ladder(5.5, 6.5, 10, 7, 5),
        _Ladder(10, 14, 50, 5, 5),
        _Ladder(50, 50, 3e3, 3, 5),
    ),
    "normal": (
        _Ladder(3e-3, 1, 2, 24, 8),
        _Ladder(2, 3, 5, 24, 8),
        _Ladder(5, 7, 11, 24, 10),
        _Ladder(11, 13, 30, 24, 10),
        _Ladder(30, 40, 3e3, 12, 10),
    ),
}


class Shapes(NamedTuple):
    """Each field is (parts + 1, N), in u. The last row is the plateau and its edge."""

    log_height: Array
    centre: Array
    width: Array


def flux_shapes(ratio: Array, detail: Detail) -> Shapes:
    """For signal-to-noise ratios (N,). A part that is not needed has no height."""
    ladders = _LADDERS[detail]
    table = np.zeros((3, ladders[0].parts + 1, len(ratio)))
    table[0] = -np.inf
    tier = np.searchsorted([ladder.high for ladder in ladders[:-1]], ratio)
    for index in np.unique(tier):
        ladder, rows = ladders[index], tier == index
        own = np.clip(ratio[rows], ladder.low, ladder.high)
        rung, beyond = np.divmod(np.log(own / ladder.start) / _RUNG, 1)
        first = int(rung.min())
        rungs = np.stack([_shape(ladder, i) for i in range(first, int(rung.max()) + 2)], -1)
        below, above = (rungs[:, rung.astype(int) - first + step] for step in (0, 1))
        shape = below + beyond * (above - below)
        table[:, : ladder.parts, rows] = shape[:-2].reshape(3, ladder.parts, -1)
        table[1:, -1, rows] = shape[-2:]
    table[0, -1] = -(ratio**2) / 2
    unit = _unit(ratio)
    return Shapes(table[0], table[1] / unit + np.log(unit / ratio), np.exp(table[2]) / unit)


def _unit(ratio: Array | float) -> Array:
    """Shapes are fitted in R ln(true flux / (R error)), which suits any S. This is R."""
    return np.hypot(ratio, 1.5)


def _places(ladder: _Ladder, ratio: float, count: int, depth: float) -> Array:
    """From faint to bright, about as close as the shape is sharp.

    If the plateau is in reach, they end where the shape is within ``depth`` of it.
    """
    unit, faintest = _unit(ratio), depth / np.hypot(ratio, np.sqrt(depth))
    if ladder.low > ladder.reach:
        faintest = ratio - ladder.reach
    logs = np.linspace(np.log(faintest), np.log(ratio + ladder.reach), 400)
    length = 3 * logs + 6 * np.arcsinh((np.exp(logs) - ratio) / 6)
    even = np.interp(np.linspace(length[0], length[-1], count), length, logs)
    return np.asarray(unit * (even - np.log(unit)))


def _exact(ratio: float, places: Array) -> Array:
    unit = _unit(ratio)
    return -((unit * np.exp(places / unit) - ratio) ** 2) / 2


def _guess(ladder: _Ladder, ratio: float) -> Array:
    centres = _places(ladder, ratio, ladder.parts + 3, 0.1)[1:-1]
    log_widths = np.log(0.7 * np.gradient(centres))
    edge = [centres[1], log_widths[0]]
    return np.concatenate(
        [_exact(ratio, centres[1:]) - 0.7, centres[1:], log_widths[1:], edge]
    )


@cache
def _shape(ladder: _Ladder, rung: int) -> Array:
    """Log heights, centres and log widths, then the centre and log width of the edge."""
    ratio = ladder.start * np.exp(rung * _RUNG)
    places = _places(ladder, ratio, 6 * ladder.parts + 40, 1e-4)
    target, start = _exact(ratio, places), _guess(ladder, ratio)
    emphasis = 1 / (1 + (2 * target / ladder.reach) ** 2)
    if not rung:
        return _fit(start, places, target, emphasis, -(ratio**2) / 2, 200, _STIFFNESS / 3)
    step = int(np.sign(rung))
    start += _shape(ladder, rung - step) - _guess(ladder, ratio * np.exp(-step * _RUNG))
    return _fit(start, places, target, emphasis, -(ratio**2) / 2, 6, _STIFFNESS)


def _fit(
    start: Array,
    places: Array,
    target: Array,
    emphasis: Array,
    plateau: float,
    steps: int,
    stiffness: float,
) -> Array:
    """A few Levenberg-Marquardt steps. scipy's take several times as long to set up."""

    def misfit(shape: Array) -> tuple[Array, Array]:
        log_height, centre, log_width = shape[:-2].reshape(3, -1)
        distance = (places[:, None] - centre) / np.exp(log_width)
        margin = (shape[-2] - places) / np.exp(shape[-1])
        terms = np.column_stack([log_height - distance**2 / 2, plateau + log_ndtr(margin)])
        total = np.logaddexp.reduce(terms, axis=1)
        share = np.exp(terms[:, :-1] - total[:, None])
        edge = np.exp(plateau - margin**2 / 2 - total) / np.sqrt(2 * np.pi)
        slopes = [share, share * distance / np.exp(log_width), share * distance**2]
        slopes += [edge / np.exp(shape[-1]), -edge * margin]
        return (
            np.append(emphasis * (total - target), stiffness * (shape - start)),
            np.vstack([emphasis[:, None] * np.column_stack(slopes), stiffness * identity]),
        )

    identity, shape, damping = np.eye(len(start)), start, 1e-3
    with np.errstate(all="ignore"):
        errors, slopes = misfit(shape)
        for _ in range(steps):
            curvature = slopes.T @ slopes + damping * identity
            trial = shape - np.linalg.solve(curvature, slopes.T @ errors)
            new_errors, new_slopes = misfit(trial)
            if new_errors @ new_errors < errors @ errors:
                shape, errors, slopes, damping = trial, new_errors, new_slopes, damping / 5
            else:
                damping = 8 * damping + 1e-6
    return shape
