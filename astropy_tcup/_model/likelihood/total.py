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

from ..background.cloud import Cloud
from ..data import AnyArray
from ..measurement.components import IMPOSSIBLE, Components, Lines, log_sum, offsets
from ..measurement.kernel import LEAST_DIFFERENCE, Kernel
from ..part import Values
from ..population.depths import Depths, deepen
from ..population.gaussians import Mixture, condition
from ..relation.traced import TracedCurve
from ..scatter import Form, Scatter
from ..shared import OFFSETS
from .tiles import Rows, Tiles

__all__ = ["log_likelihood"]


_Curve = TracedCurve | Lines | None


class _Point(NamedTuple):
    """What the gradient is taken by."""

    terms: AnyArray | None  # of the relation, unless it is evaluated outside
    shape: Any  # of the scatter
    population: Mixture | None
    stretch: AnyArray | None  # of a scatter that varies
    cloud: Cloud | None
    log_depth: AnyArray | None
    offsets: AnyArray | None  # all that are shared, or in a copy each object's own


_Parts = tuple[Scatter, Form, Depths | None]


def log_likelihood(
    tiles: Tiles,
    population: Mixture | None,
    terms: jax.Array,
    curve: _Curve,
    scatter: Scatter,
    form: Form,
    cloud: Cloud | None,
    depths: Depths | None,
    values: Values,
) -> jax.Array:
    """``terms`` are as in `Variables`. A curve may be given as its line for each tile.

    A population given here is one that is being sampled.
    """
    point = _Point(
        None if isinstance(curve, Lines) else terms,
        scatter.prepare(values, jnp),
        population,
        form.prepare(values, jnp),
        cloud,
        None if depths is None else depths.prepare(values),
        values.get(OFFSETS),
    )
    return _sum(point, (scatter, form, depths), tiles, curve)


def _pick(index: jax.Array, array: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, -2, allow_negative_indices=False)


def _tile(
    parts: _Parts,
    tiles: Tiles,
    curve: _Curve,
    index: jax.Array,
    row: Kernel | None,
    censored: bool,
    point: _Point,
) -> jax.Array:
    """Log of weight x likelihood, for one component and one row of each object."""
    (scatter, form, depths), pick = parts, partial(_pick, index)
    components = Components(*map(pick, tiles.components))
    if isinstance(curve, Lines):
        line = Lines(*map(pick, curve))
    else:
        assert point.terms is not None
        line = (
            curve.lines(point.terms, components) if curve else Lines(point.terms[:, None])
        )
    if point.population is not None and len(components.cov) > 1:
        components = condition(components, point.population, jnp)
    if depths is not None and tiles.limit_edges is not None:
        edges = pick(tiles.limit_edges)[:, 0]
        components = deepen(components, depths, point.log_depth, edges, jnp)
    log_weight, residual, variance = offsets(components, line, jnp)
    if point.offsets is not None:
        residual = residual - point.offsets
    if row is not None:
        log_weight, residual = log_weight + row.log_weight, residual + row.shift
        variance = jnp.maximum(variance + row.variance, 0.0)
    if censored:
        residual = residual * (pick(jnp.asarray(tiles.limit)) if row is None else row.side)

    if form.varies:
        assert tiles.measured is not None
        exact = pick(tiles.measured.values[:-1])
        log_stretch = form.log_stretch(point.stretch, components, exact, jnp)
        shrink = jnp.exp(-log_stretch)
        residual, variance = residual * shrink, variance * shrink**2
        log_weight = log_weight - (0.0 if censored else log_stretch)
    terms = log_weight + scatter.log_likelihood(
        point.shape, residual, variance, censored, jnp
    )
    if len(terms) == 1:
        return terms[0]
    peak = lax.stop_gradient(terms.max(axis=0))
    return peak + jnp.log(jnp.exp(terms - peak).sum(axis=0))


def _with_background(
    tiles: Tiles, index: jax.Array, member: jax.Array, point: _Point
) -> jax.Array:
    """Each object's log likelihood, from what it would be as a member."""
    assert tiles.measured is not None
    assert point.cloud is not None
    assert point.population is not None
    measured = Components(*map(partial(_pick, index), tiles.measured))
    if len(tiles.components.cov) == 1:  # otherwise the tiles hold the inputs' density
        member += log_sum(condition(measured, point.population, jnp).log_weight, jnp)
    limit = None if tiles.limit is None else _pick(index, tiles.limit)
    other = point.cloud.log_likelihood(measured, limit, jnp)
    return jnp.logaddexp(member + jnp.log1p(-point.cloud.fraction), other)


def _gather(offsets: jax.Array, index: jax.Array) -> jax.Array:
    return offsets.at[index].get(mode="promise_in_bounds")


def _scatter(totals: jax.Array, index: jax.Array, terms: jax.Array) -> jax.Array:
    """As ``totals.at[index].add(terms)``, which cannot be part of a single function."""
    at = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def add(lane: jax.Array, totals: jax.Array) -> jax.Array:
        place = at(index, lane)
        total = at(totals, place) + at(terms, lane)
        return lax.dynamic_update_index_in_dim(
            totals, total, place, 0, allow_negative_indices=False
        )

    return lax.fori_loop(0, len(index), add, totals)


