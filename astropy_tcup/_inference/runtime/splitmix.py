"""SplitMix64 (Steele, Lea & Flood 2014) as a JAX random number generator.

NUTS needs a few coin flips for each leapfrog step. JAX's default generator would take
as long to compile as the rest of NUTS. Each iteration gets a fresh key, and its
momentum, from NumPy's generator.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .jax_internals import define_generator

_U = np.uint64


def _stream(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    state = (key[0].astype(_U) << _U(32)) | key[1].astype(_U)
    steps = np.arange(1, math.prod(shape) + 1, dtype=_U) * _U(0x9E3779B97F4A7C15)
    bits = state + steps.reshape(shape)
    bits = (bits ^ (bits >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> _U(27))) * _U(0x94D049BB133111EB)
    return bits ^ (bits >> _U(31))


def _split(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    bits = _stream(key, shape)
    return jnp.stack([bits >> _U(32), bits], axis=-1).astype(np.uint32)


@cache
def _generator() -> Any:
    return define_generator(
        key_shape=(2,),
        seed=lambda seed: _split(jnp.array([0, seed], np.uint32), ()),
        split=_split,
        random_bits=lambda key, width, shape: _stream(key, shape).astype(f"uint{width}"),
        fold_in=lambda key, data: _split(key ^ jnp.asarray(data, np.uint32), ()),
        name="splitmix64",
        tag="splitmix64",
    )


def wrap_key(words: jax.Array) -> Any:
    """A key from two 32-bit words, for JAX's default generator if it takes no other."""
    return jax.random.wrap_key_data(words, impl=_generator() or "threefry2x32")
