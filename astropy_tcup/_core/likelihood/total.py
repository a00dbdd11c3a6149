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
from ..measurement.components import IMPOSSIBLE, Components, Lines, offsets
from ..part import Values
from ..population.gaussians import Mixture, condition
from ..scatter import Scatter
from .tiles import Tiles

__all__ = ["log_likelihood"]


class _Point(NamedTuple):
    """What the gradient is taken by."""

    coefficients: AnyArray | None  # None for a curve
    shape: Any  # of the scatter
    population: Mixture | None


def log_likelihood(
    tiles: Tiles,
    population: Mixture | None,
    relation: jax.Array | Lines,
    scatter: Scatter,
    values: Values,
) -> jax.Array:
    """``relation`` is a linear one's coefficients, or a curve's line for each tile.

    A population given here is one that is being sampled.
    """
    shape = scatter.prepare(values, jnp)
    if isinstance(relation, Lines):
        return _sum(_Point(None, shape, population), scatter, tiles, relation)
    return _sum(_Point(relation, shape, population), scatter, tiles, None)


def _tile(
    scatter: Scatter, tiles: Tiles, lines: Lines | None, index: jax.Array, point: _Point
) -> jax.Array:
    """Log of weight x likelihood, for one component of each object."""

    def pick(array: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(array, index, -2, allow_negative_indices=False)

    components = Components(*map(pick, tiles.components))
    if point.population is not None:
        components = condition(components, point.population, jnp)
    if lines is None:
        assert point.coefficients is not None
        line = Lines(point.coefficients[:, None])
    else:
        line = Lines(*map(pick, lines))
    log_weight, residual, variance = offsets(components, line, jnp)
    if tiles.limit is not None:
        residual = residual * pick(tiles.limit)

    censored = tiles.limit is not None
    terms = log_weight + scatter.log_likelihood(
        point.shape, residual, variance, censored, jnp
    )
    if len(terms) == 1:
        return terms[0]
    peak = lax.stop_gradient(terms.max(axis=0))
    return peak + jnp.log(jnp.exp(terms - peak).sum(axis=0))


def _accumulate(
    point: _Point, scatter: Scatter, tiles: Tiles, lines: Lines | None, gradient: bool
) -> tuple[jax.Array, Any]:
    ones = jnp.ones(tiles.counted.shape[1])
    copies = jax.tree.map(lambda a: jnp.asarray(a)[..., None] * ones, point)
    no_slopes = jax.tree.map(jnp.zeros_like, copies) if gradient else None

    def add_tile(index: jax.Array, running: Any) -> Any:
        peak, total, slopes = running
        if gradient:
            term, pull_back = jax.vjp(partial(_tile, scatter, tiles, lines, index), copies)
        else:
            term = _tile(scatter, tiles, lines, index, copies)
        # A running log-sum-exp over the components.
        smaller = jnp.exp(-jnp.abs(term - peak))
        old, new = jnp.where(term > peak, smaller, 1), jnp.where(term > peak, 1, smaller)
        if gradient:
            slopes = jax.tree.map(lambda a, b: a * old + b, slopes, pull_back(new)[0])
        return jnp.maximum(term, peak), total * old + new, slopes

    def add_block(block: jax.Array, sums: Any) -> Any:
        first, last = lax.dynamic_slice_in_dim(tiles.edges, block, 2)
        empty = (IMPOSSIBLE * ones, 0 * ones, no_slopes)
        peak, total, slopes = lax.fori_loop(first, last, add_tile, empty)
        counted = lax.dynamic_index_in_dim(tiles.counted, block, keepdims=False)
        share = counted / total
        return (
            sums[0] + counted * (peak + jnp.log(total)),
            jax.tree.map(lambda a, b: a + b * share, sums[1], slopes),
        )

    sums = lax.fori_loop(0, tiles.n_blocks, add_block, (0 * ones, no_slopes))
    return jax.tree.map(lambda a: a.sum(axis=-1), sums)


@jax.custom_vjp
def _sum(point: _Point, scatter: Scatter, tiles: Tiles, lines: Lines | None) -> jax.Array:
    return _accumulate(point, scatter, tiles, lines, gradient=False)[0]


_sum.defvjp(
    partial(_accumulate, gradient=True),
    lambda slopes, weight: (jax.tree.map(lambda a: a * weight, slopes), None, None, None),
)
