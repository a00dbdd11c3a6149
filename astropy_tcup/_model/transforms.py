"""Smooth maps from unbounded numbers, in any array namespace."""

from types import ModuleType

import numpy as np

from .data import AnyArray, Array

__all__ = ["UNBOUNDED", "confine", "finite_bounds", "log_width", "softplus"]

#: Stands for a bound that is infinite, so that gradients stay finite.
UNBOUNDED = 1e300
_SQUEEZE = 0.3  # pulls in a width's long tail towards zero


def finite_bounds(bounds: Array) -> Array | None:
    """Bounds (2, ...) as `confine` takes them, or None if there are none."""
    bounded = (np.abs(bounds) < UNBOUNDED).any()
    return np.clip(bounds, -UNBOUNDED, UNBOUNDED) if bounded else None


def softplus(value: AnyArray, xp: ModuleType) -> AnyArray:
    """log(1 + exp(value))."""
    return xp.logaddexp(value, 0.0)


def log_width(
    raw: AnyArray, knee: AnyArray, rate: AnyArray, xp: ModuleType
) -> tuple[AnyArray, AnyArray]:
    """The log of a width that adds to an error in quadrature, and the log Jacobian.

    Such a width is near normal in log(1 + width**2 / knee**2), where ``knee`` is that
    error. ``rate`` is the expected precision of this logarithm.
    """
    dip = softplus(-raw, xp)
    squeezed = raw - _SQUEEZE * dip**2
    rise = softplus(squeezed, xp)
    excess = xp.log(xp.expm1(rate * rise))
    log_sigma = xp.log(knee) + excess / 2
    log_jacobian = xp.log1p(-2 * _SQUEEZE * dip * xp.expm1(-dip))
    log_jacobian += squeezed + (rate - 1) * rise - excess
    return log_sigma, log_jacobian


def confine(value: AnyArray, bounds: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
    """A value within bounds, and the log Jacobian up to a constant.

    It is the identity well inside the bounds, and exponential towards each of them.
    """
    below, above = softplus(bounds[0] - value, xp), softplus(value - bounds[1], xp)
    return value + below - above, -(below + above).sum()
