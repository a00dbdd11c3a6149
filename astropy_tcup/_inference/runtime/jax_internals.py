"""Every use of a private or experimental name of JAX. Importing this imports no JAX.

A fit works without any of them.
"""

import pickle
import sys
from importlib import import_module
from typing import Any

_SERIALISING = "jax.experimental.serialize_executable"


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


def to_bytes(executable: Any) -> bytes | None:
    """A compiled function of plain arrays, or None if JAX cannot give it."""
    try:
        return pickle.dumps(_find(_SERIALISING, "serialize")(executable))
    except Exception:  # it is gone, or does not take this program
        return None


def from_bytes(program: bytes, device: Any) -> Any:
    """The inverse of `to_bytes`, or None. It runs code, so the bytes must be trusted."""
    try:
        load = _find(_SERIALISING, "deserialize_and_load")
        return load(*pickle.loads(program), device.client, [device])
    except Exception:
        return None


def define_generator(**definition: Any) -> Any:
    """An ``impl`` for JAX's random keys, or None if JAX no longer takes one."""
    try:
        return _find("jax.extend.random", "define_prng_impl")(**definition)
    except TypeError:
        return None
