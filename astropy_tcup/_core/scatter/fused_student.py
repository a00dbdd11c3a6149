"""One tile's log likelihood in JAX: the quadrature of `student`, with its gradient.

A tile takes only as many nodes as its worst residual needs. Such a loop has no
reverse-mode derivative, so the derivative is written out and summed in the same pass.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, log_ndtr

from ..data import AnyArray
from .quadrature import lattice, log_s68

__all__ = ["Student", "normal_log_likelihood", "student", "t_log_likelihood"]

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
_Sums = tuple[jax.Array, ...]


class Student(NamedTuple):
    """t scatter. Within a tile, each field has an equal copy for each object."""

    log_sigma: AnyArray
    shape: AnyArray  # nu / 2
    log_norm: AnyArray  # of the gamma and normal densities


def student(sigma_68: jax.Array, nu: jax.Array) -> Student:
    """The form that the quadrature needs."""
    shape = nu / 2
    # Stirling's series at shape + 4, good to 1e-8. JAX's own log gamma is a library
    # call, which would stop XLA from making one function of the sampler.
    far = shape + 4
    series = (1 / 12 - (1 / 360 - 1 / (1260 * far**2)) / far**2) / far
    steps = shape * (shape + 1) * (shape + 2) * (shape + 3)
    log_gamma = (far - 0.5) * jnp.log(far) - far + _LOG_ROOT_2PI + series - jnp.log(steps)
    log_norm = shape * (jnp.log(shape) - 1) - log_gamma - _LOG_ROOT_2PI
    return Student(jnp.log(sigma_68) - log_s68(nu, jnp), shape, log_norm)


def normal_log_likelihood(
    residual: jax.Array, variance: jax.Array, censored: bool
) -> jax.Array:
    """Log density at the residual, or if censored the log probability below it."""
    if censored:
        return log_ndtr(residual * lax.rsqrt(variance))
    return -(residual**2 / variance + jnp.log(variance)) / 2 - _LOG_ROOT_2PI


def t_log_likelihood(
    residual: jax.Array, variance: jax.Array, scatter: Student, censored: bool
) -> jax.Array:
    """As `normal_log_likelihood`, with t scatter added."""
    log_sum = _log_sum(censored, residual, variance, scatter.log_sigma, scatter.shape)
    value = log_sum + scatter.log_norm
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
