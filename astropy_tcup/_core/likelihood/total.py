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
from ..relation.traced import TracedCurve
from ..scatter import Scatter
from .tiles import Tiles

__all__ = ["log_likelihood"]


_Curve = TracedCurve | Lines | None


class _Point(NamedTuple):
    """What the gradient is taken by."""

    terms: AnyArray | None  # of the relation, unless it is evaluated outside
    shape: Any  # of the scatter
    population: Mixture | None


def log_likelihood(
    tiles: Tiles,
    population: Mixture | None,
    terms: jax.Array,
    curve: _Curve,
    scatter: Scatter,
    values: Values,
) -> jax.Array:
    """``terms`` are as in `Variables`. A curve may be given as its line for each tile.

    A population given here is one that is being sampled.
    """
    shape = scatter.prepare(values, jnp)
    point = _Point(None if isinstance(curve, Lines) else terms, shape, population)
    return _sum(point, scatter, tiles, curve)


def _tile(
    scatter: Scatter, tiles: Tiles, curve: _Curve, index: jax.Array, point: _Point
) -> jax.Array:
    """Log of weight x likelihood, for one component of each object."""

    def pick(array: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(array, index, -2, allow_negative_indices=False)

    components = Components(*map(pick, tiles.components))
    if isinstance(curve, Lines):
        line = Lines(*map(pick, curve))
    else:
        assert point.terms is not None
        line = (
            curve.lines(point.terms, components) if curve else Lines(point.terms[:, None])
        )
    if point.population is not None:
        components = condition(components, point.population, jnp)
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
    point: _Point, scatter: Scatter, tiles: Tiles, curve: _Curve, gradient: bool
) -> tuple[jax.Array, Any]:
    ones = jnp.ones(tiles.counted.shape[1])
    copies = jax.tree.map(lambda a: jnp.asarray(a)[..., None] * ones, point)
    no_slopes = jax.tree.map(jnp.zeros_like, copies) if gradient else None

    def add_tile(index: jax.Array, running: Any) -> Any:
        peak, total, slopes = running
        if gradient:
            term, pull_back = jax.vjp(partial(_tile, scatter, tiles, curve, index), copies)
        else:
            term = _tile(scatter, tiles, curve, index, copies)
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
def _sum(point: _Point, scatter: Scatter, tiles: Tiles, curve: _Curve) -> jax.Array:
    return _accumulate(point, scatter, tiles, curve, gradient=False)[0]


_sum.defvjp(
    partial(_accumulate, gradient=True),
    lambda slopes, weight: (jax.tree.map(lambda a: a * weight, slopes), None, None, None),
)
