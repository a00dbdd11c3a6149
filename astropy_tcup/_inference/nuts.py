"""NumPyro's No-U-Turn Sampler (Hoffman & Gelman 2014), with its chains on threads.

Chains start at a mode, with its curvature as the mass matrix, so a short warm-up is enough.
They advance in brief bursts, between which Python can draw a progress bar or stop.
"""

import time
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.arrays import IMPOSSIBLE, Array, padded
from .mass_matrix import MassMatrix
from .runtime.compilation import Compiled, on_device
from .runtime.numpyro_internals import nuts_transition
from .runtime.splitmix import wrap_key
from .runtime.threads import Workers
from .sampler import Chains, Density, Diagnose, Mode, SamplerOptions

_WARMUP = 150  # steps. Stan takes 1,000, but it starts with no mode or mass matrix.

# The acceptance rate that the step size is tuned for. The first is above Stan's 0.8, to
# avoid divergences where a width nears zero. With many coordinates that would cost too
# much.
_ACCEPTANCE, _ACCEPTANCE_IF_MANY = 0.88, 0.8
# Of a tree. Stan allows 10, but in whitened coordinates only a posterior that the data
# hardly fix needs so many steps. The chains run again only if all of their runs would then
# stay within as many steps as one run of the deepest trees.
_DEPTH = 8
# A step this long, in sigmas, means that the posterior is near normal. A tree of depth 2
# then gives a fresh draw, and NUTS would spend four more steps just to find that it had
# turned.
_LONG_STEP, _SHALLOW_DEPTH = 0.7, 2
# Steps are shorter in more dimensions. Beyond the first count, a step of half a sigma is
# long. Beyond the second, a quarter is, and a shallow tree is one deeper.
_SEVERAL, _MANY = 6, 64
_RETRIES = 4  # each of which may double the time

_BURST, _BURST_SECONDS = 256, 0.1  # the most iterations in one call, and its intended time
_STATS = ("lp", "energy", "acceptance_rate", "n_steps", "diverging", "step_size")


def _advance(
    state: tuple[jax.Array, ...],
    whitening: tuple[jax.Array, jax.Array, jax.Array | None],
    noise: tuple[jax.Array, ...],
    plan: jax.Array,
    density: Density,
) -> Any:
    """Run ``plan[0]`` iterations, with shallow trees if ``plan[1]``.

    An iteration whose gain is not zero also tunes the step size.
    """
    centre, dense, diagonal = whitening
    momenta, keys, gains = noise

    def potential(white: jax.Array) -> jax.Array:
        moved = (dense * white[: len(dense)]).sum(-1)
        if diagonal is not None:
            moved = jnp.concatenate([moved, diagonal * white[len(dense) :]])
        return -density(centre + moved)

    aim = _ACCEPTANCE if diagonal is None else _ACCEPTANCE_IF_MANY
    depths = _SHALLOW_DEPTH + (len(centre) - len(dense) > _MANY), _DEPTH
    transition = nuts_transition(potential, state[:3], depths, wrap_key(keys[0]))

    def iterate(index: jax.Array, carry: Any) -> Any:
        (*point, step), records = carry
        point, stats = transition(
            point, momenta[index], step, wrap_key(keys[index]), plan[1]
        )
        record = jnp.hstack([point[0], -point[1], *stats, step])
        step = step * jnp.exp(gains[index] * (stats.acceptance_rate - aim))
        return (*point, step), jax.lax.dynamic_update_index_in_dim(
            records, record, index, 0
        )

    records = jnp.zeros((_BURST, len(centre) + len(_STATS)))
    return jax.lax.fori_loop(0, plan[0], iterate, (state, records))


@dataclass
class _Chain:
    rng: np.random.Generator
    position: Array
    mass: MassMatrix
    step: float = 0.5
    burst: int = 2