def _block(
    copies: _Point,
    parts: _Parts,
    tiles: Tiles,
    curve: _Curve,
    block: jax.Array,
    gradient: bool,
) -> tuple[jax.Array, jax.Array, Any]:
    """Each object's likelihood as exp(peak) x total, and that total's gradient."""

    def add_term(index: jax.Array, row: Kernel | None, censored: bool, running: Any) -> Any:
        peak, total, slopes = running
        term_at = partial(_tile, parts, tiles, curve, index, row, censored)
        term, pull_back = jax.vjp(term_at, copies) if gradient else (term_at(copies), None)
        # A running log-sum-exp over the components.
        smaller = jnp.exp(-jnp.abs(term - peak))
        old, new = jnp.where(term > peak, smaller, 1), jnp.where(term > peak, 1, smaller)
        if row is not None:
            new = new * row.sign[0]
        if pull_back is not None:
            slopes = jax.tree.map(lambda a, b: a * old + b, slopes, pull_back(new)[0])
        return jnp.maximum(term, peak), total * old + new, slopes

    def add_rows(rows: Rows, censored: bool, running: Any) -> Any:
        """Every tile of the block, with every row."""
        top, bottom = lax.dynamic_slice_in_dim(rows.edges, block, 2)

        def add_pair(pair: jax.Array, running: Any) -> Any:
            row = Kernel(
                *map(partial(_pick, top + lax.rem(pair, bottom - top)), rows.kernel)
            )
            return add_term(first + lax.div(pair, bottom - top), row, censored, running)

        return lax.fori_loop(0, (last - first) * (bottom - top), add_pair, running)

    def add_tile(index: jax.Array, running: Any) -> Any:
        return add_term(index, None, tiles.limit is not None, running)

    first, last = lax.dynamic_slice_in_dim(tiles.edges, block, 2)
    ones = jnp.ones(tiles.counted.shape[1])
    no_slopes = jax.tree.map(jnp.zeros_like, copies) if gradient else None
    running = (IMPOSSIBLE * ones, 0 * ones, no_slopes)
    if tiles.densities is None and tiles.tails is None:
        running = lax.fori_loop(first, last, add_tile, running)
    for rows, censored in ((tiles.densities, False), (tiles.tails, True)):
        if rows is not None:
            running = add_rows(rows, censored, running)
    peak, total, slopes = running
    if tiles.tails is not None:
        slopes = jax.tree.map(lambda a: a * (total > LEAST_DIFFERENCE), slopes)
        total = jnp.maximum(total, LEAST_DIFFERENCE)
    return peak, total, slopes


def _accumulate(
    point: _Point, parts: _Parts, tiles: Tiles, curve: _Curve, gradient: bool
) -> tuple[jax.Array, Any]:
    ones, shared = jnp.ones(tiles.counted.shape[1]), point.offsets
    copies = jax.tree.map(
        lambda a: jnp.asarray(a)[..., None] * ones, point._replace(offsets=None)
    )

    def add_block(block: jax.Array, sums: Any) -> Any:
        (levels, gradients, pulls), own = sums, copies
        if shared is not None:
            index = _pick(block, jnp.asarray(tiles.offset_index))[0]
            own = copies._replace(offsets=_gather(shared, index))
        peak, total, slopes = _block(own, parts, tiles, curve, block, gradient)
        counted = lax.dynamic_index_in_dim(tiles.counted, block, keepdims=False)
        level, weight = peak + jnp.log(total), counted
        if point.cloud is not None:
            first = lax.dynamic_index_in_dim(tiles.edges, block, keepdims=False)
            level, pull_back = jax.vjp(
                partial(_with_background, tiles, first), level, copies
            )
            if gradient:
                weight, direct = pull_back(counted)
                gradients = jax.tree.map(jnp.add, gradients, direct)
        share = weight / total
        if pulls is not None:
            pulls = _scatter(pulls, index, slopes.offsets * share)
            slopes = slopes._replace(offsets=None)
        gradients = jax.tree.map(lambda a, b: a + b * share, gradients, slopes)
        return levels + counted * level, gradients, pulls

    empty = jax.tree.map(jnp.zeros_like, (copies, shared)) if gradient else (None, None)
    *sums, pulls = lax.fori_loop(0, tiles.n_blocks, add_block, (0 * ones, *empty))
    level, slopes = jax.tree.map(lambda a: a.sum(axis=-1), sums)
    return level, slopes and slopes._replace(offsets=pulls)


@jax.custom_vjp
def _sum(point: _Point, parts: _Parts, tiles: Tiles, curve: _Curve) -> jax.Array:
    return _accumulate(point, parts, tiles, curve, gradient=False)[0]


_sum.defvjp(
    partial(_accumulate, gradient=True),
    lambda slopes, weight: (jax.tree.map(lambda a: a * weight, slopes), None, None, None),
)
