"""Small array tools that the whole model shares.

Some arithmetic is needed both inside a sampler, on JAX's arrays, and before or after it, on
NumPy's. It is written once, and asks `namespace` which library to use.
"""

from itertools import pairwise
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
#: An array of NumPy's or of JAX's.
AnyArray: TypeAlias = Any

#: The log of zero. It is finite so that gradients are too.
IMPOSSIBLE = -1e300
#: Guards against a division by zero, and is still a number when it is squared.
TINY = 1e-150
#: A scaled value beyond this is taken as undefined.
HUGE = 1e100
LOG_ROOT_2PI = np.log(2 * np.pi) / 2


def namespace(*arrays: AnyArray) -> ModuleType:
    """``jax.numpy`` if any of the arrays is JAX's, and otherwise NumPy."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic | float | int):
            return array.__array_namespace__()
    return np


def log_normal(residual: AnyArray, variance: AnyArray) -> AnyArray:
    """The log density of a normal distribution with a mean of zero."""
    log_variance = namespace(variance).log(variance)
    return -(residual**2 / variance + log_variance) / 2 - LOG_ROOT_2PI


def log_sum(terms: AnyArray) -> AnyArray:
    """log(sum(exp(terms))) over the first axis."""
    if len(terms) == 1:
        return terms[0]
    xp, peak = namespace(terms), terms.max(axis=0)
    return peak + xp.log(xp.exp(terms - peak).sum(axis=0))


def choose(log_weight: Array, uniform: Array) -> Array:
    """For each column, a row in proportion to its weight, given a uniform random number."""
    total = np.exp(log_weight - log_weight.max(axis=0))
    for before, row in pairwise(total):  # far quicker than cumsum along this axis
        row += before
    return np.asarray((total < uniform * total[-1]).sum(axis=0))


def membership(index: Array) -> Any:
    """A sparse matrix (G, N) that sums over each group, given each object's group."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(index)), (index, np.arange(len(index)))))


def padded_length(count: int) -> int:
    """A length to pad a vector to, so that one compilation serves many data sets."""
    return 64 if count <= 64 else 256 * -(-count // 256)


def padded(array: Array, length: int | None = None, value: float = 0.0) -> Array:
    """Lengthen the last axis, by default to its `padded_length`."""
    more = (padded_length(array.shape[-1]) if length is None else length) - array.shape[-1]
    if not more:
        return array
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, more)], constant_values=value)


def grid_step(values: Array) -> float:
    """The step of the grid that some distinct, sorted values lie on, if they do."""
    gaps = np.diff(values)
    return float(gaps.sum() / np.round(gaps / gaps.min()).sum())