class Nuts:
    """See `Sampler`."""

    name = "nuts"

    def __init__(self, density: Density, options: SamplerOptions, workers: Workers) -> None:
        self._options, self._workers = options, workers
        self._dense = density.n_dense
        self._size = density.size
        self._padded = density.padded_size
        self._shallow = False
        self._long_step = _LONG_STEP if self._size <= _SEVERAL else 0.5
        self._long_step /= 1 + (self._padded - self._dense > _MANY)
        self._no_noise = jax.tree.map(
            np.zeros_like, self._noise(np.random.default_rng(0), [])
        )
        density = on_device(density)
        compiled = Compiled(_advance, *self._standstill(np.zeros(self._size)), density)
        self._advance = compiled.bound(density)

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """It takes a step of no length, which saves a second compilation."""
        states = [self._advance(*self._standstill(position))[0] for position in positions]
        slopes = np.array([state[2][: positions.shape[1]] for state in states])
        return -np.array([state[1] for state in states]), -slopes

    def _standstill(self, position: Array) -> tuple[Any, ...]:
        """The arguments for that step, which is from a state too improbable to keep."""
        zeros = np.zeros(self._padded)
        state = (zeros, np.float64(-IMPOSSIBLE), zeros, np.float64(0))
        unit = MassMatrix(np.eye(self._dense), np.ones(self._size - self._dense))
        return state, self._whitening(position, unit), self._no_noise, np.array([1, 0])

    def _whitening(self, position: Array, mass: MassMatrix) -> tuple[Any, ...]:
        more = self._padded - self._dense
        diagonal = padded(mass.diagonal, more) if more else None
        return padded(position, self._padded), mass.dense, diagonal

    def sample(
        self, modes: list[Mode], rngs: list[np.random.Generator], diagnose: Diagnose
    ) -> Chains:
        """If the chains diverge or mix slowly, it tries smaller steps or more thinning."""
        chains = [self._start(modes[i % len(modes)], rng) for i, rng in enumerate(rngs)]
        draws, thinning, spent = self._options.draws, 1, 0.0
        self._warm_up(chains, together=len(modes) == 1)
        for retries_left in range(_RETRIES * self._options.retry, -1, -1):
            self._workers.plan(len(chains) * draws * thinning)
            records = self._run(chains, np.zeros(draws * thinning))
            records = records.reshape(len(chains), draws, thinning, -1)
            positions, columns = np.split(records[:, :, -1], [self._size], axis=-1)
            stats = dict(zip(_STATS, np.moveaxis(columns, -1, 0), strict=True))
            unthinned = records[..., self._size + _STATS.index("diverging")]
            stats["diverging"] = unthinned.any(axis=-1)
            stats["n_steps"] = stats["n_steps"].astype(int)
            convergence = diagnose(positions, 1)
            diverged = stats["diverging"].any()
            mixed = convergence.on_target(len(chains) * draws)
            # No amount of sampling would bring together chains that are in separate modes.
            apart = len(modes) > 1 and convergence.rhat.max() > 1.2
            cost = thinning * records[..., self._size + _STATS.index("n_steps")].mean()
            spent += cost
            futile = apart or convergence.futile or spent + 2 * cost > 2**_DEPTH
            if (mixed and not diverged) or futile or not retries_left:
                break
            thinning *= 1 if mixed or self._shallow else 2
            self._shallow = False
            for chain in chains:
                chain.step *= 0.5 if diverged else 1.0
        return Chains(positions, stats, convergence, thinning)

    def _start(self, mode: Mode, rng: np.random.Generator) -> _Chain:
        """Within a sigma of the mode, or at the mode if that is far too improbable."""
        mass = MassMatrix(mode.root, np.ones(self._size - self._dense))
        centre = padded(mode.centre, self._size)
        start = centre + mass.unwhiten(rng.uniform(-1, 1, (1, self._size)))[0]
        log_density, peak = self.gradient(np.stack([start, centre]))[0]
        return _Chain(rng, start if log_density > peak - 20 * self._size else centre, mass)

    def _warm_up(self, chains: list[_Chain], together: bool) -> None:
        """Tune the step size, adapt the mass matrix, and tune the step size again.

        Chains that started in one mode pool what they learn.
        """
        length = _WARMUP if self._options.warmup is None else self._options.warmup
        teams = [chains] if together else [[chain] for chain in chains]
        self._workers.plan(len(chains) * length)
        positions = self._tune(chains, teams, length - length // 3)[:, length // 6 :]
        if positions.shape[1] >= 10:
            centred = positions - positions.mean(axis=1, keepdims=True)
            for team, draws in zip(
                teams, centred.reshape(len(teams), -1, self._size), strict=True
            ):
                mass = team[0].mass.adapted(draws)
                for chain in team:
                    chain.mass = mass
        self._tune(chains, teams, length // 3)

    def _tune(self, chains: list[_Chain], teams: list[list[_Chain]], length: int) -> Array:
        """Tune the step size by the method of Robbins & Monro, and return the positions."""
        records = self._run(chains, 3 / (np.arange(length) + 5) ** 0.75)
        if length:
            steps = np.log(records[:, length // 2 :, -1]).reshape(len(teams), -1)
            for team, step in zip(teams, np.exp(steps.mean(axis=1)), strict=True):
                for chain in team:
                    chain.step = step
            self._shallow = min(chain.step for chain in chains) > self._long_step
        return records[..., : self._size]

    def _run(self, chains: list[_Chain], gains: Array) -> Array:
        """Records (chains, iterations, size + stats), with one iteration for each gain."""
        return np.stack(self._workers.map(lambda chain: self._walk(chain, gains), chains))

    def _walk(self, chain: _Chain, gains: Array) -> Array:
        (log_density,), (slope,) = self.gradient(chain.position[None])
        slope = padded(chain.mass.whiten_gradient(slope), self._padded)
        state = (np.zeros(self._padded), -log_density, -slope, np.float64(chain.step))
        whitening = self._whitening(chain.position, chain.mass)
        # All the noise is drawn first, so the draws do not depend on the bursts' lengths.
        noise = self._noise(chain.rng, gains)
        records = np.zeros((len(gains), self._size + len(_STATS)))
        done, padding = 0, slice(self._size, self._padded)
        while done < len(gains):
            count, began = min(chain.burst, len(gains) - done), time.perf_counter()
            window = tuple(part[done : done + _BURST] for part in noise)
            state, new = self._advance(
                state, whitening, window, np.array([count, self._shallow])
            )
            seconds = time.perf_counter() - began or _BURST_SECONDS
            chain.burst = int(np.clip(count * _BURST_SECONDS / seconds, 1, _BURST))
            records[done : done + count] = np.delete(new[:count], padding, axis=1)
            done += count
            self._workers.report(count)
        positions = records[:, : self._size]
        positions[:] = chain.position + chain.mass.unwhiten(positions)
        if done:
            chain.position = positions[-1].copy()
        return records

    def _noise(self, rng: np.random.Generator, gains: Any) -> tuple[Array, ...]:
        """Momenta, keys and gains, with a spare burst so that every window is full."""
        length = len(gains) + _BURST
        return (
            padded(rng.standard_normal((length, self._size)), self._padded),
            rng.integers(2**32, size=(length, 2), dtype=np.uint32),
            np.pad(gains, (0, _BURST)),
        )
