"""The likelihood of a logarithm, when the error is normal in the flux itself.

With u = ln(true flux / measured flux) and a signal-to-noise ratio S, the likelihood is::

    exp(-S**2 (exp(u) - 1)**2 / 2)

It falls very fast on the bright side. On the faint side it levels off at exp(-S**2 / 2),
since noise alone could have given the measurement. We fit this shape with some Gaussians in
u, and one normal distribution function for that plateau. The fits are made once, on a grid
in ln S, and each object's is interpolated between its two nearest nodes.
"""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..arrays import Array

_SPACING = 0.05  # spacing in ln S of the fitted shapes
_STIFFNESS = 0.004  # keeps each shape near the last, so that they can be interpolated


class _Grid(NamedTuple):
    """A range of S. Beyond the outermost, shapes no longer change in units of 1 / S."""

    low: float
    start: float  # the node that is fitted first
    high: float
    n_gaussians: int
    sigmas: float  # out to which the shape is fitted


#: How closely the shape is followed. Each Gaussian costs as much as another object.
Detail = Literal["input", "heavy tails", "normal"]
# These have enough Gaussians to pass the tests against quadrature.
# An input's components multiply with the output's, and its population hides its tails.
# Heavy tails take over from the error's own within a few sigma. Normal scatter hides
# nothing.
_GRIDS: dict[Detail, tuple[_Grid, ...]] = {
    "input": (
        _Grid(3e-3, 1, 2, 6, 4),
        _Grid(2, 3, 5, 6, 4),
        _Grid(5, 6, 9, 5, 4.3),
        _Grid(9, 12, 30, 4, 4.5),
        _Grid(30, 40, 3e3, 3, 5),
    ),
    "heavy tails": (
        _Grid(3e-3, 1, 2, 8, 5),
        _Grid(2, 3, 5.5, 8, 5),
        _Grid(5.5, 6.5, 10, 7, 5),
        _Grid(10, 14, 50, 5, 5),
        _Grid(50, 50, 3e3, 3, 5),
    ),
    "normal": (
        _Grid(3e-3, 1, 2, 24, 8),
        _Grid(2, 3, 5, 24, 8),
        _Grid(5, 7, 11, 24, 10),
        _Grid(11, 13, 30, 24, 10),
        _Grid(30, 40, 3e3, 12, 10),
    ),
}


class Shapes(NamedTuple):
    """Each field is (n_gaussians + 1, N), in u. The last row is the plateau."""

    log_height: Array
    centre: Array
    width: Array


def flux_shapes(ratio: Array, detail: Detail) -> Shapes:
    """For signal-to-noise ratios (N,). A Gaussian that is not needed has no height."""
    grids = _GRIDS[detail]
    table = np.zeros((3, grids[0].n_gaussians + 1, len(ratio)))
    table[0] = -np.inf
    tier = np.searchsorted([grid.high for grid in grids[:-1]], ratio)
    for index in np.unique(tier):
        grid, rows = grids[index], tier == index
        own = np.clip(ratio[rows], grid.low, grid.high)
        node, beyond = np.divmod(np.log(own / grid.start) / _SPACING, 1)
        first = int(node.min())
        nodes = np.stack([_shape(grid, i) for i in range(first, int(node.max()) + 2)], -1)
        below, above = (nodes[:, node.astype(int) - first + step] for step in (0, 1))
        shape = below + beyond * (above - below)
        table[:, : grid.n_gaussians, rows] = shape[:-2].reshape(3, grid.n_gaussians, -1)
        table[1:, -1, rows] = shape[-2:]
    table[0, -1] = -(ratio**2) / 2
    unit = _unit(ratio)
    return Shapes(table[0], table[1] / unit + np.log(unit / ratio), np.exp(table[2]) / unit)


def _unit(ratio: Array | float) -> Array:
    """Shapes are fitted in R ln(true flux / (R error)), which suits any S. This is R."""
    return np.hypot(ratio, 1.5)


def _places(grid: _Grid, ratio: float, count: int, depth: float) -> Array:
    """From faint to bright, about as close as the shape is sharp.

    If the plateau is in sigmas, they end where the shape is within ``depth`` of it.
    """
    unit, faintest = _unit(ratio), depth / np.hypot(ratio, np.sqrt(depth))
    if grid.low > grid.sigmas:
        faintest = ratio - grid.sigmas
    logs = np.linspace(np.log(faintest), np.log(ratio + grid.sigmas), 400)
    length = 3 * logs + 6 * np.arcsinh((np.exp(logs) - ratio) / 6)
    even = np.interp(np.linspace(length[0], length[-1], count), length, logs)
    return np.asarray(unit * (even - np.log(unit)))


def _exact(ratio: float, places: Array) -> Array:
    unit = _unit(ratio)
    return -((unit * np.exp(places / unit) - ratio) ** 2) / 2


def _guess(grid: _Grid, ratio: float) -> Array:
    centres = _places(grid, ratio, grid.n_gaussians + 3, 0.1)[1:-1]
    log_widths = np.log(0.7 * np.gradient(centres))
    edge = [centres[1], log_widths[0]]
    return np.concatenate(
        [_exact(ratio, centres[1:]) - 0.7, centres[1:], log_widths[1:], edge]
    )


@cache
def _shape(grid: _Grid, node: int) -> Array:
    """Log heights, centres and log widths, then the centre and log width of the edge."""
    ratio = grid.start * np.exp(node * _SPACING)
    places = _places(grid, ratio, 6 * grid.n_gaussians + 40, 1e-4)
    target, start = _exact(ratio, places), _guess(grid, ratio)
    emphasis = 1 / (1 + (2 * target / grid.sigmas) ** 2)
    if not node:
        return _fit(start, places, target, emphasis, -(ratio**2) / 2, 200, _STIFFNESS / 3)
    step = int(np.sign(node))
    start += _shape(grid, node - step) - _guess(grid, ratio * np.exp(-step * _SPACING))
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
    """A few Levenberg-Marquardt steps. scipy's took up to three times as long."""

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
