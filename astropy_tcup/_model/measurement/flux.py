"""Logarithms of a flux, such as magnitudes, whose error is normal in the flux itself.

See `Data.log_scale`. The likelihood of the logarithm is then lopsided, the more so the
fainter the source. flux_shapes.py writes it as a sum of Gaussians, and this file puts those
in the data's terms.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, logsumexp

from ..arrays import Array
from ..data import Data
from .flux_shapes import Detail, flux_shapes
from .ranges import AxisComponents

#: The log of a ratio of fluxes is held below this, to avoid an overflow.
MAX_EXPONENT = 99


def as_normal(data: Data) -> Data:
    """With such errors to first order, which is a start on the exact likelihood.

    A flux that is below its error stands in as one that equals it.
    """
    if data.log_scale is None:
        return data
    weak = np.maximum(np.abs(data.log_scale) * data.plus, 1.0)
    values = data.values + np.log(weak) / np.where(weak > 1, data.log_scale, 1.0)
    sides = {"minus": data.minus / weak, "plus": data.plus / weak}
    return replace(data, values=values, log_scale=None, **sides)


def with_plain_output(data: Data) -> Data:
    """With the inputs as they are, but the output `as_normal` and never a limit."""
    data = replace(data, limit=0 * data.limit)
    if data.log_scale is None:
        return data
    inputs = data.log_scale.copy()
    inputs[-1] = 0
    output = as_normal(replace(data, log_scale=data.log_scale - inputs))
    return replace(output, log_scale=inputs if inputs.any() else None)


def ratio_at(distance: Array | float, error: Array, log_scale: Array) -> Array:
    """The signal-to-noise of a flux whose value is this far from the measured one."""
    log_ratio = log_scale * distance - np.log(np.abs(log_scale) * error)
    return np.exp(np.clip(log_ratio, -300, 300))


def flux_detection(error: Array, log_scale: Array, detail: Detail) -> AxisComponents:
    """The density of the measured value, with shifts from that value.

    The last component is the plateau. It is a distribution function, of a true value
    fainter than its centre.
    """
    ratio = ratio_at(0.0, error, log_scale)
    log_height, centre, width = flux_shapes(ratio, detail)
    area = np.vstack([width[:-1], np.abs(log_scale) / np.sqrt(2 * np.pi)])
    return AxisComponents(
        log_height + np.log(ratio * area), centre / log_scale, (width / log_scale) ** 2
    )


def flux_threshold(ratio: Array, log_scale: Array, detail: Detail) -> AxisComponents:
    """The true value at which a measurement would just reach a limit, less that limit.

    This is the logarithm of the limit less the noise. Its weights leave out the chance
    that noise alone exceeds the limit.
    """
    log_height, centre, width = flux_shapes(ratio, detail)
    # Its density is exp(u) times a detection's shape, which moves each Gaussian.
    log_weight = log_height + centre + width**2 / 2 + np.log(width)
    centre, variance = centre + width**2, width**2
    # The plateau becomes an exponential tail, for which a Gaussian has to do.
    log_weight[-1] -= np.log(width[-1] * np.sqrt(2 * np.pi))
    centre[-1] -= 1.0
    variance[-1] += 0.5
    log_weight += log_ndtr(ratio) - logsumexp(log_weight, axis=0)
    return AxisComponents(log_weight, centre / log_scale, variance / log_scale**2)
