"""Independence Metropolis-Hastings, for the near-normal posterior of a large sample.

Proposals come from a t distribution at the mode. A cubic, fitted to the log density,
settles each choice that is not close, and the exact density settles the rest. The cubic's
margin is five times its worst error at points that it was not fitted to. Every exact
evaluation tests that margin again, and one failure hands the fit to NUTS.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np

from ..data import Array
from ..model import Regression
from ..runtime.compilation import Compiled, on_device
from ..runtime.threads import Workers
from .chain_diagnostics import Chains, Diagnose
from .modes import Mode
from .options import SamplerOptions

__all__ = ["MAX_DIMENSIONS", "Metropolis"]

MAX_DIMENSIONS = 16
_PILOT_WIDTH, _SAFETY = 1.5, 5.0
_MIN_EFFICIENCY = 0.6  # of the proposals, as importance samples
_MAX_WAIT = 40  # refusals in a row
_WARMUP = 20


class _MarginError(Exception):
    """The cubic was further from the density than it was trusted to be."""


class Metropolis:
    """A sampler for one fit. Making it starts the compilation."""

    def __init__(
        self, regression: Regression, options: SamplerOptions, workers: Workers
    ) -> None:
        self._size = size = regression.size
        self._workers, regression = workers, on_device(regression)
        compiled = Compiled(_level, np.zeros(size), regression, cache=options.cache)
        self._compiled = compiled.bound(regression)
        terms = combinations_with_replacement(range(size + 1), 3)
        self._terms = np.array(list(terms))  # (T, 3), with ``size`` for a factor of 1

    def _at(self, position: Array) -> Array:
        self._workers.report(0)
        return np.asarray(self._compiled(position))

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """Log densities and their gradients."""
        results = np.array(self._workers.map(self._at, list(positions)))
        return results[:, 0], results[:, 1:]

    def sample(
        self, mode: Mode, rngs: list[np.random.Generator], draws: int, diagnose: Diagnose
    ) -> Chains | None:
        """None if the posterior is not near enough to normal."""
        size, freedom = self._size, 8 * self._size
        cubic, margin = self._approximate(mode, rngs[0])
        shape = (len(rngs), _WARMUP + draws)
        white = np.array([rng.standard_normal((shape[1], size)) for rng in rngs])
        stretch = np.array([rng.chisquare(freedom, shape[1]) / freedom for rng in rngs])
        white /= np.sqrt(stretch)[..., None]
        proposal = -(freedom + size) / 2 * np.log1p((white**2).sum(axis=-1) / freedom)
        levels, margins = np.array([cubic(chain) for chain in white]), margin(white)
        ratio = (levels - proposal)[np.isfinite(margins)]
        weights = np.exp(ratio - ratio.max(initial=-np.inf))
        if not weights.sum() ** 2 > _MIN_EFFICIENCY * levels.size * np.sum(weights**2):
            return None

        positions = mode.centre + white @ mode.frame.T
        self._workers.plan(levels.size)
        lots = list(zip(positions, levels, margins, proposal, rngs, strict=True))
        try:
            kept = np.array(self._workers.map(lambda lot: self._walk(*lot), lots))
        except _MarginError:
            return None
        moved, waits = np.diff(kept)[:, _WARMUP - 1 :] > 0, np.arange(shape[1]) - kept
        at = np.arange(len(rngs))[:, None], kept[:, _WARMUP:]
        diagnostics = diagnose(positions[at], 1)
        if waits.max() > _MAX_WAIT or not diagnostics.on_target(moved.size):
            return None
        stats = {"lp": levels[at], "accepted": moved, "diverging": np.zeros_like(moved)}
        return Chains(positions[at], stats, diagnostics, 1)

    def _approximate(
        self, mode: Mode, rng: np.random.Generator
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """A cubic in whitened positions, and the error that it is trusted to stay within."""
        size, terms = self._size, self._terms
        fitted = max(24, 3 * len(terms) // (size + 1))
        white = rng.normal(0, _PILOT_WIDTH, (fitted + 40, size))
        levels, slopes = self.gradient(mode.centre + white @ mode.frame.T)
        peak = levels.max()

        def powers(white: Array) -> Array:
            return np.pad(white, [(0, 0), (0, 1)], constant_values=1)[:, terms].prod(
                axis=-1
            )

        # A complex step gives a polynomial's derivative exactly.
        steps = [
            powers(white[:fitted] + 1e-20j * axis).imag * 1e20 for axis in np.eye(size)
        ]
        design = np.vstack([powers(white[:fitted]), *steps])
        target = np.concatenate([levels[:fitted] - peak, *(slopes[:fitted] @ mode.frame).T])
        series = np.linalg.lstsq(design, np.nan_to_num(target).clip(-1e9, 1e9))[0]

        def cubic(white: Array) -> Array:
            return peak + powers(white) @ series

        def growth(white: Array) -> Array:
            return 1 + ((white**2).sum(axis=-1) / (size * _PILOT_WIDTH**2)) ** 2

        worst = np.max((np.abs(cubic(white) - levels) / growth(white))[fitted:])
        tested = growth(white[fitted:]).max()
        return cubic, lambda z: np.where(
            growth(z) > tested, np.inf, _SAFETY * worst * growth(z)
        )

    def _walk(
        self,
        positions: Array,
        levels: Array,
        margins: Array,
        proposal: Array,
        rng: np.random.Generator,
    ) -> list[int]:
        """The index of the proposal that the chain holds at each step."""
        kept = [0]
        for new, needed in enumerate(-rng.exponential(size=len(levels) - 1), 1):
            old = kept[-1]
            while True:
                lead = (
                    (levels[new] - proposal[new]) - (levels[old] - proposal[old]) - needed
                )
                if not abs(lead) < margins[new] + margins[old]:
                    break
                unsure = new if margins[new] >= margins[old] else old
                exact = np.nan_to_num(self._at(positions[unsure])[0], nan=-1e300)
                if abs(exact - levels[unsure]) > margins[unsure]:
                    raise _MarginError
                levels[unsure], margins[unsure] = exact, 0.0
            kept.append(new if lead > 0 else old)
            self._workers.report(1)
        return kept


def _level(position: jax.Array, regression: Regression) -> jax.Array:
    level, slope = jax.value_and_grad(regression.log_posterior)(position, jnp)
    return jnp.append(level, slope)
