"""Compile and run JAX functions in float64, leaving JAX's global settings alone."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .jax_internals import as_one_function
from .numpyro_internals import isolated
from .shield import float64
from .trees import register_trees

__all__ = ["Compiled", "on_device"]

_CACHE_SIZE = 48
_cache: OrderedDict[Hashable, Future[Any]] = OrderedDict()
# NumPyro's stack of handlers is shared by all threads, so only one may trace.
_tracing = threading.RLock()

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Library kernels cannot be called from inside a single compiled function.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # These save a fifth of the compilation, and the code is no slower.
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "small-while-loop-hoisting,tree_reduction_rewriter",
}


def on_device(arrays: Any) -> Any:
    """Copy a tree of arrays to JAX once, so that later calls need not."""
    register_trees()
    with float64():
        return jax.device_put(jax.tree.map(np.asarray, arrays))


class Compiled:
    """``function(*args)``, compiled in the background for these shapes.

    What the arguments have `compiled_in` is part of their tree, and so of the key.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        leaves, tree = jax.tree.flatten(args)
        key = (function, tree, tuple(np.shape(leaf) for leaf in leaves))
        with float64(), _tracing:
            if key not in _cache:
                with isolated():
                    _cache[key] = _start(function, args)
                if len(_cache) > _CACHE_SIZE:
                    _cache.popitem(last=False)
            _cache.move_to_end(key)
            self._executable = _cache[key]

    def __call__(self, *args: Any) -> Any:
        with float64():
            return jax.tree.map(np.asarray, self._executable.result()(*args))


def _start(function: Callable[..., Any], args: tuple[Any, ...]) -> Future[Any]:
    def whole(*args: Any) -> Any:
        return as_one_function(jax.jit(function)(*args))

    def finish(lowered: Any) -> Any:
        with float64():
            try:
                return lowered.compile(compiler_options=_OPTIONS)
            except jax.errors.JaxRuntimeError:
                # The tuning is particular to some versions of XLA and to some
                # operations. Without it the same code runs, more slowly.
                with _tracing, isolated():
                    plain = jax.jit(function).lower(*args)
                return plain.compile()

    pool = ThreadPoolExecutor(1)
    future = pool.submit(finish, jax.jit(whole).lower(*args))
    pool.shutdown(wait=False)
    return future
