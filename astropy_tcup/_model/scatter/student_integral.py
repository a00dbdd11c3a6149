"""A unit Student's t convolved with a normal, and its derivatives, in one loop.

For a residual r whose errors have variance v, and with a = nu / 2, the integral is::

    sum over nodes of  step  exp(a (ln tau - tau + 1))  Normal(r | 0, v + 1 / tau)

The number of nodes depends on the residuals, and JAX cannot differentiate backwards through
a loop of unknown length. So the derivatives are written out, and summed in the same pass. A
fixed 32 nodes would be simpler, but made a fit of 1,000 points ten times slower.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import LOG_ROOT_2PI, TINY
from ..measurement.segments import LEAST_VARIANCE
from ..special import mills_ratio
from .quadrature import STEP_OFFSET, nodes

_Arrays = tuple[jax.Array, ...]
_REMOTE = 10  # sigmas of an input, beyond which a segment gets no nodes of its own


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_integral(
    kind: str,
    residual: jax.Array,
    variance: jax.Array,
    half_nu: jax.Array,
    *segment: jax.Array,
) -> jax.Array:
    """The log of that sum, for the kind "density".

    For "tail", Normal is its tail beyond the size of r. For "segment", it is multiplied by
    the chance that the true input is on a broken line's `Segment`.
    """
    return _integrate(kind, residual, variance, half_nu, *segment)[0]


@log_integral.defjvp
def _log_integral_jvp(kind: str, primals: _Arrays, tangents: _Arrays) -> Any:
    value, *derivatives = _integrate(kind, *primals)
    return value, reduce(jnp.add, map(jnp.multiply, derivatives, tangents))


def _integrate(
    kind: str,
    residual: jax.Array,
    variance: jax.Array,
    half_nu: jax.Array,
    *segment: jax.Array,
) -> _Arrays:
    """The log of the sum, and its derivatives by each array."""
    hardest = residual, variance
    if segment:
        hardest = _off_segment(residual, variance, *segment)
    first, step, count = nodes(half_nu, *hardest, kind == "tail")
    square, term_of = residual**2, _TERMS[kind]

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
        log_height = half_nu * exponent - square * precision / 2 - peak
        height = jnp.exp(jnp.minimum(log_height, 600))
        term, by_residual, by_variance, *rest = term_of(
            height, residual, precision, root, *segment
        )
        # The nodes move with nu. That adds only 1e-3 to one object's derivative, but over
        # thousands of objects it would stall NUTS.
        by_spacing = log_tau * (half_nu * (1 - tau) * term - by_variance * (1 / tau))
        by_shape = term * exponent - (term + by_spacing) * per_spacing
        return tuple(map(jnp.add, sums, (term, by_residual, by_variance, by_shape, *rest)))

    per_spacing = 1 / (2 * (half_nu + STEP_OFFSET))
    count = jnp.where(jnp.isfinite(count), count, 0).astype(int)
    zeros = (jnp.zeros_like(peak),) * (4 + len(segment))
    total, *derivatives = lax.fori_loop(0, count, add_node, zeros)
    total = total + TINY if segment else total  # a remote one leaves nothing
    inverse = 1 / total
    return peak + jnp.log(total * step) - LOG_ROOT_2PI, *(a * inverse for a in derivatives)


# Each of these gives one node's term, and its derivatives by the residual, the variance and
# any further arguments. The height is all of the normal density but its factor 1 / sigma.


def _density(height: Any, residual: Any, precision: Any, root: Any) -> _Arrays:
    term = height * root
    slope = term * precision
    return term, -residual * slope, slope * (residual**2 * precision - 1) / 2


def _tail(height: Any, residual: Any, precision: Any, root: Any) -> _Arrays:
    density, size = height * root, jnp.abs(residual)
    by_residual = jnp.where(residual > 0, -density, density)
    return height * mills_ratio(size * root), by_residual, size * density * precision / 2


def _on_segment(
    height: Any, residual: Any, precision: Any, root: Any, *segment: Any
) -> _Arrays:
    """The density times the chance of `Segment.log_chance`."""
    density, by_residual, by_variance = _density(height, residual, precision, root)
    *ends, covariance = segment
    gain = covariance * precision
    inverse = jnp.sqrt(1 / jnp.maximum(1 - gain * covariance, LEAST_VARIANCE))
    low, high = ((end - gain * residual) * inverse for end in ends)
    first, last = (jnp.exp(-(end**2) / 2 - LOG_ROOT_2PI) for end in (low, high))
    # Each end gives the tail that is beyond it, which keeps its digits.
    below, above = first * mills_ratio(abs(low)), last * mills_ratio(abs(high))
    chance = jnp.where(
        high > 0, jnp.where(low > 0, below, 1 - below) - above, above - below
    )
    chance = jnp.maximum(chance, 0.0)

    by_low, by_high = -density * first * inverse, density * last * inverse
    by_mean, by_spread = -by_low - by_high, -(by_low * low + by_high * high) * inverse / 2
    return (
        density * chance,
        by_residual * chance + by_mean * gain,
        by_variance * chance + gain * (by_spread * gain - by_mean * residual * precision),
        by_low,
        by_high,
        by_mean * residual * precision - 2 * by_spread * gain,
    )


_TERMS: dict[str, Any] = {"density": _density, "tail": _tail, "segment": _on_segment}


def _off_segment(
    residual: Any, variance: Any, low: Any, high: Any, covariance: Any
) -> tuple[Any, Any]:
    """The residual and its variance for which the nodes must serve.

    An object is more of an outlier if its input cannot move far enough along the line.
    """
    nearest = jnp.clip(0.0, low, high)
    furthest = abs(residual - covariance * nearest) + abs(covariance)
    counted = abs(nearest) < _REMOTE
    return counted * furthest, counted * jnp.maximum(variance - covariance**2, 0.0)
