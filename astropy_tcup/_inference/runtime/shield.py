"""Shelter from the global settings of NumPy, SciPy and JAX.

Each is overridden for the present thread alone, and put back afterwards. Every public
call, and every thread that works for one, runs inside `shielded`.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from scipy import special

from .forks import note_start, refuse_if_forked

# JAX's defaults, apart from the precision. Not every version has them all.
_JAX_SETTINGS = {
    "enable_x64": True,
    "disable_jit": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "transfer_guard": "allow",
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "enable_checks": False,
    "no_tracing": False,
    "no_execution": False,
    "default_matmul_precision": None,
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "legacy_prng_key": "allow",
}
_this_thread = threading.local()


@contextmanager
def shielded() -> Iterator[None]:
    """Default settings and double precision. This neither imports nor starts JAX."""
    with ExitStack() as stack:
        stack.enter_context(np.errstate(all="warn", under="ignore"))
        stack.enter_context(special.errstate(all="ignore"))
        known = vars(sys.modules["jax"]) if "jax" in sys.modules else {}
        for name in _JAX_SETTINGS.keys() & known.keys():
            stack.enter_context(known[name](_JAX_SETTINGS[name]))
        yield


@contextmanager
def float64() -> Iterator[None]:
    """As `shielded`, for code that runs JAX. It runs on the CPU."""
    import jax

    refuse_if_forked()
    if getattr(_this_thread, "inside", False):  # a sampler asks at every step
        yield
        return
    note_start()
    with shielded(), jax.default_device(jax.devices("cpu")[0]):
        _this_thread.inside = True
        try:
            yield
        finally:
            _this_thread.inside = False
