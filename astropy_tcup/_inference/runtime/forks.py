"""Notice a process that was forked after JAX started, where JAX would deadlock.

This is imported with the package, so that it sees every later fork. It imports no JAX.
"""

import os
import sys
from pathlib import Path

from .jax_internals import has_started

_owner: int | None = None  # the process that started JAX's threads


def note_start() -> None:
    """Record that this process has started JAX."""
    global _owner
    _owner = _owner or os.getpid()


def refuse_if_forked() -> None:
    """Raise if JAX's threads were left behind in a parent process."""
    if _owner not in (None, os.getpid()):
        raise RuntimeError(
            "This process was forked from one that had already used JAX, to run a fit or "
            "to build a prior, and JAX would deadlock in it. Start workers with the "
            "'spawn' or 'forkserver' method: multiprocessing.get_context('spawn')."
        )


def _before_fork() -> None:
    if has_started():
        note_start()


def _forked_before_import() -> bool:
    """Whether this is a forked worker in which JAX has started, yet has no threads."""
    processes = sys.modules.get("multiprocessing")
    if not (processes and has_started() and processes.parent_process()):
        return False
    if processes.get_start_method(allow_none=True) != "fork":
        return False
    try:
        names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    except OSError:
        return False
    return bool(names) and not any("XLA" in name for name in names)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
    if _forked_before_import():
        _owner = os.getppid()
