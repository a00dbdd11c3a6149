"""NumPyro's NUTS, in whitened coordinates, with chains on threads.

Chains start at a mode with its curvature as the metric, so a short warm-up is enough.
They advance in brief batches, between which Python can draw a progress bar or stop.
"""

import time
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.data import Array
from .._model.measurement.components import IMPOSSIBLE
from .._model.model import Regression
from .._model.products import padded
from .convergence import Chains, Diagnose
from .frames import Frame
from .modes import Mode
from .options import SamplerOptions
from .runtime.compilation import Compiled, on_device
from .runtime.numpyro_internals import nuts_transition
from .runtime.splitmix import wrap_key
from .runtime.threads import Workers

__all__ = ["Nuts"]

_WARMUP = 150
_ACCEPTANCE, _ACCEPTANCE_WITH_OFFSETS = 0.88, 0.8
_DEPTH = 10
# Steps this long mean a near-normal posterior. Three of them already give a fresh
# draw, and NUTS would spend four more to find that it had turned.
_LONG_STEP, _SHALLOW_DEPTH = 0.7, 2
# A background's idle coordinates shorten the step, as do shared offsets, but they are not
# the ones to be measured.
_CROWDED_LONG_STEP = 0.5
_FEW_OFFSETS = (
    64  # beyond this many, a shallow tree has twice the steps, of half the length
)
_RETRIES = 4
_STUBBORN = 0.003  # a share of divergent iterations that smaller steps will not cure
_BATCH = 256  # the most iterations in one call
_BATCH_SECONDS = 0.1
_STATS = ("lp", "energy", "acceptance_rate", "n_steps", "diverging", "step_size")


def _advance(
    state: tuple[jax.Array, ...],
    frame: tuple[jax.Array, jax.Array, jax.Array | None],
    noise: tuple[jax.Array, ...],
    plan: jax.Array,
    regression: Regression,
) -> Any:
    """Chains ``plan[0]`` iterations, with shallow trees if ``plan[1]``.

    An iteration whose gain is not zero also tunes the step size.
    """
    centre, matrix, scales = frame
    momenta, keys, gains = noise

    def potential(white: jax.Array) -> jax.Array:
        moved = (matrix * white[: len(matrix)]).sum(-1)
        if scales is not None:
            moved = jnp.concatenate([moved, scales * white[len(matrix) :]])
        return -regression.log_posterior(centre + moved, jnp)

    aim = _ACCEPTANCE if scales is None else _ACCEPTANCE_WITH_OFFSETS
    depths = _SHALLOW_DEPTH + (len(centre) - len(matrix) > _FEW_OFFSETS), _DEPTH
    transition = nuts_transition(potential, state[:3], depths, wrap_key(keys[0]))

    def iterate(index: jax.Array, carry: Any) -> Any:
        (*point, step), records = carry
        point, stats = transition(
            point, momenta[index], step, wrap_key(keys[index]), plan[1]
        )
        record = jnp.hstack([point[0], -point[1], *stats, step])
        step = step * jnp.exp(gains[index] * (stats.acceptance_rate - aim))
        records = jax.lax.dynamic_update_index_in_dim(records, record, index, 0)
        return (*point, step), records

    records = jnp.zeros((_BATCH, len(centre) + len(_STATS)))
    return jax.lax.fori_loop(0, plan[0], iterate, (state, records))


@dataclass
class _Chain:
    rng: np.random.Generator
    position: Array
    frame: Frame
    step: float = 0.5
    batch: int = 2


