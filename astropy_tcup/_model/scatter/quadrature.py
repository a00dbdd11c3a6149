"""Student's t as a mixture of normals, and the nodes on which we sum that mixture.

A unit t variable is normal with variance 1 / tau, where tau ~ Gamma(nu / 2, rate nu / 2).
We integrate over ln tau by the trapezoid rule, which converges very fast for so smooth an
integrand. It has one peak near tau = 1. For an outlier with residual r it has another, near
tau = (nu + 1) / (nu + r**2). So the nodes go down as far as the worst residual needs.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from ..arrays import LOG_ROOT_2PI, AnyArray, Array, namespace
from ..special import polynomial

#: Far heavier tails than a Cauchy distribution's, and as good as normal.
MIN_NU, MAX_NU = 0.1, 1e6

# The spacing is _STEP / sqrt(nu / 2 + STEP_OFFSET), and the nodes stop DEPTH e-folds below
# the peak. With these, the sum agrees with scipy's quadrature to 1e-3 in the tests.
_STEP, STEP_OFFSET, DEPTH = 1.35, 2.6, 10
MAX_NODES = 2048  # so that a wild step of a sampler cannot stall it


def _nu_log_s68(place: Array) -> Array:
    nu = ((1 + np.sqrt(MIN_NU)) / place - 1) ** 2
    return np.asarray(nu * np.log(stdtrit(nu, ndtr(1))))


_NU_LOG_S68 = polynomial(_nu_log_s68, 22)


def log_s68(nu: AnyArray) -> AnyArray:
    """ln(sigma_68 / sigma): the log half-width of a unit t's central 68.27 %, to 1e-6."""
    return _NU_LOG_S68((1 + np.sqrt(MIN_NU)) / (1 + namespace(nu).sqrt(nu))) / nu


def log_gamma_peak(half_nu: AnyArray) -> AnyArray:
    """The log density of ln tau at tau = 1.

    The gamma function is Stirling's series, good to 1e-8. JAX's own is a library call,
    which would stop XLA from compiling the sampler into a single function.
    """
    xp, far = namespace(half_nu), half_nu + 4
    series = (1 / 12 - (1 / 360 - 1 / (1260 * far**2)) / far**2) / far
    steps = half_nu * (half_nu + 1) * (half_nu + 2) * (half_nu + 3)
    log_gamma = (far - 0.5) * xp.log(far) - far + LOG_ROOT_2PI + series - xp.log(steps)
    return half_nu * (xp.log(half_nu) - 1) - log_gamma


def spacing(half_nu: AnyArray, size: int = 1) -> AnyArray:
    """Of the nodes in ln tau. Each of ``size`` outputs narrows the integrand a little."""
    return _STEP / namespace(half_nu).sqrt(half_nu + (STEP_OFFSET + (size - 1) / 2))


def _top(half_nu: AnyArray, size: int) -> AnyArray:
    """The ln tau above which the integrand is negligible."""
    xp, depth = namespace(half_nu), DEPTH / (half_nu + size / 2)
    return xp.log((1 + size / 2 / half_nu) * (1 + depth + xp.sqrt(2 * depth)))


def first_node(half_nu: AnyArray, step: AnyArray, size: int) -> AnyArray:
    """The number of steps from ln tau = 0 up to the highest node."""
    return namespace(half_nu, step).ceil(_top(half_nu, size) / step - 0.5)


def nodes(
    half_nu: AnyArray, residual: AnyArray, variance: AnyArray, tail: bool, size: int = 1
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The first node, the spacing and the number of nodes, going down in ln tau.

    They serve all of these residuals, which are in units of sigma. ``tail`` is for a
    distribution function, whose integrand falls more slowly towards tau = 0.
    """
    xp, square = namespace(half_nu, residual), residual**2
    furthest, chi_square = xp.max(square + variance), xp.max(square / (variance + 1))
    least = xp.min(half_nu)

    def fall(depth: AnyArray) -> AnyArray:
        """An upper bound on the u > 0 at which exp(-u) - 1 + u = depth."""
        return xp.where(depth < 2, xp.sqrt(2 * depth) + depth / 2, depth + 1)

    # Either bound is safe: past an outlier's peak, or where the gamma density alone is
    # negligible beside the peak at tau = 1.
    outlier = xp.log((2 * least + 1) / (2 * least + furthest))
    bottom = xp.maximum(
        outlier - fall(DEPTH / (least if tail else least + 0.5)),
        -fall((DEPTH + chi_square / 2) / least),
    )
    step = spacing(xp.max(half_nu), size)
    step = xp.maximum(step, (_top(least, size) - bottom) / MAX_NODES)
    first = first_node(least, step, size)
    return first * step, step, xp.ceil(first - bottom / step + 0.5)
