"""emcee's moves for a position that ends in the coordinates of shared offsets.

There may be far more of those than walkers. But their gradient is known without the
curve's, so they move by Hamiltonian steps, and emcee's own moves have only the rest.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.data import Array

__all__ = ["Leap", "OffsetMove", "on_leading"]

#: Positions and momenta (M, ...), a step and a number of steps, to the offsets' new
#: coordinates, the new log densities and the new momenta.
Leap = Callable[[Array, Array, float, int], tuple[Array, Array, Array]]

_ACCEPTANCE = 0.8
_LENGTH, _MOST_STEPS = 1.5, 30  # of a trajectory: about a quarter of a turn


def on_leading(move: Any, size: int) -> Any:
    """One of emcee's red-blue moves, changed to act on the first coordinates alone."""
    propose, set_up = move.get_proposal, move.setup

    def get_proposal(own: Array, others: list[Array], random: Any) -> tuple[Array, Array]:
        moved, factors = propose(own[:, :size], [a[:, :size] for a in others], random)
        return np.hstack([moved, own[:, size:]]), factors

    move.get_proposal, move.live_dangerously = get_proposal, True
    move.setup = lambda coordinates: set_up(coordinates[:, :size])
    return move


class OffsetMove:
    """Hamiltonian Monte Carlo (Neal 2011) on all but the first ``size`` coordinates."""

    def __init__(self, leap: Leap, size: int) -> None:
        self._leap, self._size = leap, size
        self._step, self._tries = 0.5, 0
        self.tuning = True

    def propose(self, model: Any, state: Any) -> tuple[Any, Array]:
        """As for any of emcee's moves."""
        random, tail = model.random, state.coords[:, self._size :]
        momenta, step = (
            random.normal(size=tail.shape),
            self._step * random.uniform(0.7, 1.2),
        )
        count = int(np.clip(np.round(_LENGTH / self._step), 2, _MOST_STEPS))
        moved, levels, final = self._leap(state.coords, momenta, step, count)
        with np.errstate(all="ignore"):
            gain = levels - state.log_prob + (momenta**2 - final**2).sum(axis=1) / 2
        accepted = gain > -random.exponential(size=len(gain))
        tail[accepted], state.log_prob[accepted] = moved[accepted], levels[accepted]
        if self.tuning:
            self._tries += 1
            change = 2 * (accepted.mean() - _ACCEPTANCE) / np.sqrt(self._tries)
            self._step = min(self._step * np.exp(change), 0.75)
        return state, accepted
