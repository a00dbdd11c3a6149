"""A large matrix times a vector, in plain loops.

A single compiled function cannot call a library, and XLA does not vectorise a sum along
a row. So the product is a sum of scaled columns, and its gradient one of scaled rows.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .data import AnyArray, Array

__all__ = ["Product", "padded", "room_for"]

_AT_ONCE = 8


def room_for(count: int) -> int:
    """A length to pad to, so that one compilation serves many data sets."""
    return 64 if count <= 64 else 256 * -(-count // 256)


def padded(array: Array, length: int | None = None, value: float = 0.0) -> Array:
    """Along its last axis, to this length or else to the `room_for` its own."""
    more = (room_for(array.shape[-1]) if length is None else length) - array.shape[-1]
    if not more:
        return array
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, more)], constant_values=value)


class Product(NamedTuple):
    """Both of its vectors are padded."""

    columns: AnyArray
    rows: AnyArray
    n_columns: AnyArray
    n_rows: AnyArray

    @classmethod
    def of(cls, matrix: Array) -> "Product":
        rows = np.pad(matrix, [(0, room_for(n) - n) for n in matrix.shape])
        columns, rows = map(np.ascontiguousarray, (rows.T, rows))
        return cls(columns, rows, np.int64(matrix.shape[1]), np.int64(len(matrix)))

    def __call__(self, vector: AnyArray, xp: ModuleType) -> AnyArray:
        """NumPy can take many vectors, on the last axis."""
        return vector @ self.columns if xp is np else _product(vector, self)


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
