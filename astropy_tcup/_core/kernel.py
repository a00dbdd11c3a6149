"""The t likelihood in JAX: the quadrature of `student`, fused with its gradient.

Components come in tiles of equal length. Each tile takes only as many nodes as its
worst residual needs, and tiles of padding or of negligible weight are skipped. Such
loops have no reverse-mode derivative, so the derivative is written out.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, gammaln

from .components import IMPOSSIBLE
from .student import lattice

__all__ = ["normal_log_likelihood", "t_log_likelihood"]

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_Sums = tuple[jax.Array, ...]


def normal_log_likelihood(
    residual: jax.Array, variance: jax.Array, censored: bool
) -> jax.Array:
    """Log density at the residual, or if censored the log probability below it."""
    if censored:
        return jax.scipy.special.log_ndtr(residual * lax.rsqrt(variance))
    return -(residual**2 / variance + jnp.log(variance)) / 2 - _LOG_ROOT_2PI


def t_log_likelihood(
    residual: jax.Array,
    variance: jax.Array,
    sigma: jax.Array,
    nu: jax.Array,
    tiles: jax.Array,
    n_tiles: jax.Array,
    censored: bool,
) -> jax.Array:
    """As `normal_log_likelihood`, with t scatter of scale sigma added.

    Arrays are (tiles, length). Rows other than ``tiles[:n_tiles]`` are IMPOSSIBLE.
    """
    shape = nu / 2
    log_sum = _log_sum(censored, residual, variance, sigma, shape, tiles, n_tiles)
    value = log_sum + shape * (jnp.log(shape) - 1) - gammaln(shape) - _LOG_ROOT_2PI
    if not censored:
        return value
    # The sum is the tail beyond |residual|, which is at most a half.
    rest = jnp.log1p(-jnp.exp(jnp.minimum(value, -0.5)))
    return jnp.where((residual > 0) & (log_sum > IMPOSSIBLE), rest, value)


def _mills_ratio(z: jax.Array) -> jax.Array:
    """The normal tail beyond z over the density at z, for z >= 0."""
    near, inverse = jnp.minimum(z, 30.0), 1 / jnp.maximum(z, 30.0)
    direct = np.sqrt(np.pi / 2) * erfc(near / np.sqrt(2)) * jnp.exp(near**2 / 2)
    return jnp.where(z < 30, direct, inverse * (1 - inverse**2 + 3 * inverse**4))


def _tile(
    censored: bool,
    residual: jax.Array,
    variance: jax.Array,
    sigma: jax.Array,
    shape: jax.Array,
) -> jax.Array:
    """The log sum, and its derivatives by residual, variance and shape."""
    square, scatter, nu = residual**2, sigma**2, 2 * shape
    surprise = square / (variance + scatter)
    far = jnp.max(square + variance) / scatter
    first, step, count = lattice(nu, far, jnp.max(surprise), censored, jnp)

    # Terms are taken relative to the higher of the two peaks, to stay in range.
    outlier_tau = nu / (nu + square / scatter)
    peak = jnp.maximum(
        -surprise / 2,
        shape * (jnp.log(outlier_tau) - outlier_tau + 1)
        - square / (2 * (variance + scatter / outlier_tau)),
    )

    def add_node(node: jax.Array, sums: _Sums) -> _Sums:
        log_tau = first - step * node
        tau = jnp.exp(log_tau)
        by_shape = log_tau - tau + 1
        root = lax.rsqrt(variance + scatter / tau)
        precision = root * root
        chi2 = square * precision
        height = jnp.exp(jnp.minimum(shape * by_shape - chi2 / 2 - peak, 600.0))
        density = height * root
        if censored:
            term = height * _mills_ratio(jnp.abs(residual) * root)
            terms = (term, term * by_shape, density, density * precision)
        else:
            weighted = density * precision
            terms = (density, density * by_shape, weighted, weighted * (chi2 - 1))
        return tuple(a + b for a, b in zip(sums, terms, strict=True))

    count = jnp.where(jnp.isfinite(count), count, 0).astype(int)
    total, by_shape, first_moment, second_moment = lax.fori_loop(
        0, count, add_node, (jnp.zeros_like(residual),) * 4
    )
    inverse = 1 / total
    if censored:
        by_residual = jnp.where(residual > 0, -first_moment, first_moment)
        by_variance = jnp.abs(residual) * second_moment / 2
    else:
        by_residual, by_variance = -residual * first_moment, second_moment / 2
    derivatives = [by * inverse for by in (by_residual, by_variance, by_shape)]
    return jnp.stack([peak + jnp.log(total * step), *derivatives])


def _all_tiles(censored: bool, *args: jax.Array) -> jax.Array:
    residual, variance, sigma, shape, tiles, n_tiles = args

    def fill(index: jax.Array, result: jax.Array) -> jax.Array:
        def row(array: jax.Array, at: jax.Array) -> jax.Array:
            return lax.dynamic_index_in_dim(array, at, keepdims=False)

        tile = row(tiles, index)
        part = _tile(censored, row(residual, tile), row(variance, tile), sigma, shape)
        return lax.dynamic_update_index_in_dim(result, part, tile, 0)

    skipped = np.array([IMPOSSIBLE, 0, 0, 0])[:, None]
    empty = jnp.broadcast_to(skipped, (len(residual), 4, residual.shape[1]))
    return lax.fori_loop(0, n_tiles, fill, empty)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_sum(censored: bool, *args: jax.Array) -> jax.Array:
    return _all_tiles(censored, *args)[:, 0]


@_log_sum.defjvp
def _log_sum_jvp(censored: bool, primals: _Sums, tangents: _Sums) -> _Sums:
    residual, variance, sigma = primals[:3]
    result = _all_tiles(censored, *primals)
    value, by_residual, by_variance, by_shape = (result[:, i] for i in range(4))
    # Euler's identity: stretching all lengths by c divides a density by c, and
    # leaves a probability as it is.
    by_log_sigma = -residual * by_residual - 2 * variance * by_variance - (not censored)
    return value, (
        by_residual * tangents[0]
        + by_variance * tangents[1]
        + by_log_sigma * (tangents[2] / sigma)
        + by_shape * tangents[3]
    )
