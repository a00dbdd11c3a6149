"""Independence Metropolis-Hastings, for the smooth posterior of a large sample.

We fit a simple density to the posterior (normalising.py), and draw proposals from it, with
heavier tails. **This sampler is approximate.** That fitted density also decides each
acceptance that is not close, and the exact density decides the rest. The fit is trusted to
within three times its worst error at points that it was not fitted to. Every exact
evaluation tests that margin again, and after one failure the chains start afresh with the
exact density alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._model.arrays import HUGE, Array
from .normalising import Flow, fit_flow, n_coefficients, point_weights
from .runtime.compilation import Compiled, on_device
from .runtime.threads import Workers
from .sampler import Chains, Density, Diagnose, Mode, SamplerOptions

#: The name of the log densities among its statistics, since most are the fitted ones.
APPROXIMATE_LP = "approximate_lp"
_MAX_DIMENSIONS = 10  # beyond which the flow has too many coefficients to save any time
_PILOT_WIDTH = 1.5  # sigmas, so that the flow is fitted beyond where most proposals fall
_FAR = 100  # sigmas, in case a poor first fit throws a point much further
# The margin is this many times the worst error at this many points. Both are round numbers,
# and each exact evaluation tests the result.
_SAFETY, _HELD_OUT = 3, 40

# It leaves the fit to NUTS if the flow's log density is typically wrong by more than this,
# or if a chain refuses this many proposals in a row, which shows a tail that they miss.
_MAX_ERROR, _MAX_WAIT = 0.7, 40
_WARMUP = 20  # steps; a chain forgets its start once it accepts a few proposals


class _Proposals(NamedTuple):
    """For one chain. Each field has a row for each step."""

    positions: Array
    log_proposal: Array
    log_density: Array  # the flow's, until the exact one replaces it
    margins: Array  # on that log density; zero where it is exact
    thresholds: Array  # the log of a uniform number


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
        if len(modes) > 1 or not (propose := self._approximate(modes[0], rngs[0])):
            return None
        chains, length = list(map(propose, rngs)), _WARMUP + self._draws

        def walk() -> Array:
            self._workers.plan(len(chains) * length)
            return np.array(self._workers.map(self._walk, chains))

        if not (kept := walk()).any(axis=1).all():
            for chain in chains:
                chain.margins[chain.margins > 0] = np.inf
            kept = walk()
        positions, _, log_density, *_ = map(np.array, zip(*chains, strict=True))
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
    ) -> Callable[[np.random.Generator], _Proposals] | None:
        """Fit the flow. The result makes a chain's proposals, unless the fit is poor."""
        size, count = self._size, n_coefficients(self._size)
        # A triangular root keeps each whitened coordinate close to one of the model's own.
        root = np.transpose(np.linalg.qr(mode.root.T, mode="r"))
        flow, fitted = Flow.of(np.zeros(count), size), 3 * count
        white, exact = np.zeros((0, size)), np.zeros(0)
        # Some points come from the Laplace approximation, and the rest from a first fit.
        for number in (2 * count, count + _HELD_OUT):
            new = flow.from_normal(rng.normal(0, _PILOT_WIDTH, (number, size)))
            white = np.vstack([white, new := np.clip(np.nan_to_num(new), -_FAR, _FAR)])
            found = self.gradient(mode.centre + new @ root.T)[0]
            exact = np.append(exact, np.fmax(found, -HUGE))
            flow = fit_flow(white[:fitted], exact[:fitted])
        normal, approximate = flow.to_normal(white)
        approximate, weight = approximate.sum(axis=1), point_weights(exact, size) ** 2
        constant = np.average((exact - approximate)[:fitted], weights=weight[:fitted])
        errors = np.abs(approximate + constant - exact)[fitted:]
        if not np.average(errors**2, weights=weight[fitted:]) < _MAX_ERROR**2:
            return None

        def growth(normal: Array) -> Array:
            """The error should go as the fourth power of each coordinate."""
            return 1 + (normal**4).mean(axis=-1)

        tested = growth(normal[fitted:])
        margin = _SAFETY * np.max(errors / tested)

        def propose(rng: np.random.Generator) -> _Proposals:
            normal, log_student = _student(rng, length := _WARMUP + self._draws, size)
            log_density = flow.to_normal(white := flow.from_normal(normal))[1].sum(axis=1)
            return _Proposals(
                mode.centre + white @ root.T,
                log_density + (normal**2).sum(axis=-1) / 2 + log_student,
                log_density + constant,
                np.where(growth(normal) > tested.max(), np.inf, margin * growth(normal)),
                -rng.exponential(size=length),
            )

        return propose

    def _walk(self, chain: _Proposals) -> list[int]:
        """The proposal that the chain holds at each step, or all 0 if a margin failed."""
        positions, log_proposal, log_density, margins, thresholds = chain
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
    """Draws with heavier tails than a unit normal, and their log densities."""
    freedom, white = 8 * size, rng.standard_normal((count, size))
    white /= np.sqrt(rng.chisquare(freedom, count) / freedom)[:, None]
    return white, -(freedom + size) / 2 * np.log1p((white**2).sum(axis=-1) / freedom)


def _with_gradient(position: jax.Array, density: Density) -> jax.Array:
    return jnp.hstack(jax.value_and_grad(lambda own: density(own))(position))
