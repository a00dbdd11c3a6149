"""A second form of `Student.log_likelihood`, for compiled code: one loop over the nodes.

The plain form holds every node at once, so compiled code would have to take the most
that any tile could need. This one takes only as many as the tile's worst residual needs,
which docs/speed.rst shows to be far faster. Such a loop has no reverse-mode derivative,
so the derivative is written out and summed in the same pass. The tests hold the two
forms to each other, and both to scipy's quadrature.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc

from .base import LOG_ROOT_2PI
from .quadrature import STEP_OFFSET, Shape, lattice

__all__ = ["log_likelihood"]

_Sums = tuple[jax.Array, ...]
# The nodes move with nu, which adds up to 1e-3 to an object's derivative by log nu. Summed
# over thousands that would stall NUTS, so the long tiles of a large sample allow for it.
_LONG = 100


def log_likelihood(
    shape: Shape, residual: jax.Array, variance: jax.Array, censored: bool
) -> jax.Array:
    """See `Scatter.log_likelihood`."""
    log_sum = _log_sum(censored, residual, variance, shape.log_sigma, shape.half_nu)
    value = log_sum + shape.log_norm - LOG_ROOT_2PI
    if not censored:
        return value
    # The sum is the tail beyond |residual|, which is at most a half.
    rest = jnp.log1p(-jnp.exp(jnp.minimum(value, -0.5)))
    return jnp.where(residual > 0, rest, value)


def _mills_ratio(z: jax.Array) -> jax.Array:
    """The normal tail beyond z over the density at z, for z >= 0."""
    near, inverse = jnp.minimum(z, 30.0), 1 / jnp.maximum(z, 30.0)
    direct = np.sqrt(np.pi / 2) * erfc(near / np.sqrt(2)) * jnp.exp(near**2 / 2)
    return jnp.where(z < 30, direct, inverse * (1 - inverse**2 + 3 * inverse**4))


def _integrate(
    censored: bool,
    residual: jax.Array,
    variance: jax.Array,
    log_sigma: jax.Array,
    shape: jax.Array,
) -> _Sums:
    """The log sum, and its derivatives by residual, variance and shape."""
    scatter, shape = jnp.exp(2 * log_sigma.ravel()[0]), shape.ravel()[0]
    square, nu = residual**2, 2 * shape
    surprise = square / (variance + scatter)
    first, step, count = lattice(nu, scatter, square, variance, censored, jnp)

    # Terms are taken relative to the higher of the two peaks, to stay in range.
    outlier_tau = nu / (nu + square / scatter)
    peak = jnp.maximum(
        -surprise / 2,
        shape * (jnp.log(outlier_tau) - outlier_tau + 1)
        - square / (2 * (variance + scatter / outlier_tau)),
    )

    moving = residual.shape[-1] > _LONG

    def add_node(node: jax.Array, sums: _Sums) -> _Sums:
        log_tau = first - step * node
        tau = jnp.exp(log_tau)
        by_shape = log_tau - tau + 1
        root = lax.rsqrt(variance + scatter / tau)
        precision = root * root
        chi2 = square * precision
        height = jnp.exp(jnp.minimum(shape * by_shape - chi2 / 2 - peak, 600.0))
        density = height * root
        terms: _Sums
        if censored:
            term = height * _mills_ratio(jnp.abs(residual) * root)
            terms = (term, term * by_shape, density, density * precision)
        else:
            weighted = density * precision
            terms = (density, density * by_shape, weighted, weighted * (chi2 - 1))
        if moving:
            by_variance = terms[3] * (jnp.abs(residual) if censored else 1.0) / 2
            by_node = shape * (1 - tau) * terms[0] - scatter / tau * by_variance
            terms += (log_tau * by_node,)
        return tuple(a + b for a, b in zip(sums, terms, strict=True))

    count = jnp.where(jnp.isfinite(count), count, 0).astype(int)
    total, by_shape, first_moment, second_moment, *by_spacing = lax.fori_loop(
        0, count, add_node, (jnp.zeros_like(residual),) * (4 + moving)
    )
    if moving:
        by_shape -= (total + by_spacing[0]) / (2 * (shape + STEP_OFFSET))
    inverse = 1 / total
    if censored:
        by_residual = jnp.where(residual > 0, -first_moment, first_moment)
        by_variance = jnp.abs(residual) * second_moment / 2
    else:
        by_residual, by_variance = -residual * first_moment, second_moment / 2
    derivatives = [by * inverse for by in (by_residual, by_variance, by_shape)]
    return peak + jnp.log(total * step), *derivatives


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_sum(censored: bool, *args: jax.Array) -> jax.Array:
    return _integrate(censored, *args)[0]


@_log_sum.defjvp
def _log_sum_jvp(
    censored: bool, primals: _Sums, tangents: _Sums
) -> tuple[jax.Array, jax.Array]:
    residual, variance = primals[:2]
    value, by_residual, by_variance, by_shape = _integrate(censored, *primals)
    # Euler's identity: stretching all lengths by c divides a density by c, and
    # leaves a probability as it is.
    by_log_sigma = -residual * by_residual - 2 * variance * by_variance - (not censored)
    return value, (
        by_residual * tangents[0]
        + by_variance * tangents[1]
        + by_log_sigma * tangents[2]
        + by_shape * tangents[3]
    )
