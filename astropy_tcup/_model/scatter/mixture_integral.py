"""Student's t as a mixture of normals, for any likelihood that normal scatter would have.

One precision tau scales the whole intrinsic variance, so the integral is that of
student_integral.py with another function in place of its normal density::

    sum over nodes of  step  exp(a (ln tau - tau + 1))  p(data | intrinsic variance / tau)

We go down in ln tau until no further node could matter. JAX cannot differentiate backwards
through such a loop, so it adds up the derivatives as it goes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import IMPOSSIBLE, AnyArray, log_normal
from ..measurement.segments import Segment, log_between
from .gaussian import with_scatter
from .quadrature import DEPTH, MAX_NODES, first_node, spacing

#: From arguments that vary, others that do not and 1 / tau, to log p and an upper bound
#: that holds for every smaller tau.
_Likelihood = Callable[[Any, Any, AnyArray], tuple[AnyArray, AnyArray]]
_REMOTE = -50.0  # the log of a share that is ten sigmas away


def log_vector_integral(residuals: Any, half_nu: AnyArray) -> jax.Array:
    """For `VectorResiduals` whose ``intrinsic`` is for a tau of 1."""
    varying = residuals.residual, residuals.noise, residuals.intrinsic
    constant = residuals._replace(
        log_weight=None, residual=None, noise=None, intrinsic=None
    )
    return _log_mixture(_of_vector, len(constant.detected), varying, constant, half_nu)


def _of_vector(varying: Any, constant: Any, factor: AnyArray) -> tuple[Any, Any]:
    residual, noise, intrinsic = varying
    residuals = constant._replace(residual=residual, noise=noise, intrinsic=intrinsic)
    given = with_scatter(residuals, factor)
    return given.log_p, given.log_ceiling


def log_segment_integral(
    residual: AnyArray,
    variance: AnyArray,
    intrinsic: AnyArray,
    segment: Segment,
    half_nu: AnyArray,
) -> jax.Array:
    """For a true input that is on a broken line's segment."""
    log_share = lax.stop_gradient(log_between(segment.low, segment.high))
    # A remote segment would need the most nodes, and its term does not matter.
    log_share = jnp.where(log_share > _REMOTE, log_share, IMPOSSIBLE)
    varying = residual, variance, intrinsic, segment
    return _log_mixture(_on_segment, 1, varying, log_share, half_nu)


def _on_segment(varying: Any, log_share: AnyArray, factor: AnyArray) -> tuple[Any, Any]:
    residual, variance, intrinsic, segment = varying
    total = variance + factor * intrinsic
    log_p = log_normal(residual, total) + segment.log_chance(residual, total)
    return log_p, log_share + log_normal(0.0, total - segment.covariance**2)


def _log_mixture(
    likelihood: _Likelihood, size: int, varying: Any, constant: Any, half_nu: AnyArray
) -> jax.Array:
    """The log of that sum, for ``size`` outputs."""
    leaves = jax.tree.leaves((varying, constant, half_nu))
    shape = jnp.broadcast_shapes(*(a.shape for a in leaves))
    # Each object needs its own copy of them, to have its own derivatives.
    varying = jax.tree.map(lambda a: jnp.broadcast_to(a, shape), (varying, half_nu))
    return _log_integral(likelihood, size, varying, constant)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_integral(
    likelihood: _Likelihood, size: int, varying: Any, constant: Any
) -> jax.Array:
    return _integrate(likelihood, size, varying, constant, differentiate=False)[0]


@_log_integral.defjvp
def _log_integral_jvp(
    likelihood: _Likelihood, size: int, primals: Any, tangents: Any
) -> Any:
    value, derivatives = _integrate(likelihood, size, *primals, differentiate=True)
    return value, sum(map(jnp.multiply, derivatives, jax.tree.leaves(tangents[0])))


def _integrate(
    likelihood: _Likelihood, size: int, varying: Any, constant: Any, *, differentiate: bool
) -> Any:
    """A running log-sum-exp over the nodes, and its derivatives by all that is varying."""
    half_nu = jnp.max(varying[-1])
    first = first_node(half_nu, spacing(half_nu, size), size)

    def log_term(node: jax.Array, own: Any) -> tuple[jax.Array, jax.Array]:
        arguments, half_nu = own
        log_tau = node * spacing(half_nu, size)
        tau = jnp.exp(log_tau)
        log_weight = half_nu * (log_tau - tau + 1)
        log_p, log_ceiling = likelihood(arguments, constant, 1 / tau)
        return log_weight + log_p, log_weight + log_ceiling

    def add_node(running: Any) -> Any:
        node, _, peak, total, derivatives = running
        term, pull_back, ceiling = jax.vjp(
            lambda own: log_term(node, own), varying, has_aux=True
        )
        smaller = jnp.exp(-jnp.abs(term - peak))
        old, new = jnp.where(term > peak, smaller, 1), jnp.where(term > peak, 1, smaller)
        if differentiate:
            terms = jax.tree.leaves(pull_back(new))
            derivatives = [a * old + b for a, b in zip(derivatives, terms, strict=True)]
        peak = jnp.maximum(term, peak)
        # Below a tau of 1 the ceiling only falls.
        more = (node > 0) | (jnp.max(ceiling - peak) > -DEPTH)
        more &= first - node < MAX_NODES
        return node - 1, more, peak, total * old + new, derivatives

    zeros = jnp.zeros_like(varying[-1])
    empty = [zeros] * len(jax.tree.leaves(varying)) * differentiate
    running = first, jnp.array(True), zeros + IMPOSSIBLE, zeros, empty
    *_, peak, total, derivatives = lax.while_loop(lambda a: a[1], add_node, running)
    log_step, by_shape = jax.jvp(lambda a: jnp.log(spacing(a, size)), (half_nu,), (1.0,))
    derivatives = [own / total for own in derivatives]
    if differentiate:
        derivatives[-1] += by_shape
    return peak + jnp.log(total) + log_step, derivatives
