"""Draw objects that were given as posterior samples."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from .._model.arrays import TINY, Array, log_normal
from .._model.data import Data
from .._model.measurement.components import measured_components

_WITHIN = 1 - np.exp(-1 / 2)  # the share of a normal that its one-sigma ellipse holds
_GRID = np.linspace(-3.5, 3.5, 71)  # in an object's standard deviations


def sample_intervals(data: Data) -> tuple[Array, Array]:
    """From each mean down to the 16 % point and up to the 84 % point, each (K + 1, N)."""
    assert data.samples is not None
    share, shift = np.exp(data.samples.log_weight), data.samples.shift
    width = np.sqrt(np.maximum(1 + np.einsum("iicn->icn", data.samples.excess), TINY))
    below = np.array([(share * ndtr((at - shift) / width)).sum(axis=1) for at in _GRID])
    own = below.reshape(len(_GRID), -1).T
    points = [np.interp(ndtr([-1, 1]), curve, _GRID) for curve in own]
    low, high = np.transpose(points).reshape(2, *data.values.shape)
    return np.maximum(-low, 0) * data.minus, np.maximum(high, 0) * data.plus


def draw_contours(ax: Any, data: Data, color: Any) -> None:
    """For joint samples of both axes. The contour of a normal is its one-sigma ellipse."""
    from contourpy import contour_generator
    from matplotlib.collections import LineCollection

    log_weight, means, cov = measured_components(data, data.inputs, noisy=True)
    lines: list[Any] = []
    for row in range(data.size):
        x, y = data.values[:, row, None] + data.plus[:, row, None] * _GRID
        (xx, xy), (_, yy) = cov[..., row, None, None]
        across, up = (
            x - means[0, :, row, None, None],
            y[:, None] - means[1, :, row, None, None],
        )
        # A ridge that is thinner than the grid is widened, so that it can be drawn.
        left = np.maximum(yy - xy**2 / xx, (y[1] - y[0]) ** 2)
        terms = log_normal(across, xx) + log_normal(up - across * xy / xx, left)
        density = np.exp(log_weight[:, row, None, None] + terms).sum(axis=0)
        ordered = np.sort(density, axis=None)[::-1]
        level = ordered[np.searchsorted(ordered.cumsum(), _WITHIN * ordered.sum())]
        lines += contour_generator(x, y, density).lines(level)
    ax.add_collection(LineCollection(lines, colors=color, linewidths=0.6, zorder=3))
