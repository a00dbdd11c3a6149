"""Compile and run JAX functions in float64, leaving JAX's global settings alone."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from ..._model.trees import register_trees
from .cache_folder import cache_folder
from .jax_internals import as_one_function, from_bytes, to_bytes
from .numpyro_internals import isolated
from .shield import float64
from .store import Store, program_name
from .threads import in_thread

_CACHE_SIZE = 128
_cache: OrderedDict[Hashable, Future[Any]] = OrderedDict()
# NumPyro's stack of handlers is shared by all threads, so only one may trace.
_tracing = threading.RLock()

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Library kernels cannot be called from inside a single compiled function.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # These shorten the compilation, and the code is no slower.
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


def on_device(arrays: Any) -> Any:
    """Copy a tree of arrays to JAX once, so that later calls need not."""
    register_trees()
    with float64():
        return jax.device_put(jax.tree.map(np.asarray, arrays))


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """The shapes of what a function returns. It is traced once for each kind of call."""
    register_trees()
    leaves, tree = jax.tree.flatten(args)
    return _shapes_of(function, tree, _types(leaves))


def _types(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple((np.shape(a), np.dtype(getattr(a, "dtype", type(a)))) for a in leaves)


@lru_cache(_CACHE_SIZE)
def _shapes_of(function: Callable[..., Any], tree: Any, types: tuple[Any, ...]) -> Any:
    with float64(), _tracing, isolated():
        return jax.eval_shape(
            function, *tree.unflatten(jax.ShapeDtypeStruct(*t) for t in types)
        )


class _Stored(Future[Any]):
    """A program that was read from disk."""


class Compiled:
    """``function(*args)``, compiled in the background for these shapes.

    What the arguments have `compiled_in` is part of their tree, and so of the key. The
    program is kept in memory, and on disk for later processes. Only one with ``loops``
    gains from being made a single function.
    """

    def __init__(
        self, function: Callable[..., Any], *args: Any, loops: bool = True
    ) -> None:
        register_trees()
        leaves, tree = jax.tree.flatten(args)
        key = (function, tree, _types(leaves))
        self._key, self._recipe = key, (function, tree, loops)
        with float64(), _tracing:
            if key not in _cache:
                _cache[key] = _start(leaves, *self._recipe)
                if len(_cache) > _CACHE_SIZE:
                    _cache.popitem(last=False)
            _cache.move_to_end(key)
            self._executable = _cache[key]

    def __call__(self, *args: Any) -> Any:
        return self.bound()(*args)

    def bound(self, *last: Any) -> Callable[..., Any]:
        """With its last arguments given, which then need no flattening at each call."""
        constant = jax.tree.leaves(last)

        def call(*args: Any) -> Any:
            with float64():
                return self._run([*jax.tree.leaves(args), *constant])

        return call

    def _run(self, leaves: list[Any]) -> Any:
        executable = self._executable
        try:
            return jax.tree.map(np.asarray, executable.result()(*leaves)[0])
        except jax.errors.JaxRuntimeError:
            if not isinstance(executable, _Stored):
                raise
        # A program can load and yet fail, as one that came from JAX's own cache does.
        with _tracing:
            if self._executable is executable:  # another chain may have come first
                self._executable = _start(leaves, *self._recipe, use_stored=False)
                _cache[self._key] = self._executable
        return self._run(leaves)


def _start(
    leaves: list[Any],
    function: Callable[..., Any],
    tree: Any,
    loops: bool,
    use_stored: bool = True,
) -> Future[Any]:
    """The program takes the leaves alone, so that it can be stored without our classes."""
    types = [(shape, str(dtype)) for shape, dtype in _types(leaves)]
    cache = cache_folder()
    name = cache and program_name(function, tree, types)
    store = Store(cache, name) if cache and name else None
    program = store.read() if store and use_stored else None
    if program and (executable := from_bytes(program, jax.devices("cpu")[0])):
        loaded = _Stored()
        loaded.set_result(executable)
        return loaded

    def flat(*leaves: Any) -> Any:
        # XLA aborts the process if a single function turns out not to need one of its
        # arguments. So there is a second result, which needs them all.
        firsts = (jax.numpy.ravel(leaf)[0].astype(float) for leaf in leaves if leaf.size)
        return function(*tree.unflatten(leaves)), sum(firsts)

    def whole(*leaves: Any) -> Any:
        return as_one_function(jax.jit(flat)(*leaves))

    def finish(lowered: Any) -> Any:
        with float64():
            try:
                executable = lowered.compile(compiler_options=_OPTIONS)
            except jax.errors.JaxRuntimeError:
                # The tuning is particular to some versions of XLA and to some
                # operations. Without it the same code runs, more slowly.
                with _tracing, isolated():
                    plain = jax.jit(flat).lower(*leaves)
                executable = plain.compile()
            if store and (program := to_bytes(executable)):
                store.write(program)
            return executable

    with isolated():
        lowered = jax.jit(whole if loops else flat).lower(*leaves)
    return in_thread(partial(finish, lowered))