class Nuts:
    """A sampler for one fit. Making it starts the compilation."""

    def __init__(
        self, regression: Regression, options: SamplerOptions, workers: Workers
    ) -> None:
        latent, self._own, self._workers = regression.latent, regression.size, workers
        self._size = self._own + (latent.count if latent else 0)
        self._room = self._own + (latent.room if latent else 0)  # in compiled code
        self._shallow = False
        self._long_step = (
            _CROWDED_LONG_STEP if regression.background or latent else _LONG_STEP
        )
        if self._room - self._own > _FEW_OFFSETS:
            self._long_step /= 2
        self._pace = 0.0  # leapfrog steps in a recent iteration
        self._still = tuple(
            np.zeros_like(a) for a in self._noise(np.random.default_rng(0), np.zeros(0))
        )
        regression = on_device(regression)
        arguments = *self._standstill(np.zeros(self._size)), regression
        self._advance = Compiled(_advance, *arguments, cache=options.cache).bound(
            regression
        )

    def _standstill(self, position: Array) -> tuple[Any, ...]:
        """Arguments for one step of length zero, from a state too bad to keep."""
        zeros = np.zeros(self._room)
        state = (zeros, np.float64(-IMPOSSIBLE), zeros, np.float64(0))
        frame = Frame(np.eye(self._own), np.ones(self._size - self._own))
        return state, self._compiled_frame(position, frame), self._still, np.array([1, 0])

    def _compiled_frame(self, position: Array, frame: Frame) -> tuple[Any, ...]:
        more = self._room - self._own
        scales = padded(frame.scales, more) if more else None
        return padded(position, self._room), frame.matrix, scales

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """Log densities and their gradients, at no cost of a second compilation."""
        states = [self._advance(*self._standstill(p))[0] for p in positions]
        slopes = np.array([s[2][: positions.shape[1]] for s in states])
        return -np.array([s[1] for s in states]), -slopes

    def sample(
        self,
        modes: list[Mode],
        rngs: list[np.random.Generator],
        draws: int,
        diagnose: Diagnose,
        warmup: int | None,
        retry: bool,
        patience: float = np.inf,
    ) -> Chains | None:
        """Sample; if that falls short, try again with smaller steps or thinning.

        Given a ``patience``, it goes on for longer, but gives up with None sooner than take
        so many steps for each draw, or if smaller steps do not help.
        """
        chains = []
        for index, rng in enumerate(rngs):
            centre, matrix, _ = modes[index % len(modes)]
            own, more = np.split(rng.uniform(-1, 1, self._size), [self._own])
            start = np.append(centre + matrix @ own, more)
            centre, frame = padded(centre, self._size), Frame(matrix, np.ones(len(more)))
            level, peak = self.gradient(np.stack([start, centre]))[0]
            sensible = level > peak - 20 * self._size
            chains.append(_Chain(rng, start if sensible else centre, frame))
        warmup = _WARMUP if warmup is None else warmup
        self._workers.plan(len(chains) * (warmup + draws))
        # Chains that start in different modes keep separate metrics.
        teams = [chains] if len(modes) == 1 else [[chain] for chain in chains]

        positions = self._tune(chains, teams, warmup - warmup // 3)
        _learn_frames(teams, positions[:, warmup // 6 :])
        self._tune(chains, teams, warmup // 3)

        thinning = 1
        limited = bool(np.isfinite(patience))
        retries = retry * (_RETRIES + 2 * limited)
        for retries_left in range(retries, -1, -1):
            if self._pace * thinning > patience:
                return None
            records = self._run(chains, np.zeros(draws * thinning))
            records = records.reshape(len(chains), draws, thinning, -1)
            positions = records[:, :, -1, : self._size]
            stats = dict(
                zip(
                    _STATS, np.moveaxis(records[:, :, -1, self._size :], -1, 0), strict=True
                )
            )
            stats["diverging"] = records[..., -2].any(axis=-1)
            stats["n_steps"] = stats["n_steps"].astype(int)
            diagnostics = diagnose(positions, 1)
            diverged = stats["diverging"].any()
            mixed = diagnostics.on_target(len(chains) * draws)
            apart = len(modes) > 1 and diagnostics.rhat.max() > 1.2
            if (mixed and not diverged) or apart or not retries_left:
                break
            if limited and retries_left < retries and records[..., -2].mean() > _STUBBORN:
                return None
            thinning *= 1 if mixed or self._shallow else 2
            self._shallow = False
            self._pace *= 2 if diverged else 1
            for chain in chains:
                chain.step *= 0.5 if diverged else 1.0
            self._workers.plan(len(chains) * draws * thinning)
        return Chains(positions, stats, diagnostics, thinning)

    def _tune(self, chains: list[_Chain], teams: list[list[_Chain]], length: int) -> Array:
        """Robbins-Monro tuning of the step size, averaged over each team."""
        records = self._run(chains, 3 / (np.arange(length) + 5) ** 0.75)
        if length:
            steps = np.log(records[:, length // 2 :, -1]).reshape(len(teams), -1)
            for team, step in zip(teams, np.exp(steps.mean(axis=1)), strict=True):
                for chain in team:
                    chain.step = step
            self._shallow = min(chain.step for chain in chains) > self._long_step
        return records[..., : self._size]

    def _run(self, chains: list[_Chain], gains: Array) -> Array:
        """Records (chains, iterations, D + stats), one iteration for each gain."""
        records = np.stack(self._workers.map(lambda c: self._walk(c, gains), chains))
        if len(gains):
            self._pace = records[..., self._size + _STATS.index("n_steps")].mean()
        return records

    def _walk(self, chain: _Chain, gains: Array) -> Array:
        (level,), (slope,) = self.gradient(chain.position[None])
        slope = padded(chain.frame.whiten(slope), self._room)
        state = (np.zeros(self._room), -level, -slope, np.float64(chain.step))
        frame = self._compiled_frame(chain.position, chain.frame)
        # All the noise is drawn first, so the draws do not depend on the batching.
        noise = self._noise(chain.rng, gains)
        records = np.zeros((len(gains), self._size + len(_STATS)))
        done, padding = 0, slice(self._size, self._room)
        while done < len(gains):
            count = min(chain.batch, len(gains) - done)
            began = time.perf_counter()
            window = tuple(part[done : done + _BATCH] for part in noise)
            state, batch = self._advance(
                state, frame, window, np.array([count, self._shallow])
            )
            pace = count / (time.perf_counter() - began + 1e-9)
            chain.batch = int(np.clip(pace * _BATCH_SECONDS, 1, _BATCH))
            records[done : done + count] = np.delete(batch[:count], padding, axis=1)
            done += count
            self._workers.report(count)
        white = records[:, : self._size]
        white[:] = chain.position + chain.frame.steps(white)
        if done:
            chain.position = white[done - 1].copy()
        return records

    def _noise(self, rng: np.random.Generator, gains: Array) -> tuple[Array, ...]:
        """Momenta, keys and gains, with a spare batch so that windows are all alike."""
        length = len(gains) + _BATCH
        return (
            padded(rng.standard_normal((length, self._size)), self._room),
            rng.integers(2**32, size=(length, 2), dtype=np.uint32),
            np.pad(gains, (0, _BATCH)),
        )


def _learn_frames(teams: list[list[_Chain]], positions: Array) -> None:
    """Blend each team's metric with the covariance of its warm-up draws."""
    if positions.shape[1] < 10:
        return
    centred = positions - positions.mean(axis=1, keepdims=True)
    by_team = centred.reshape(len(teams), -1, positions.shape[-1])
    for team, draws in zip(teams, by_team, strict=True):
        frame = team[0].frame.learned(draws)
        for chain in team:
            chain.frame = frame
