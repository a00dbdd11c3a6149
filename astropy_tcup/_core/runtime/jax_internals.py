"""Every use of a private or experimental name of JAX. Importing this imports no JAX.

A fit works without any of them.
"""

import sys
from importlib import import_module
from typing import Any

__all__ = ["as_one_function", "define_generator", "has_started"]


def _find(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


def has_started() -> bool:
    """Whether JAX has started its threads. False if it cannot say."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "backends_are_initialized", bool)())


def as_one_function(result: Any) -> Any:
    """Mark the traced result of a jitted call, so that XLA compiles the call as a whole.

    XLA would otherwise dispatch each small operation separately, which costs more than
    the arithmetic.
    """
    mark = _find("jax.experimental.xla_metadata", "set_xla_metadata")
    try:
        return mark(result, xla_cpu_small_call="true", inlineable="false")
    except TypeError:  # it is gone, or takes other arguments
        return result


def define_generator(**definition: Any) -> Any:
    """An ``impl`` for JAX's random keys, or None if JAX no longer takes one."""
    try:
        return _find("jax.extend.random", "define_prng_impl")(**definition)
    except TypeError:
        return None
