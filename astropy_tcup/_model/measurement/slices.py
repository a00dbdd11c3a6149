"""Cut an object's range of true inputs into narrow Gaussian slices.

Within a slice a curve is nearly straight and any population is nearly flat, so the
closed forms for lines and Gaussians apply to each slice.
"""

import numpy as np

from ..arrays import IMPOSSIBLE, Array
from .components import Components
from .ranges import OVERLAP

SPAN = 5.0  # standard deviations that the slices span, on each side


def slice_evenly(components: Components, index: int, count: int) -> Components:
    """Replace each component by slices along input ``index`` with the same sum."""
    width = OVERLAP * 2 * SPAN / count
    centres = np.linspace(-SPAN, SPAN, count)
    log_weight = -(centres**2) / 2 - np.logaddexp.reduce(-(centres**2) / 2)
    centres *= np.sqrt((1 - width**2) / (np.exp(log_weight) @ centres**2))
    return cut(components, index, log_weight[:, None, None], centres[:, None, None], width)


def cut(
    components: Components,
    index: int,
    log_weight: Array,
    centres: Array,
    width: Array | float,
) -> Components:
    """Centres and width are in standard deviations. Correlated values move along."""
    cov = components.cov
    error = np.sqrt(np.maximum(cov[index, index], 0))
    direction = cov[index] / np.where(error > 0, error, np.inf)
    values = components.values[:, None].repeat(len(centres), axis=1)
    values[-len(cov) :] += direction[:, None] * centres
    cov = cov - (1 - width**2) * direction[:, None] * direction[None]
    size = values.shape[-1]
    return Components(
        np.maximum(components.log_weight + log_weight, IMPOSSIBLE).reshape(-1, size),
        values.reshape(len(values), -1, size),
        np.tile(cov, (len(centres), 1)),
    )
