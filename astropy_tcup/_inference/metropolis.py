"""Independence Metropolis-Hastings, for the near-normal posterior of a large sample.

Proposals come from a t distribution at the mode. **This sampler is approximate.** A cubic,
fitted to the log density, decides each acceptance that is not close, and the exact density
decides the rest. The cubic is trusted to within three times its worst error at points that
it was not fitted to. Every exact evaluation tests that margin again, and after one failure
the chains start afresh with the exact density alone.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb

import jax
import jax.numpy as jnp
import numpy as np

from .._model.arrays import HUGE, Array
from .runtime.compilation import Compiled, on_device
from .runtime.threads import Workers
from .sampler import Chains, Density, Diagnose, Mode, SamplerOptions

#: The name of the log densities among its statistics, since most of them are the cubic's.
APPROXIMATE_LP = "approximate_lp"
_MAX_DIMENSIONS = 10  # beyond which the cubic has too many terms to save any time
_PILOT_WIDTH = 1.5  # sigmas, so that the cubic is fitted beyond where most proposals fall
# The margin is this many times the worst error at this many points. Both are round numbers,
# and each exact evaluation tests the result.
_SAFETY, _HELD_OUT = 3, 40

# It leaves the fit to NUTS if its proposals, as importance samples, are less efficient than
# this, or if a chain refuses this many in a row. Either shows a tail that they miss.
_MIN_EFFICIENCY, _MAX_WAIT = 0.6, 40
_WARMUP = 20  # steps; a chain forgets its start once it accepts a few proposals


class Metropolis:
    """See `Sampler`."""

    name = "metropolis"

    @staticmethod
    def can_try(density: Density) -> bool:
        return density.size == density.padded_size <= _MAX_DIMENSIONS

    def __init__(self, density: Density, options: SamplerOptions, workers: Workers) -> None:
        self._size, self._draws, self._workers = density.size, options.draws, workers
        density = on_device(density)
        self._compiled = Compiled(_with_gradient, np.zeros(self._size), density).bound(
            density
        )

    def _at(self, position: Array) -> Array:
        self._workers.report(0)
        return np.asarray(self._compiled(position))

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        results = np.array(self._workers.map(self._at, list(positions)))
        return results[:, 0], results[:, 1:]

    def sample(
        self, modes: list[Mode], rngs: list[np.random.Generator], diagnose: Diagnose
    ) -> Chains | None:
        if len(modes) > 1:
            return None
        cubic, margin = self._approximate(mode := modes[0], rngs[0])
        length = _WARMUP + self._draws
        proposed = [_student(rng, length, self._size) for rng in rngs]
        white, log_proposal = map(np.array, zip(*proposed, strict=True))
        log_density, margins = np.array([cubic(chain) for chain in white]), margin(white)
        ratio = (log_density - log_proposal)[np.isfinite(margins)]
        weights = np.exp(ratio - ratio.max(initial=-np.inf))
        if not weights.sum() ** 2 > _MIN_EFFICIENCY * margins.size * np.sum(weights**2):
            return None

        positions = mode.centre + white @ mode.root.T
        thresholds = np.array([-rng.exponential(size=length) for rng in rngs])

        def walk(margins: Array) -> Array:
            self._workers.plan(margins.size)
            own = zip(
                positions, log_density, margins, log_proposal, thresholds, strict=True
            )
            return np.array(self._workers.map(lambda chain: self._walk(*chain), list(own)))

        if not (kept := walk(margins)).any(axis=1).all():
            kept = walk(np.where(margins == 0, 0, np.inf))
        moved, waits = np.diff(kept)[:, _WARMUP - 1 :] > 0, np.arange(length) - kept
        at = np.arange(len(rngs))[:, None], kept[:, _WARMUP:]
        convergence = diagnose(positions[at], 1)
        if waits.max() > _MAX_WAIT or not convergence.on_target(moved.size):
            return None
        stats = {
            APPROXIMATE_LP: log_density[at],
            "accepted": moved,
            "diverging": moved & False,
        }
        return Chains(positions[at], stats, convergence, 1)

    def _approximate(
        self, mode: Mode, rng: np.random.Generator
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """A cubic in whitened positions, and the margin that it is trusted to keep."""
        size, fitted = self._size, 3 * comb(self._size + 3, 3)
        white = rng.normal(0, _PILOT_WIDTH, (fitted + _HELD_OUT, size))
        exact = np.fmax(self.gradient(mode.centre + white @ mode.root.T)[0], -HUGE)
        peak = exact.max()
        series = np.linalg.lstsq(_powers(white[:fitted]), exact[:fitted] - peak)[0]

        def cubic(white: Array) -> Array:
            return peak + _powers(white) @ series

        def growth(white: Array) -> Array:
            """Its error should go as the fourth power of the distance."""
            return 1 + ((white**2).sum(axis=-1) / (size * _PILOT_WIDTH**2)) ** 2

        worst = np.max((np.abs(cubic(white) - exact) / growth(white))[fitted:])
        tested = growth(white[fitted:]).max()
        return cubic, lambda z: np.where(
            growth(z) > tested, np.inf, _SAFETY * worst * growth(z)
        )

    def _walk(
        self,
        positions: Array,
        log_density: Array,
        margins: Array,
        log_proposal: Array,
        thresholds: Array,
    ) -> list[int]:
        """The proposal that the chain holds at each step, or all 0 if a margin failed."""
        kept = [0]
        for new, needed in enumerate(thresholds[1:], 1):
            old = kept[-1]
            while True:
                lead = log_density[new] - log_density[old] - needed
                lead -= log_proposal[new] - log_proposal[old]
                if not abs(lead) < margins[new] + margins[old]:
                    break
                unsure = new if margins[new] >= margins[old] else old
                exact = np.fmax(self._at(positions[unsure])[0], -HUGE)
                if abs(exact - log_density[unsure]) > margins[unsure]:
                    return [0] * len(positions)
                log_density[unsure], margins[unsure] = exact, 0.0
            kept.append(new if lead > 0 else old)
            self._workers.report(1)
        return kept


def _student(rng: np.random.Generator, count: int, size: int) -> tuple[Array, Array]:
    """Whitened proposals, and their log densities up to a constant."""
    freedom, white = 8 * size, rng.standard_normal((count, size))
    white /= np.sqrt(rng.chisquare(freedom, count) / freedom)[:, None]
    return white, -(freedom + size) / 2 * np.log1p((white**2).sum(axis=-1) / freedom)


def _powers(white: Array) -> Array:
    """Every product of up to three coordinates: (S, terms)."""
    with_one = np.pad(white, [(0, 0), (0, 1)], constant_values=1)
    terms = list(combinations_with_replacement(range(with_one.shape[1]), 3))
    return with_one[:, terms].prod(axis=-1)


def _with_gradient(position: jax.Array, density: Density) -> jax.Array:
    return jnp.hstack(jax.value_and_grad(lambda own: density(own))(position))
