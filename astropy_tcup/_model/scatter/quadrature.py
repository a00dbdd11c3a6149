"""Student's t as a scale mixture of normals, and the rule that integrates over it.

With tau ~ Gamma(nu / 2, rate nu / 2), a residual is normal with variance
``variance + sigma**2 / tau``. We use the trapezoid rule in log tau. Its spacing
depends on nu alone, and its lower end on the worst residual, so it covers both the
peak near tau = 1 and an outlier's peak near (nu + 1) / (nu + residual**2 / sigma**2).
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ..data import AnyArray
from .base import LOG_ROOT_2PI

__all__ = [
    "MAX_NU",
    "MIN_NU",
    "STEP_OFFSET",
    "Shape",
    "lattice",
    "log_s68",
    "nodes",
    "shape_of",
]

MIN_NU = 0.1
MAX_NU = 1e6
_DEPTH = 10.0  # drop nodes that are this many e-folds below the peak
_MAX_NODES = 2048
#: The nodes' spacing goes as 1 / sqrt(nu / 2 + this).
STEP_OFFSET = 2.6

# nu * log s68 is smooth in 1 / (1 + sqrt(nu)), and JAX has no t quantile.
_GRID = np.polynomial.chebyshev.chebpts1(64)
_TOP = 1 / (1 + np.sqrt(MIN_NU))
_NUS = (2 / (_TOP * (_GRID + 1)) - 1) ** 2
_S68_SERIES = np.polyfit(_GRID, _NUS * np.log(stdtrit(_NUS, ndtr(1))), 22)


def log_s68(nu: AnyArray, xp: ModuleType = np) -> AnyArray:
    """Log of the half-width of a unit t's central 68.27 %, to 1e-6."""
    position = 2 / (_TOP * (1 + xp.sqrt(nu))) - 1
    total = 0.0
    for term in _S68_SERIES:
        total = total * position + term
    return total / nu


class Shape(NamedTuple):
    """A t distribution, in the form that the rule needs."""

    log_sigma: AnyArray
    half_nu: AnyArray
    log_norm: AnyArray  # of the gamma density of log tau, at tau = 1


def shape_of(sigma_68: AnyArray, nu: AnyArray, xp: ModuleType = np) -> Shape:
    """The t distribution whose central 68.27 % lies within ``sigma_68``."""
    half = nu / 2
    # Stirling's series at nu / 2 + 4, good to 1e-8. JAX's own log gamma is a library
    # call, which would stop XLA from making one function of the sampler.
    far = half + 4
    series = (1 / 12 - (1 / 360 - 1 / (1260 * far**2)) / far**2) / far
    steps = half * (half + 1) * (half + 2) * (half + 3)
    log_gamma = (far - 0.5) * xp.log(far) - far + LOG_ROOT_2PI + series - xp.log(steps)
    log_norm = half * (xp.log(half) - 1) - log_gamma
    return Shape(xp.log(sigma_68) - log_s68(nu, xp), half, log_norm)


def lattice(
    nu: AnyArray,
    scatter: AnyArray,
    square: AnyArray,
    variance: AnyArray,
    tail: bool,
    xp: ModuleType = np,
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The first node, the spacing and the number of nodes, going down in log tau.

    ``scatter`` is sigma**2, and ``square`` the squared residuals. ``tail`` is for a
    distribution function, whose integrand falls more slowly towards tau = 0 than a
    density's.
    """
    far = xp.max(square + variance) / scatter
    surprise = xp.max(square / (variance + scatter))

    def reach(depth: AnyArray) -> AnyArray:
        # An upper bound on the u > 0 at which exp(-u) - 1 + u = depth.
        return xp.where(depth < 2, xp.sqrt(2 * depth) + depth / 2, depth + 1)

    shape = nu / 2
    step = 1.35 / xp.sqrt(shape + STEP_OFFSET)
    depth = _DEPTH / (shape + 0.5)
    top = xp.log((1 + 0.5 / shape) * (1 + depth + xp.sqrt(2 * depth)))
    # Either bound is safe: past the outlier's peak, or where the gamma weight alone
    # is negligible beside the peak at tau = 1.
    bottom = xp.maximum(
        xp.log((nu + 1) / (nu + far)) - reach(_DEPTH / shape if tail else depth),
        -reach((_DEPTH + surprise / 2) / shape),
    )
    step = xp.maximum(step, (top - bottom) / _MAX_NODES)
    first = xp.ceil(top / step - 0.5)
    return first * step, step, xp.ceil(first - bottom / step + 0.5)


def nodes(
    shape: Shape,
    residual: AnyArray,
    variance: AnyArray,
    tail: bool,
    xp: ModuleType = np,
    count: int | None = None,
) -> tuple[AnyArray, AnyArray]:
    """See `Scatter.mixture`. Unless it is given, their count depends on the residuals."""
    nu, scatter = 2 * shape.half_nu, xp.exp(2 * shape.log_sigma)
    first, step, needed = lattice(nu, scatter, residual**2, variance, tail, xp)
    log_tau = first - step * xp.arange(count or needed)[:, None, None]
    tau = xp.exp(log_tau)
    return shape.half_nu * (log_tau - tau + 1) + shape.log_norm + xp.log(
        step
    ), scatter / tau
