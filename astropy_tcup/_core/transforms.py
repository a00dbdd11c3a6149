"""Smooth maps from unbounded numbers, in any array namespace."""

from types import ModuleType

import numpy as np

from .data import AnyArray, Array

__all__ = ["UNBOUNDED", "confine", "finite_bounds", "softplus"]

#: Stands for a bound that is infinite, so that gradients stay finite.
UNBOUNDED = 1e300


def finite_bounds(bounds: Array) -> Array | None:
    """Bounds (2, ...) as `confine` takes them, or None if there are none."""
    bounded = (np.abs(bounds) < UNBOUNDED).any()
    return np.clip(bounds, -UNBOUNDED, UNBOUNDED) if bounded else None


def softplus(value: AnyArray, xp: ModuleType) -> AnyArray:
    """log(1 + exp(value))."""
    return xp.logaddexp(value, 0.0)


def confine(value: AnyArray, bounds: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
    """A value within bounds, and the log Jacobian up to a constant.

    It is the identity well inside the bounds, and exponential towards each of them.
    """
    below, above = softplus(bounds[0] - value, xp), softplus(value - bounds[1], xp)
    return value + below - above, -(below + above).sum()
