"""Every use of a private or global part of NumPyro."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpyro

_PYTHON_LOOPS = "_DISABLE_CONTROL_FLOW_PRIM"


class _Stats(NamedTuple):
    energy: Any
    acceptance_rate: Any
    n_steps: Any
    diverging: Any


def nuts_transition(
    potential: Callable[[Any], Any], point: Sequence[Any], depths: tuple[int, int], key: Any
) -> Callable[..., tuple[Any, _Stats]]:
    """One iteration of NUTS with a unit metric, without NumPyro's adaptation or its driver.

    A point is a position, its potential and that potential's gradient. The result takes
    a point, a momentum, a step size, a key, and 1 for the first of the greatest depths
    or 0 for the second.
    """
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    initialise, advance = hmc(potential, algo="NUTS")
    blank = initialise(
        ParamInfo(*point),
        # NumPyro takes the first depth while its counter is below num_warmup.
        num_warmup=1,
        max_tree_depth=depths,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        rng_key=key,
    )

    def transition(
        point: Sequence[Any], momentum: Any, step: Any, key: Any, shallow: Any
    ) -> tuple[Any, _Stats]:
        new = advance(
            blank._replace(
                i=1 - shallow,
                z=point[0],
                potential_energy=point[1],
                z_grad=point[2],
                r=momentum,
                rng_key=key,
                adapt_state=blank.adapt_state._replace(step_size=step),
            )
        )
        stats = _Stats(new.energy, new.accept_prob, new.num_steps, new.diverging)
        return (new.z, new.potential_energy, new.z_grad), stats

    return transition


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
