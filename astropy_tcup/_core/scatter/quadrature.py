"""Student's t as a scale mixture of normals, and the rule that integrates over it.

With tau ~ Gamma(nu / 2, rate nu / 2), a residual is normal with variance
``variance + sigma**2 / tau``. We use the trapezoid rule in log tau. Its spacing
depends on nu alone, and its lower end on the worst residual, so it covers both the
peak near tau = 1 and an outlier's peak near (nu + 1) / (nu + residual**2 / sigma**2).
"""

from types import ModuleType

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr, stdtr, stdtrit

from ..data import AnyArray, Array
from ..measurement.components import Offsets

__all__ = [
    "MAX_NU",
    "MIN_NU",
    "draw_scatter",
    "lattice",
    "log_s68",
    "node_terms",
    "outlier_fraction",
]

MIN_NU = 0.1
MAX_NU = 1e6
_DEPTH = 10.0  # drop nodes that are this many e-folds below the peak
_MAX_NODES = 2048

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


def outlier_fraction(nu: Array) -> Array:
    """The share of objects more than 3 t scales from the relation."""
    return 2 * stdtr(nu, -3)


def lattice(
    nu: AnyArray, far: AnyArray, surprise: AnyArray, tail: bool, xp: ModuleType = np
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The first node, the spacing and the number of nodes, going down in log tau.

    ``far`` is the largest (residual**2 + variance) / sigma**2, and ``surprise`` the
    largest residual**2 / (variance + sigma**2). ``tail`` is for a distribution
    function, whose integrand falls more slowly towards tau = 0 than a density's.
    """

    def reach(depth: AnyArray) -> AnyArray:
        # An upper bound on the u > 0 at which exp(-u) - 1 + u = depth.
        return xp.where(depth < 2, xp.sqrt(2 * depth) + depth / 2, depth + 1)

    shape = nu / 2
    step = 1.35 / xp.sqrt(shape + 2.6)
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


def node_terms(
    offsets: Offsets, limit: Array, sigma_68: float, nu: float | None
) -> tuple[Array, Array]:
    """Log likelihood (nodes, C, N) and scatter variance (nodes,), node by node.

    The likelihood is the sum over the first two axes. ``nu=None`` is normal scatter.
    """
    log_weight, residual, variance = offsets
    scatter, log_prior = np.array([sigma_68**2]), np.zeros(1)
    if nu is not None:
        scatter = scatter / np.exp(2 * log_s68(nu))
        far = np.max(residual**2 + variance) / scatter[0]
        surprise = np.max(residual**2 / (variance + scatter))
        first, step, count = lattice(nu, far, surprise, bool(limit.any()))
        log_tau, shape = first - step * np.arange(count), nu / 2
        log_prior = shape * (log_tau - np.exp(log_tau) + np.log(shape))
        log_prior += np.log(step) - gammaln(shape)
        scatter = scatter * np.exp(-log_tau)

    total = variance + scatter[:, None, None]
    terms = -(residual**2 / total + np.log(2 * np.pi * total)) / 2
    if (rows := np.flatnonzero(limit)).size:
        margin = limit[rows] * residual[:, rows]
        terms[..., rows] = log_ndtr(margin / np.sqrt(total[..., rows]))
    terms += log_weight
    terms += log_prior[:, None, None]
    return terms, scatter


def draw_scatter(
    sigma_68: AnyArray, nu: AnyArray, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Random offsets from the relation. ``nu=None`` is normal scatter."""
    if nu is None:
        return sigma_68 * rng.standard_normal(shape)
    return sigma_68 * np.exp(-log_s68(nu)) * rng.standard_t(nu, shape)
