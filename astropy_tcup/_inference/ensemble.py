"""emcee, run as several independent ensembles so that R-hat has a meaning."""

from functools import partial

import numpy as np

from .._extras import require
from .._model.data import Array
from .convergence import Chains, Diagnose
from .density import Density
from .modes import Mode
from .offset_moves import OffsetMove, on_leading
from .runtime.threads import Workers
from .samples import MIN_ESS

__all__ = ["sample_ensembles"]

_RETRIES = 3


def sample_ensembles(
    density: Density,
    modes: list[Mode],
    rngs: list[np.random.Generator],
    draws: int,
    diagnose: Diagnose,
    warmup: int | None,
    retry: bool,
    workers: Workers,
) -> Chains:
    """Sample; if that falls short, carry on with more thinning.

    Each chain of the result is one ensemble, stored step by step.
    """
    size = len(modes[0].centre)
    walkers = 24 * -(-size // 8)  # at least three for each dimension
    # Differential evolution decorrelates in about 4 D steps.
    warmup = 25 * size if warmup is None else warmup
    thinning, steps = 2 * size, -(-draws // walkers)
    ensembles = [
        _Ensemble(density, modes[index % len(modes)], walkers, rng, workers)
        for index, rng in enumerate(rngs)
    ]
    workers.plan(len(rngs) * (warmup + steps * thinning))
    workers.map(lambda ensemble: ensemble.warm_up(warmup), ensembles)

    length = size + density.n_offsets + 1
    kept = np.zeros((len(rngs), 0, walkers, length))
    for retries_left in range(_RETRIES * retry, -1, -1):
        task = partial(_Ensemble.run, steps=steps - kept.shape[1], thinning=thinning)
        kept = np.concatenate([kept, workers.map(task, ensembles)], axis=1)
        flat = kept.reshape(len(rngs), -1, length)[:, :draws]
        positions, levels = flat[..., :-1], flat[..., -1]
        diagnostics = diagnose(positions, walkers)
        hopeless = diagnostics.worst_ess * 2**retries_left < MIN_ESS
        if diagnostics.on_target(len(rngs) * draws) or hopeless or not retries_left:
            break
        thinning, kept = 2 * thinning, kept[:, steps % 2 + 1 :: 2]
        workers.plan(len(rngs) * (steps - kept.shape[1]) * thinning)
    return Chains(positions, {"lp": levels}, diagnostics, thinning)


class _Ensemble:
    """One emcee sampler, in the whitened coordinates of its mode."""

    def __init__(
        self,
        density: Density,
        mode: Mode,
        walkers: int,
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        emcee = require("emcee", "emcee", "This fit")
        self._mode, self._rng, self._workers = mode, rng, workers
        self._log_density = lambda white: density(self._restore(white))
        own, self._offsets = len(mode.centre), None
        size = own + density.n_offsets
        moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
        if density.n_offsets:
            self._offsets = OffsetMove(
                lambda a, *b: density.leap(self._restore(a), *b), own
            )
            moves = [(on_leading(move, own), share) for move, share in moves]
            moves.append((self._offsets, 0.25))
        self._sampler = emcee.EnsembleSampler(
            walkers, size, self._log_density, moves=moves, vectorize=True
        )
        white = rng.standard_normal((walkers, size))
        peak = self._log_density(np.zeros((1, size)))
        for _ in range(20):
            level = self._log_density(white)
            if not (lost := level < peak - 10 * size).any():
                break
            # The mode may be at the edge of a curve's domain, with no room on this side.
            white[lost] /= np.where(np.isfinite(level[lost]), 2, -2)[:, None]
        seed = np.random.RandomState(rng.integers(2**32)).get_state()
        self._state = emcee.State(white, self._log_density(white), random_state=seed)

    def _restore(self, white: Array) -> Array:
        centre, frame, _ = self._mode
        return np.hstack(
            [centre + white[:, : len(centre)] @ frame.T, white[:, len(centre) :]]
        )

    def _step(self, count: int) -> None:
        for state in self._sampler.sample(
            self._state, iterations=count, store=False, skip_initial_state_check=True
        ):
            self._state = state
            self._workers.report(1)

    def warm_up(self, steps: int) -> None:
        self._step(steps // 2)
        # A walker stranded far below the rest cannot be reached by their moves.
        white, level = self._state.coords, self._state.log_prob
        lost = level < np.median(level) - 10 - 2 * white.shape[1]
        donors = self._rng.choice(np.flatnonzero(~lost), lost.sum())
        white[lost], level[lost] = white[donors], level[donors]
        self._step(steps - steps // 2)
        if self._offsets is not None:
            self._offsets.tuning = False

    def run(self, steps: int, thinning: int) -> Array:
        """Positions, each followed by its log density: (steps, walkers, D + 1)."""
        kept = []
        for _ in range(steps):
            self._step(thinning)
            white, level = self._state.coords, self._state.log_prob
            kept.append(np.column_stack([self._restore(white), level]))
        return np.array(kept)
