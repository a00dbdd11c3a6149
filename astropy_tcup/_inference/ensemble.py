"""emcee (Foreman-Mackey et al. 2013), which needs no gradient.

The walkers of one ensemble are not independent chains. So we run several ensembles, and
each chain of the result is one of them, stored step by step. R-hat then has its usual
meaning.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from .._extras import require
from .._model.arrays import IMPOSSIBLE, Array, padded
from .hamiltonian_move import HamiltonianMove, leapfrog, on_leading
from .runtime.compilation import Compiled, on_device
from .runtime.threads import Workers
from .sampler import MIN_ESS, Chains, Density, Diagnose, Mode, SamplerOptions

_AT_ONCE = 12  # positions in one call of the compiled code: half of the smallest ensemble
_RETRIES = 3  # each of which doubles the time

_NUDGE = 1e-3  # for finite differences


class Emcee:
    """See `Sampler`."""

    name = "emcee"

    def __init__(self, density: Density, options: SamplerOptions, workers: Workers) -> None:
        self._density, self._options, self._workers = density, options, workers
        positions, copy = np.zeros((_AT_ONCE, density.padded_size)), on_device(density)
        arguments = positions, density.outside(positions), copy
        self._log_densities = Compiled(_log_densities, *arguments).bound(copy)
        if density.size > density.n_dense:
            plan = positions[:, density.n_dense :], np.float64(0), np.int64(0)
            self._leapfrog = Compiled(leapfrog, *plan, *arguments).bound(copy)

    def _in_batches(self, rows: Array, width: int) -> Array:
        rows = rows[np.minimum(np.arange(len(rows) + -len(rows) % _AT_ONCE), len(rows) - 1)]
        return padded(rows, width).reshape(-1, _AT_ONCE, width)

    def log_densities(self, positions: Array) -> Array:
        batches = self._in_batches(positions, self._density.padded_size)
        results = [self._log_densities(own, self._density.outside(own)) for own in batches]
        return _finite(np.concatenate(results)[: len(positions)])

    def leapfrog(self, positions: Array, momenta: Array, step: float, count: int) -> Any:
        """See `Leapfrog`."""
        density, plan = self._density, (np.float64(step), np.int64(count))
        batches = self._in_batches(positions, density.padded_size)
        pairs = zip(
            batches,
            self._in_batches(momenta, batches.shape[2] - density.n_dense),
            strict=True,
        )
        results = (self._leapfrog(b, *plan, a, density.outside(a)) for a, b in pairs)
        moved, log_density, final = (
            np.concatenate(own)[: len(positions)] for own in zip(*results, strict=True)
        )
        return (
            moved[:, : momenta.shape[1]],
            _finite(log_density),
            final[:, : momenta.shape[1]],
        )

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """By central differences."""
        size = positions.shape[1]
        nudges = _NUDGE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        probes = self.log_densities((positions[:, None] + nudges).reshape(-1, size))
        here, *sides = np.split(probes.reshape(len(positions), -1), [1, 1 + size], axis=1)
        # At the edge of a curve's domain, one side has to do.
        ahead, behind = np.where(finite := np.isfinite(sides), sides, here)
        with np.errstate(invalid="ignore"):
            return here[:, 0], (ahead - behind) / (finite.sum(axis=0) * _NUDGE)

    def sample(
        self, modes: list[Mode], rngs: list[np.random.Generator], diagnose: Diagnose
    ) -> Chains:
        """If the ensembles mix slowly, it carries on with more thinning."""
        options, workers, size = self._options, self._workers, self._density.n_dense
        walkers = 2 * _AT_ONCE * -(-size // 8)  # at least three for each dimension
        # Differential evolution decorrelates in about 4 steps for each dimension.
        warmup = 25 * size if options.warmup is None else options.warmup
        thinning, steps = 2 * size, -(-options.draws // walkers)
        ensembles = [
            _Ensemble(
                self, modes[i % len(modes)], (walkers, self._density.size), rng, workers
            )
            for i, rng in enumerate(rngs)
        ]
        workers.plan(len(rngs) * warmup)
        workers.map(lambda ensemble: ensemble.warm_up(warmup), ensembles)

        kept = np.zeros((len(rngs), 0, walkers, self._density.size + 1))
        for retries_left in range(_RETRIES * options.retry, -1, -1):
            workers.plan(len(rngs) * (steps - kept.shape[1]) * thinning)
            task = partial(_Ensemble.run, steps=steps - kept.shape[1], thinning=thinning)
            kept = np.concatenate([kept, workers.map(task, ensembles)], axis=1)
            flat = kept.reshape(len(rngs), steps * walkers, -1)[:, : options.draws]
            convergence = diagnose(flat[..., :-1], walkers)
            hopeless = convergence.worst_ess * 2**retries_left < MIN_ESS
            if (
                convergence.on_target(len(rngs) * options.draws)
                or hopeless
                or convergence.futile
                or not retries_left
            ):
                break
            thinning, kept = 2 * thinning, kept[:, steps % 2 + 1 :: 2]
        return Chains(flat[..., :-1], {"lp": flat[..., -1]}, convergence, thinning)


class _Ensemble:
    """One emcee sampler, in the whitened coordinates of its mode."""

    def __init__(
        self,
        sampler: Emcee,
        mode: Mode,
        shape: tuple[int, int],
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        emcee = require("emcee", "emcee", "This fit")
        self._mode, self._rng, self._workers, self._hamiltonian = mode, rng, workers, None

        def log_density(white: Array) -> Array:
            return sampler.log_densities(self._unwhiten(white))

        moves = [(emcee.moves.DEMove(), 4), (emcee.moves.StretchMove(), 1)]
        if shape[1] > (n_dense := len(mode.centre)):
            self._hamiltonian = HamiltonianMove(
                lambda white, *rest: sampler.leapfrog(self._unwhiten(white), *rest), n_dense
            )
            moves = [(on_leading(move, n_dense), share) for move, share in moves]
            moves.append((self._hamiltonian, 1))
        self._sampler = emcee.EnsembleSampler(
            *shape, log_density, moves=moves, vectorize=True
        )
        white, peak = rng.standard_normal(shape), log_density(np.zeros((1, shape[1])))
        for _ in range(20):
            if not (lost := (own := log_density(white)) < peak - 10 * shape[1]).any():
                break
            # The mode may be at the edge of a curve's domain, with no room on this side.
            white[lost] /= np.where(np.isfinite(own[lost]), 2, -2)[:, None]
        seed = np.random.RandomState(rng.integers(2**32)).get_state()
        self._state = emcee.State(white, log_density(white), random_state=seed)

    def _unwhiten(self, white: Array) -> Array:
        centre, root, _ = self._mode
        return np.hstack(
            [centre + white[:, : len(centre)] @ root.T, white[:, len(centre) :]]
        )

    def _step(self, count: int) -> None:
        for state in self._sampler.sample(
            self._state, iterations=count, store=False, skip_initial_state_check=True
        ):
            self._state = state
            self._workers.report(1)

    def warm_up(self, steps: int) -> None:
        self._step(steps // 2)
        # A walker that is stranded far below the rest cannot be reached by their moves.
        white, log_density = self._state.coords, self._state.log_prob
        lost = log_density < np.median(log_density) - 10 - 2 * white.shape[1]
        donors = self._rng.choice(np.flatnonzero(~lost), lost.sum())
        white[lost], log_density[lost] = white[donors], log_density[donors]
        self._step(steps - steps // 2)
        if self._hamiltonian is not None:
            self._hamiltonian.tuning = False

    def run(self, steps: int, thinning: int) -> Array:
        """Positions, each followed by its log density: (steps, walkers, size + 1)."""
        kept = []
        for _ in range(steps):
            self._step(thinning)
            positions = self._unwhiten(self._state.coords)
            kept.append(np.column_stack([positions, self._state.log_prob]))
        return np.array(kept)


def _finite(log_densities: Array) -> Array:
    return np.where(np.abs(log_densities) < -IMPOSSIBLE / 2, log_densities, -np.inf)


def _log_densities(positions: jax.Array, outside: Any, density: Density) -> jax.Array:
    return jax.lax.map(lambda own: density(*own), (positions, outside))
