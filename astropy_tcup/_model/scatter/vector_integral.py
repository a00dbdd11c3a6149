"""A multivariate Student's t convolved with a multivariate normal, and its derivatives.

One precision tau scales the whole intrinsic covariance, so the integral is that of
student_integral.py with a vector in place of each residual::

    sum over nodes of step exp(a (ln tau - tau + 1)) Normal(r | 0, noise + intrinsic / tau)

We go down in ln tau until no further node could matter. JAX cannot differentiate backwards
through such a loop, so it adds up the derivatives as it goes.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..arrays import IMPOSSIBLE, AnyArray
from .gaussian import with_scatter
from .quadrature import DEPTH, MAX_NODES, first_node, spacing


def log_vector_integral(residuals: Any, half_nu: AnyArray) -> jax.Array:
    """The log of that sum, for `VectorResiduals` whose ``intrinsic`` is for a tau of 1."""
    varying = residuals.residual, residuals.noise, residuals.intrinsic, half_nu
    shape = jnp.broadcast_shapes(*(a.shape for a in jax.tree.leaves((residuals, half_nu))))
    # Each object needs its own copy of them, to have its own derivatives.
    varying = jax.tree.map(lambda a: jnp.broadcast_to(a, shape), varying)
    constant = residuals._replace(
        log_weight=None, residual=None, noise=None, intrinsic=None
    )
    return _log_integral(varying, constant)


@jax.custom_jvp
def _log_integral(varying: Any, constant: Any) -> jax.Array:
    return _integrate(varying, constant, differentiate=False)[0]


@_log_integral.defjvp
def _log_integral_jvp(primals: Any, tangents: Any) -> Any:
    value, derivatives = _integrate(primals[0], primals[1], differentiate=True)
    return value, sum(map(jnp.multiply, derivatives, jax.tree.leaves(tangents[0])))


def _integrate(varying: Any, constant: Any, differentiate: bool) -> Any:
    """A running log-sum-exp over the nodes, and its derivatives by all that is varying."""
    size, half_nu = len(constant.detected), jnp.max(varying[-1])
    first = first_node(half_nu, spacing(half_nu, size), size)

    def log_term(node: jax.Array, own: Any) -> tuple[jax.Array, jax.Array]:
        residual, noise, intrinsic, half_nu = own
        step = spacing(half_nu, size)
        log_tau = node * step
        tau = jnp.exp(log_tau)
        log_weight = half_nu * (log_tau - tau + 1)
        residuals = constant._replace(residual=residual, noise=noise, intrinsic=intrinsic)
        given = with_scatter(residuals, 1 / tau)
        return log_weight + given.log_p, log_weight + given.log_ceiling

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
