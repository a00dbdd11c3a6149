"""The log likelihood of a whole data set, summed tile by tile with its gradient.

Loops of a length that is not compiled in have no reverse-mode derivative. So each
object in a tile gets its own copy of the parameters, and the loop carries the
gradients along with the values.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..data import AnyArray
from ..measurement.components import (
    IMPOSSIBLE,
    Components,
    Lines,
    Mixture,
    condition,
    offsets,
)
from ..scatter.fused_student import (
    Student,
    normal_log_likelihood,
    student,
    t_log_likelihood,
)
from .tiles import Group

__all__ = ["log_likelihood"]


class _Unknowns(NamedTuple):
    coefficients: AnyArray | None  # None for a curve
    scatter: Student | AnyArray  # for normal scatter, its standard deviation
    population: Mixture | None


def log_likelihood(
    group: Group,
    relation: jax.Array | Lines,
    sigma_68: jax.Array,
    nu: jax.Array | None,
    population: Mixture | None,
) -> jax.Array:
    """``relation`` is a linear one's coefficients, or a curve's line for each tile.

    ``nu=None`` is normal scatter. A population given here is one that is being sampled.
    """
    scatter = sigma_68 if nu is None else student(sigma_68, nu)
    if isinstance(relation, Lines):
        return _sum(_Unknowns(None, scatter, population), group, relation)
    return _sum(_Unknowns(relation, scatter, population), group, None)


def _tile(
    group: Group, lines: Lines | None, index: jax.Array, unknowns: _Unknowns
) -> jax.Array:
    """Log of weight x likelihood, for one component of each object."""

    def pick(array: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(array, index, -2, allow_negative_indices=False)

    components = Components(*map(pick, group.components))
    if unknowns.population is not None:
        components = condition(components, unknowns.population, jnp)
    if lines is None:
        assert unknowns.coefficients is not None
        line = Lines(unknowns.coefficients[:, None])
    else:
        line = Lines(*map(pick, lines))
    log_weight, residual, variance = offsets(components, line, jnp)
    if group.limit is not None:
        residual = residual * pick(group.limit)

    censored, scatter = group.limit is not None, unknowns.scatter
    if isinstance(scatter, Student):
        terms = t_log_likelihood(residual, variance, scatter, censored)
    else:
        terms = normal_log_likelihood(residual, variance + scatter**2, censored)
    terms = terms + log_weight
    if len(terms) == 1:
        return terms[0]
    peak = lax.stop_gradient(terms.max(axis=0))
    return peak + jnp.log(jnp.exp(terms - peak).sum(axis=0))


def _accumulate(
    unknowns: _Unknowns, group: Group, lines: Lines | None, gradient: bool
) -> tuple[jax.Array, Any]:
    ones = jnp.ones(group.counted.shape[1])
    copies = jax.tree.map(lambda a: jnp.asarray(a)[..., None] * ones, unknowns)
    no_slopes = jax.tree.map(jnp.zeros_like, copies) if gradient else None

    def add_tile(index: jax.Array, running: Any) -> Any:
        peak, total, slopes = running
        if gradient:
            term, pull_back = jax.vjp(partial(_tile, group, lines, index), copies)
        else:
            term = _tile(group, lines, index, copies)
        # A running log-sum-exp over the components.
        smaller = jnp.exp(-jnp.abs(term - peak))
        old, new = jnp.where(term > peak, smaller, 1), jnp.where(term > peak, 1, smaller)
        if gradient:
            slopes = jax.tree.map(lambda a, b: a * old + b, slopes, pull_back(new)[0])
        return jnp.maximum(term, peak), total * old + new, slopes

    def add_block(block: jax.Array, sums: Any) -> Any:
        first, last = lax.dynamic_slice_in_dim(group.edges, block, 2)
        empty = (IMPOSSIBLE * ones, 0 * ones, no_slopes)
        peak, total, slopes = lax.fori_loop(first, last, add_tile, empty)
        counted = lax.dynamic_index_in_dim(group.counted, block, keepdims=False)
        share = counted / total
        return (
            sums[0] + counted * (peak + jnp.log(total)),
            jax.tree.map(lambda a, b: a + b * share, sums[1], slopes),
        )

    sums = lax.fori_loop(0, group.n_blocks, add_block, (0 * ones, no_slopes))
    return jax.tree.map(lambda a: a.sum(axis=-1), sums)


@jax.custom_vjp
def _sum(unknowns: _Unknowns, group: Group, lines: Lines | None) -> jax.Array:
    return _accumulate(unknowns, group, lines, gradient=False)[0]


_sum.defvjp(
    partial(_accumulate, gradient=True),
    lambda slopes, weight: (jax.tree.map(lambda a: a * weight, slopes), None, None),
)
