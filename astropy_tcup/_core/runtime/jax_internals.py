"""Every use of a private or experimental name of JAX. Importing this imports no JAX."""

import sys

__all__ = ["has_started"]


def has_started() -> bool:
    """Whether JAX has started its threads. False if it cannot say."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "backends_are_initialized", bool)())
