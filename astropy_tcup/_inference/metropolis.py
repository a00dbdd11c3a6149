"""Independence Metropolis-Hastings, for the near-normal posterior of a large sample.

Proposals come from a t distribution at the mode. A cubic, fitted to the log density,
settles each choice that is not close, and the exact density settles the rest. The cubic's
margin is three times its worst error at points that it was not fitted to. Every exact
evaluation tests that margin again, and after one failure the chains start afresh with the
exact density alone. For a smaller sample, whose posterior is skewed, the cubic also tilts
the proposals.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from math import comb

import jax
import jax.numpy as jnp
import numpy as np

from .._model.data import Array
from .._model.model import Regression
from .convergence import Chains, Diagnose
from .modes import Mode
from .options import SamplerOptions
from .runtime.compilation import Compiled, on_device
from .runtime.threads import Workers

__all__ = ["MAX_DIMENSIONS", "Metropolis"]

MAX_DIMENSIONS = 10
_PILOT_WIDTH, _SAFETY = 1.5, 3.0
_MIN_EFFICIENCY = 0.6  # of the proposals, as importance samples
_MAX_WAIT = 40  # refusals in a row
_WARMUP, _HELD_OUT = 20, 40
# Tilted proposals are thinned from a wider t, by a ratio that is held within these logs.
_WIDER, _TILT = 1.25, (-2.0, 1.5)
_TRIALS = 60  # of them, at which the exact density judges the rest


class Metropolis:
    """A sampler for one fit. Making it starts the compilation."""

    def __init__(
        self, regression: Regression, options: SamplerOptions, workers: Workers
    ) -> None:
        self._size = size = regression.size
        self._workers, regression = workers, on_device(regression)
        compiled = Compiled(_level, np.zeros(size), regression, cache=options.cache)
        self._compiled = compiled.bound(regression)

    def _at(self, position: Array) -> Array:
        self._workers.report(0)
        return np.asarray(self._compiled(position))

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """Log densities and their gradients."""
        results = np.array(self._workers.map(self._at, list(positions)))
        return results[:, 0], results[:, 1:]

    def sample(
        self,
        mode: Mode,
        rngs: list[np.random.Generator],
        draws: int,
        diagnose: Diagnose,
        tilted: bool,
    ) -> Chains | None:
        """None if the posterior is not near enough to normal."""
        try:
            mode = self._refined(mode, rngs[0])
        except np.linalg.LinAlgError:
            return None
        cubic, margin = self._approximate(mode, rngs[0])
        shape = (len(rngs), _WARMUP + draws)
        propose = partial(_tilted, cubic) if tilted else _student
        proposed = [propose(rng, shape[1], self._size) for rng in rngs]
        white, proposal = map(np.array, zip(*proposed, strict=True))
        levels, margins = np.array([cubic(chain) for chain in white]), margin(white)
        ratio, count = (levels - proposal)[np.isfinite(margins)], levels.size
        if tilted:
            trials, own = propose(rngs[0], count := _TRIALS, self._size)
            ratio = self.gradient(mode.centre + trials @ mode.frame.T)[0] - own
        weights = np.exp(ratio - ratio.max(initial=-np.inf))
        if not weights.sum() ** 2 > _MIN_EFFICIENCY * count * np.sum(weights**2):
            return None

        positions = mode.centre + white @ mode.frame.T
        self._workers.plan(levels.size)
        thresholds = np.array([-rng.exponential(size=shape[1]) for rng in rngs])

        def walk(margins: Array) -> Array:
            lots = zip(positions, levels, margins, proposal, thresholds, strict=True)
            return np.array(self._workers.map(lambda lot: self._walk(*lot), list(lots)))

        if not (kept := walk(margins)).any(axis=1).all():
            self._workers.plan(levels.size)
            kept = walk(np.where(margins == 0, 0, np.inf))
        moved, waits = np.diff(kept)[:, _WARMUP - 1 :] > 0, np.arange(shape[1]) - kept
        at = np.arange(len(rngs))[:, None], kept[:, _WARMUP:]
        diagnostics = diagnose(positions[at], 1)
        if waits.max() > _MAX_WAIT or not diagnostics.on_target(moved.size):
            return None
        stats = {"lp": levels[at], "accepted": moved, "diverging": np.zeros_like(moved)}
        return Chains(positions[at], stats, diagnostics, 1)

    def _pilot(
        self, mode: Mode, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Whitened positions, and their log densities."""
        white = rng.normal(0, _PILOT_WIDTH, (count, self._size))
        levels = self.gradient(mode.centre + white @ mode.frame.T)[0]
        return white, np.nan_to_num(levels, nan=-1e100).clip(-1e100)

    def _refined(self, mode: Mode, rng: np.random.Generator) -> Mode:
        """From the density alone: over many objects, the gradient's small errors add up."""
        size = self._size
        for _ in range(3):
            white, levels = self._pilot(mode, (size + 1) * (size + 2), rng)
            form = np.zeros((size + 1, size + 1))
            fit = np.linalg.lstsq(_powers(white, 2), levels - levels.max())[0]
            form[np.triu_indices(size + 1)] = fit
            form += form.T
            frame = np.linalg.cholesky(np.linalg.inv(-form[:-1, :-1]))
            shift = form[-1, :-1] @ frame
            centre = mode.centre + mode.frame @ frame @ shift
            mode = Mode(centre, mode.frame @ frame, mode.log_mass)
            if shift @ shift < 1:
                break
        return mode

    def _approximate(
        self, mode: Mode, rng: np.random.Generator
    ) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """A cubic in whitened positions, and the margin that it is trusted to keep."""
        size = self._size
        fitted = 3 * comb(size + 3, 3)
        white, levels = self._pilot(mode, fitted + _HELD_OUT, rng)
        peak = levels.max()
        series = np.linalg.lstsq(_powers(white[:fitted], 3), levels[:fitted] - peak)[0]

        def cubic(white: Array) -> Array:
            return peak + _powers(white, 3) @ series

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
        thresholds: Array,
    ) -> list[int]:
        """The proposal that the chain holds at each step; all 0 if a margin failed."""
        kept = [0]
        for new, needed in enumerate(thresholds[1:], 1):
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
                    return [0] * len(levels)
                levels[unsure], margins[unsure] = exact, 0.0
            kept.append(new if lead > 0 else old)
            self._workers.report(1)
        return kept


