"""A Hamiltonian move for emcee (Neal 2011), for a density with many trailing coordinates.

There may be far more of those than there are walkers. But their gradient is known even if
that of the leading ones is not. So they move by leapfrog steps, and emcee's own moves have
only the leading ones.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.arrays import Array
from .sampler import Density

#: From positions, momenta, a step and a number of steps, to the new trailing coordinates,
#: the new log densities and the new momenta.
Leapfrog = Callable[[Array, Array, float, int], tuple[Array, Array, Array]]

_ACCEPTANCE = 0.8  # as in Stan

_LENGTH, _MOST_STEPS = np.pi / 2, 30  # a quarter of a turn gives a fresh draw from a normal


def leapfrog(
    momenta: jax.Array,
    step: jax.Array,
    count: jax.Array,
    positions: jax.Array,
    outside: Any,
    density: Density,
) -> Any:
    """The compiled part of a `Leapfrog`."""

    def trajectory(walker: Any) -> Any:
        momentum, position, own_outside = walker
        leading, trailing = jnp.split(position, [density.n_dense])

        def log_density(trailing: jax.Array) -> jax.Array:
            return density(jnp.concatenate([leading, trailing]), own_outside)

        def advance(index: jax.Array, carry: Any) -> Any:
            trailing = carry[0] + step * (index > 0) * carry[2]
            height, slope = jax.value_and_grad(log_density)(trailing)
            kick = jnp.where((index > 0) & (index < count), step, step / 2)
            return trailing, height, carry[2] + kick * slope

        return jax.lax.fori_loop(0, count + 1, advance, (trailing, jnp.zeros(()), momentum))

    return jax.lax.map(trajectory, (momenta, positions, outside))


def on_leading(move: Any, size: int) -> Any:
    """One of emcee's red-blue moves, changed to act on the first coordinates alone."""
    propose, set_up = move.get_proposal, move.setup

    def get_proposal(own: Array, others: list[Array], random: Any) -> tuple[Array, Array]:
        moved, factors = propose(own[:, :size], [a[:, :size] for a in others], random)
        return np.hstack([moved, own[:, size:]]), factors

    move.get_proposal, move.live_dangerously = get_proposal, True
    move.setup = lambda coordinates: set_up(coordinates[:, :size])
    return move


class HamiltonianMove:
    """It moves all but the first ``size`` coordinates."""

    def __init__(self, leap: Leapfrog, size: int) -> None:
        self._leap, self._size = leap, size
        self._step, self._tries = 0.5, 0
        self.tuning = True

    def propose(self, model: Any, state: Any) -> tuple[Any, Array]:
        """As for any of emcee's moves."""
        random, trailing = model.random, state.coords[:, self._size :]
        momenta = random.normal(size=trailing.shape)
        step = self._step * (1 + random.uniform(-1, 1) / 4)  # so that no orbit repeats
        count = int(np.clip(np.round(_LENGTH / self._step), 2, _MOST_STEPS))
        moved, log_density, final = self._leap(state.coords, momenta, step, count)
        with np.errstate(all="ignore"):
            gain = log_density - state.log_prob + (momenta**2 - final**2).sum(axis=1) / 2
        accepted = gain > -random.exponential(size=len(gain))
        trailing[accepted] = moved[accepted]
        state.log_prob[accepted] = log_density[accepted]
        if self.tuning:
            self._tries += 1
            change = 2 * (accepted.mean() - _ACCEPTANCE) / np.sqrt(self._tries)
            self._step = min(self._step * np.exp(change), _LENGTH / 2)
        return state, accepted
