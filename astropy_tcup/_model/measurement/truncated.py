"""The truncated normal distribution: a unit normal between two ends.

Either end may be infinite. It keeps its digits far out in a tail.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ..arrays import Array


def log_between(low: Array, high: Array) -> Array:
    """The log of the chance that it lies there."""
    flip = low > -high
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    outer = log_ndtr(high)
    with np.errstate(divide="ignore"):
        return np.asarray(outer + np.log(-np.expm1(log_ndtr(low) - outer)))


def moments_between(ends: Array) -> tuple[Array, Array]:
    """Its mean and variance, for ends (2, ...)."""
    heights = np.exp(-(ends**2) / 2 - log_between(*ends)) / np.sqrt(2 * np.pi)
    moments = np.nan_to_num(ends, posinf=0, neginf=0) * heights
    mean = heights[0] - heights[1]
    return mean, np.clip(1 + moments[0] - moments[1] - mean**2, 0, 1)


def draw_between(low: Array, high: Array, rng: np.random.Generator) -> Array:
    """One draw for each pair of ends."""
    sign = np.where(low > -high, -1.0, 1.0)
    inner = log_ndtr(np.minimum(sign * low, sign * high))
    share = log_between(low, high) - rng.exponential(size=low.shape)
    return np.clip(sign * ndtri_exp(np.logaddexp(inner, share)), low, high)
