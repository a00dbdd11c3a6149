"""A unit Student's t convolved with a normal, and its derivatives, in one loop.

For a residual r whose errors have variance v, and with a = nu / 2, the integral is::

    sum over nodes of  step  exp(a (ln tau - tau + 1))  Normal(r | 0, v + 1 / tau)

The number of nodes depends on the residuals, and JAX cannot differentiate backwards through
a loop of unknown length. So the derivatives are written out, and summed in the same pass. A
fixed 32 nodes would be simpler, but made a fit of 1,000 points ten times slower.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import LOG_ROOT_2PI
from ..special import mills_ratio
from .quadrature import STEP_OFFSET, nodes

_Arrays = tuple[jax.Array, ...]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_integral(
    censored: bool, residual: jax.Array, variance: jax.Array, half_nu: jax.Array
) -> jax.Array:
    """The log of that sum. If ``censored``, Normal is its tail beyond the size of r."""
    return _integrate(censored, residual, variance, half_nu)[0]


@log_integral.defjvp
def _log_integral_jvp(censored: bool, primals: _Arrays, tangents: _Arrays) -> Any:
    value, *derivatives = _integrate(censored, *primals)
    by_residual, by_variance, by_shape = map(jnp.multiply, derivatives, tangents)
    return value, by_residual + by_variance + by_shape


def _integrate(
    censored: bool, residual: jax.Array, variance: jax.Array, half_nu: jax.Array
) -> _Arrays:
    """The log of the sum, and its derivatives by the three arguments."""
    first, step, count = nodes(half_nu, residual, variance, censored)
    square, size = residual**2, jnp.abs(residual)

    # Terms are taken relative to the higher of the two peaks, to stay within range.
    outlier_tau = 2 * half_nu / (2 * half_nu + square)
    peak = jnp.maximum(
        -square / (2 * (variance + 1)),
        half_nu * (jnp.log(outlier_tau) - outlier_tau + 1)
        - square / (2 * (variance + 1 / outlier_tau)),
    )

    def add_node(node: jax.Array, sums: _Arrays) -> _Arrays:
        log_tau = first - step * node
        tau = jnp.exp(log_tau)
        exponent = log_tau - tau + 1
        precision = 1 / (variance + 1 / tau)
        root = jnp.sqrt(precision)  # four times as fast as XLA's reciprocal square root
        chi_square = square * precision
        height = jnp.exp(jnp.minimum(half_nu * exponent - chi_square / 2 - peak, 600))
        density = height * root
        if censored:
            term, by_residual = height * mills_ratio(size * root), density
            by_variance = size * density * precision / 2
        else:
            term, by_residual = density, density * precision
            by_variance = by_residual * (chi_square - 1) / 2
        # The nodes move with nu. That adds only 1e-3 to one object's derivative, but over
        # thousands of objects it would stall NUTS.
        by_spacing = log_tau * (half_nu * (1 - tau) * term - by_variance * (1 / tau))
        terms = term, by_residual, by_variance, term * exponent, by_spacing
        return tuple(map(jnp.add, sums, terms))

    count = jnp.where(jnp.isfinite(count), count, 0).astype(int)
    total, by_residual, by_variance, by_shape, by_spacing = lax.fori_loop(
        0, count, add_node, (jnp.zeros_like(peak),) * 5
    )
    by_residual *= jnp.where(residual > 0, -1, 1) if censored else -residual
    by_shape -= (total + by_spacing) / (2 * (half_nu + STEP_OFFSET))
    inverse = 1 / total
    value = peak + jnp.log(total * step) - LOG_ROOT_2PI
    return value, by_residual * inverse, by_variance * inverse, by_shape * inverse
