"""Indexing and matrix products, written as plain loops.

The sampler is compiled into a single function, which cannot call a library. XLA would use
one for a matrix product, and for the gradient of an indexing operation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import AnyArray, Array, namespace, padded_length

_AT_ONCE = 8  # columns in each turn of the loop


def element(array: jax.Array, index: AnyArray, axis: int = 0) -> jax.Array:
    """``array[index]`` along an axis, which it keeps with a length of 1."""
    return lax.dynamic_index_in_dim(array, index, axis, allow_negative_indices=False)


def gather(values: AnyArray, index: AnyArray) -> AnyArray:
    """``values[index]``."""
    return values[index] if namespace(values) is np else _gather(values, index)


def by_object(matrix: AnyArray, rows: list[AnyArray], index: AnyArray) -> AnyArray:
    """``matrix @ rows[:, index]``."""
    return sum(matrix[:, j, None] * gather(row, index) for j, row in enumerate(rows))


@jax.custom_vjp
def _gather(values: jax.Array, index: jax.Array) -> jax.Array:
    return values.at[index].get(mode="promise_in_bounds")


def _scatter(saved: tuple[jax.Array, ...], terms: jax.Array) -> tuple[jax.Array, None]:
    values, index = saved

    def add(row: jax.Array, totals: jax.Array) -> jax.Array:
        place = element(index, row)[0]
        total = element(totals, place) + element(terms, row)
        return lax.dynamic_update_index_in_dim(
            totals, total, place, 0, allow_negative_indices=False
        )

    return lax.fori_loop(0, len(index), add, jnp.zeros_like(values)), None


_gather.defvjp(lambda *arguments: (_gather(*arguments), arguments), _scatter)


class Product(NamedTuple):
    """A large matrix, padded with zeros. Calling it multiplies a vector.

    XLA does not vectorise a sum along a row. So the product is a sum of scaled columns, and
    its gradient a sum of scaled rows.
    """

    columns: AnyArray
    rows: AnyArray
    n_columns: AnyArray
    n_rows: AnyArray

    @classmethod
    def of(cls, matrix: Array) -> "Product":
        rows = np.pad(matrix, [(0, padded_length(n) - n) for n in matrix.shape])
        columns, rows = map(np.ascontiguousarray, (rows.T, rows))
        return cls(columns, rows, np.int64(matrix.shape[1]), np.int64(len(matrix)))

    def __call__(self, vector: AnyArray) -> jax.Array:
        return _product(jnp.pad(vector, (0, len(self.columns) - len(vector))), self)


def _combine(weights: jax.Array, lines: jax.Array, count: jax.Array) -> jax.Array:
    def add(step: jax.Array, total: jax.Array) -> jax.Array:
        own, block = (
            lax.dynamic_slice_in_dim(
                a, step * _AT_ONCE, _AT_ONCE, allow_negative_indices=False
            )
            for a in (weights, lines)
        )
        return total + sum(own[index] * block[index] for index in range(_AT_ONCE))

    steps = lax.div(count + (_AT_ONCE - 1), np.int64(_AT_ONCE))
    return lax.fori_loop(0, steps, add, jnp.zeros(lines.shape[1]))


@jax.custom_vjp
def _product(vector: jax.Array, product: Product) -> jax.Array:
    return _combine(vector, product.columns, product.n_columns)


_product.defvjp(
    lambda vector, product: (_product(vector, product), product),
    lambda product, pull: (_combine(pull, product.rows, product.n_rows), None),
)
