"""Every use of a private or global part of NumPyro."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpyro

__all__ = ["isolated"]

_PYTHON_LOOPS = "_DISABLE_CONTROL_FLOW_PRIM"


@contextmanager
def isolated() -> Iterator[None]:
    """Hide the caller's effect handlers and debugging switches while we trace.

    All threads share them, so hold the lock on tracing.
    """
    switches = vars(numpyro.util)
    python_loops = switches.get(_PYTHON_LOOPS)
    try:
        if python_loops:
            switches[_PYTHON_LOOPS] = False
        with numpyro.handlers.block():
            yield
    finally:
        if python_loops:
            switches[_PYTHON_LOOPS] = python_loops
