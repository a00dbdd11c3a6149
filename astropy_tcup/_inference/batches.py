"""Sum the likelihood in padded batches, so that one compilation serves many data sets.

JAX compiles a function for each shape of its arrays, and that takes longer than a small
fit. So we sort the objects into batches of one length, store each batch's components as
rows of a padded table, and loop over only those that are in use. Neither the number of
objects nor the number of components is then compiled in, and the padding costs nothing.

JAX cannot differentiate backwards through a loop of unknown length. But an object's
likelihood depends on its own ingredients alone. So each place in a batch gets its own copy
of them, and the loops add up the derivatives along with the values.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._model.arrays import IMPOSSIBLE, TINY, AnyArray, Array, padded
from .._model.likelihood import Ingredients, Measurement, Objects
from .._model.measurement.components import Components, Linearisation
from .._model.measurement.outputs import LEAST_DIFFERENCE, OutputComponents
from .._model.products import element

# Short batches waste little on a small sample, and long ones are quicker for a large one.
_SHORT, _LONG, _LEAST_BATCHES = 40, 160, 16
_NEGLIGIBLE = 1e-12  # with heavy tails, a component of less weight cannot matter


class PaddedMeasurement(NamedTuple):
    """As `Measurement`, with T rows of B objects in place of C components of N objects."""

    components: Components
    densities: OutputComponents | None
    tails: OutputComponents | None
    first_rows: tuple[AnyArray, ...]  # in each of those three tables, for each batch
    line: Linearisation | None = None
    batch: AnyArray = None  # the one in hand

    def sum(self, term: Callable[..., jax.Array], ingredients: Ingredients) -> jax.Array:
        return _sum_components(term, self, ingredients)


class Batches(NamedTuple):
    """It takes the place of `Objects` in the model."""

    objects: Objects  # of padded measurements
    counted: AnyArray  # (batches, B), 0 for the padding
    n_batches: AnyArray  # that are in use

    @property
    def size(self) -> int:
        return int(self.counted.shape[1])

    def with_lines(self, own: Any, passing: Linearisation | None) -> "Batches":
        """For a relation that was evaluated outside JAX, at these tables of components."""
        objects = self.objects._replace(
            measurement=self.objects.measurement._replace(line=own),
            passing=self.objects.passing and self.objects.passing._replace(line=passing),
        )
        return self._replace(objects=objects)

    def apply(self, function: Callable[..., jax.Array], ingredients: Ingredients) -> Any:
        """(B,). A sampler needs only the total, so each is a sum over the batches."""
        return _sum_batches(function, self, ingredients)


def pack(
    objects: Objects, distance: Array, heavy_tailed: bool, least_rows: int
) -> tuple[Batches, Array]:
    """The batches, and the object at each place in them.

    Objects that are a like ``distance`` from the relation need the same quadrature nodes,
    so they share a batch. A table has ``least_rows`` times a power of two, unless that is
    0.
    """
    least, size = np.log(_NEGLIGIBLE if heavy_tailed else TINY**2), objects.size
    tables: Any = filter(None, objects.measurement[:3])
    order = np.lexsort([distance, *((t.log_weight > least).sum(axis=0) for t in tables)])
    length = _SHORT if size <= _SHORT * _LEAST_BATCHES else _LONG
    members = np.pad(order, (0, -size % length), mode="edge").reshape(-1, length)
    capacity = _capacity(len(members), _LEAST_BATCHES)
    places = np.pad(order, (0, capacity * length - size), mode="edge")

    def as_table(own: Any) -> tuple[Any, Array | None]:
        if own is None:
            return None, None
        # An object's heaviest component is always needed, however light it is.
        heaviest = np.maximum(own.log_weight.max(axis=0), IMPOSSIBLE / 2)
        needed = own.log_weight >= np.minimum(least + np.minimum(heaviest, 0), heaviest)
        counts = needed.sum(axis=0)[members].max(axis=1)
        first = np.append(0, counts.cumsum())
        batch = np.arange(len(members)).repeat(counts)
        rank, n_rows = np.arange(first[-1]) - first[batch], _capacity(first[-1], least_rows)
        rows, rank = members[padded(batch, n_rows)], padded(rank, n_rows)
        at = np.argsort(-own.log_weight, axis=0, kind="stable")[rank[:, None], rows], rows
        return own._make(field[..., *at] for field in own), padded(first, capacity + 1)

    def as_padded(measurement: Measurement | None) -> Any:
        if measurement is None:
            return None
        (components, densities, tails), first = zip(
            *map(as_table, measurement[:3]), strict=True
        )
        return PaddedMeasurement(components, densities, tails, first)

    power, weights = (
        None if a is None else a[places] for a in (objects.passing_power, objects.weights)
    )
    packed = Objects(
        as_padded(objects.measurement),
        as_padded(objects.passing),
        power,
        as_padded(objects.all_axes),
        weights=weights,
    )
    counted = padded(np.ones(size), len(places)).reshape(-1, length)
    return Batches(packed, counted, np.int64(len(members))), places


def _capacity(count: int, least: int) -> int:
    return int(least * 2 ** max(0, np.ceil(np.log2(count / least)))) if least else count


def _differentiable(loop: Callable[..., Any]) -> Any:
    """Make a function that JAX can differentiate from a loop that carries derivatives.

    The loop takes the ingredients' arrays, their tree, and which of them vary. It returns
    its values (B,), and their derivatives by each array that varies.
    """

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def total(function: Any, data: Any, ingredients: Ingredients) -> jax.Array:
        return loop(function, data, *jax.tree.flatten(ingredients), [])[0]

    def with_derivatives(function: Any, primals: Any, tangents: Any) -> Any:
        (data, ingredients), changes = primals, jax.tree.leaves(tangents[1])
        varying = [i for i, one in enumerate(changes) if not isinstance(one, SymbolicZero)]
        values, derivatives = loop(function, data, *jax.tree.flatten(ingredients), varying)
        terms = (own * changes[i] for i, own in zip(varying, derivatives, strict=True))
        return values, sum((a.reshape(-1, len(values)).sum(0) for a in terms), 0 * values)

    total.defjvp(with_derivatives, symbolic_zeros=True)
    return total


def _vjp(function: Any, arrays: list[Any], tree: Any, varying: list[int]) -> Any:
    """A function of the ingredients, and its pull-back onto the arrays that vary."""

    def of_varying(*own: jax.Array) -> jax.Array:
        changed = dict(zip(varying, own, strict=True))
        return function(tree.unflatten(changed.get(i, a) for i, a in enumerate(arrays)))

    return jax.vjp(of_varying, *(arrays[index] for index in varying))


@_differentiable
def _sum_components(
    term: Any,
    measurement: PaddedMeasurement,
    arrays: list[Any],
    tree: Any,
    varying: list[int],
) -> Any:
    """A running log-sum-exp over the components of one batch."""

    def rows_of(table: int) -> tuple[jax.Array, jax.Array]:
        first, last = lax.dynamic_slice_in_dim(
            measurement.first_rows[table], measurement.batch, 2
        )
        return first, last - first

    def row_of(table: Any, row: jax.Array) -> Any:
        return jax.tree.map(lambda field: element(field, row, -2), table)

    def add(table: int, index: jax.Array, running: Any) -> Any:
        """Each pair of a component of the inputs and one of the output, in turn."""
        (peak, total, derivatives), row, output = running, first + index, None
        if table:
            row = first + lax.rem(index, count)
            output = row_of(measurement[table], rows_of(table)[0] + lax.div(index, count))

        def evaluate(ingredients: Ingredients) -> jax.Array:
            components, line = row_of((measurement.components, measurement.line), row)
            terms = term(components, ingredients, line, output, table == 2)
            if len(terms) == 1:
                return terms[0]
            most = lax.stop_gradient(terms.max(axis=0))  # over a sampled population
            return most + jnp.log(jnp.exp(terms - most).sum(axis=0))

        value, pull_back = _vjp(evaluate, arrays, tree, varying)
        smaller = jnp.exp(-jnp.abs(value - peak))
        old, new = jnp.where(value > peak, smaller, 1), jnp.where(value > peak, 1, smaller)
        new = new if output is None else new * output.sign[0]
        derivatives = [
            a * old + b for a, b in zip(derivatives, pull_back(new), strict=True)
        ]
        return jnp.maximum(value, peak), total * old + new, derivatives

    first, count = rows_of(0)
    zeros = jnp.zeros(measurement.components.log_weight.shape[-1])
    running = (
        zeros + IMPOSSIBLE,
        zeros,
        [jnp.zeros_like(arrays[index]) for index in varying],
    )
    for table in [table for table in (1, 2) if measurement[table] is not None] or [0]:
        pairs = count * rows_of(table)[1] if table else count
        running = lax.fori_loop(0, pairs, partial(add, table), running)
    peak, total, derivatives = running
    inverse = 1 / total
    if measurement.tails is not None:  # their differences may have cancelled
        inverse = jnp.where(total > LEAST_DIFFERENCE, inverse, 0)
        total = jnp.maximum(total, LEAST_DIFFERENCE)
    return peak + jnp.log(total), [own * inverse for own in derivatives]


@_differentiable
def _sum_batches(
    function: Any, batches: Batches, arrays: list[Any], tree: Any, varying: list[int]
) -> Any:
    zeros = jnp.zeros(length := batches.size)
    shared = [array.shape[-1] == 1 for array in arrays]
    arrays = [a + zeros if i in varying and shared[i] else a for i, a in enumerate(arrays)]

    def add(batch: jax.Array, sums: Any) -> Any:
        place: Any = {"axis": -1, "allow_negative_indices": False}

        def own(array: jax.Array) -> jax.Array:
            return lax.dynamic_slice_in_dim(array, batch * length, length, **place)

        def accumulate(index: int, total: jax.Array, term: jax.Array) -> jax.Array:
            if shared[index]:
                return total + term
            return lax.dynamic_update_slice_in_dim(total, term, batch * length, **place)

        objects = Objects._make(
            field._replace(batch=batch)
            if isinstance(field, PaddedMeasurement)
            else jax.tree.map(own, field)
            for field in batches.objects
        )
        in_batch = [a if same else own(a) for a, same in zip(arrays, shared, strict=True)]
        values, pull_back = _vjp(partial(function, objects), in_batch, tree, varying)
        counted = element(batches.counted, batch)[0]
        derivatives = map(accumulate, varying, sums[1], pull_back(counted))
        return sums[0] + counted * values, list(derivatives)

    empty = [jnp.zeros_like(arrays[index]) for index in varying]
    return lax.fori_loop(0, batches.n_batches, add, (zeros, empty))