def _student(rng: np.random.Generator, count: int, size: int) -> tuple[Array, Array]:
    """Whitened proposals, and their log densities up to a constant."""
    freedom, white = 8 * size, rng.standard_normal((count, size))
    white /= np.sqrt(rng.chisquare(freedom, count) / freedom)[:, None]
    return white, -(freedom + size) / 2 * np.log1p((white**2).sum(axis=-1) / freedom)


def _tilted(
    cubic: Callable[[Array], Array], rng: np.random.Generator, count: int, size: int
) -> tuple[Array, Array]:
    """As `_student`, but by rejection they follow the cubic, within bounds."""
    peak, kept = cubic(np.zeros((1, size))), np.zeros((0, size + 1))
    while len(kept) < count:
        white, level = _student(rng, 4 * count, size)
        tilt = np.clip(cubic(_WIDER * white) - peak - level, *_TILT)
        taken = tilt - _TILT[1] > -rng.exponential(size=len(tilt))
        kept = np.vstack([kept, np.column_stack([_WIDER * white, level + tilt])[taken]])
    return kept[:count, :-1], kept[:count, -1]


def _powers(white: Array, degree: int) -> Array:
    """Every product of up to ``degree`` coordinates: (S, terms)."""
    padded = np.pad(white, [(0, 0), (0, 1)], constant_values=1)
    terms = list(combinations_with_replacement(range(padded.shape[1]), degree))
    return padded[:, terms].prod(axis=-1)


def _level(position: jax.Array, regression: Regression) -> jax.Array:
    level, slope = jax.value_and_grad(regression.log_posterior)(position, jnp)
    return jnp.append(level, slope)
