"""Give the sampler as few components for each object as reproduce its likelihood.

A sampler pays for every component at every step, and an object may have many: one for each
Gaussian of the population, times one for each slice of a curve or a limit. But the scatter
and the output's error smooth over most of that detail. So we try a few Gaussians with the
same moments in their place, and compare the two likelihoods at some points around the mode.
If they never agree, the object keeps those of its own that add to its likelihood there.

Many tiny errors can still add up, and their sum is nearly linear in the parameters. So we
measure its slope against the full likelihood, and take that off.

Only the sampler uses these replacements. ArviZ's log likelihood, for example, does not.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from .._model.arrays import IMPOSSIBLE, Array, log_sum, padded
from .._model.measurement.components import Components, compacted
from .._model.measurement.moments import matched, merged
from .._model.multivariate.regression import MultivariateRegression
from .._model.part import Values
from .._model.regression import Prediction, Regression
from .density import BaseDensity
from .objects.evaluation import log_outputs, log_terms
from .objects.vectors import VectorPrediction
from .sampler import Mode, Sampler

_Regression = Regression | MultivariateRegression

# The numbers of Gaussians to try, and the widths for each; see `matched`. Wide ones blend
# into a smooth distribution, but narrow ones follow a bend or an edge better. These are the
# 12 of 140 pairs that saved the most on 16 simulated data sets.
_RULES = {
    2: (0.85, 0.75),
    3: (0.75,),
    4: (0.75,),
    5: (0.65,),
    6: (0.45, 0.25),
    8: (0.6, 0.55, 0.25),
    12: (0.5, 0.35),
}
# The two likelihoods are compared at a mode, and at this many pairs of points about it.
# Those lie 1.5 sigma out, in a posterior as wide as that of at most 100 objects. Any
# closer, and each object would be seen at one residual, where the two could agree by luck.
_PAIRS, _SIGMAS, _OBJECTS = 4, 1.5, 100
_TERMS = 400_000  # in memory at a time


def reduced(
    setup: Any,
    density: BaseDensity,
    modes: list[Mode],
    sampler: Sampler,
    sampler_for: Callable[[BaseDensity], Sampler],
) -> BaseDensity:
    """A cheaper density with the same posterior. Samplers only evaluate gradients here."""
    regression, objects = setup.observed
    steps = np.random.default_rng(0).normal(size=(_PAIRS, density.size))
    steps = np.vstack([steps, -steps, 0 * steps[0]])
    # Each group's random effects are measured by its own share of the objects.
    n_groups = density.effect_coordinates.count if density.effect_coordinates else 1
    shares = np.where(np.arange(density.size) < density.n_dense, 1, 1 / n_groups)
    far = steps * _SIGMAS * np.sqrt(np.maximum(regression.data.size * shares / _OBJECTS, 1))
    points = [_away_from(mode, far) for mode in modes]
    values = density.values_at(setup, np.vstack(points))
    draws = [
        dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)
    ]
    with np.errstate(all="ignore"):
        fewest = fewest_components(regression, draws)
    cheaper = density.with_objects(setup, objects.with_components(fewest))
    if len(modes) > 1:  # a slope that suits one would change the weights of the others
        return cheaper

    # emcee's gradient is by finite differences, which would be slow for many effects.
    size = density.n_dense if sampler.name == "emcee" else density.size
    near = _away_from(modes[0], steps[:, :size])
    log_density, exact = sampler.gradient(near)
    rough = sampler_for(cheaper).gradient(near)[1]
    usable = (log_density > IMPOSSIBLE / 2) & np.isfinite(exact - rough).all(axis=1)
    slope = (exact - rough)[usable].sum(axis=0) / max(usable.sum(), 1)
    correction = padded(np.stack([near[-1], slope]), density.padded_size)
    return replace(cheaper, correction=correction)


def _away_from(mode: Mode, sigmas: Array) -> Array:
    """Positions (S, size). The coordinates of random effects are in sigmas already."""
    dense, effects = np.hsplit(sigmas, [len(mode.centre)])
    return np.hstack([mode.centre + dense @ mode.root.T, effects])


def tolerance(size: int) -> float:
    """The most that one object's log likelihood may change, among this many objects.

    Their errors could move the posterior by about this times sqrt(N) sigma. The linear
    correction does not remove all of that. For 100,000 objects with no scatter, a tolerance
    of 0.01 leaves an error of 0.16 sigma.
    """
    return min(0.01, 0.5 / np.sqrt(size))


def fewest_components(regression: _Regression, draws: list[Values]) -> Components:
    """In place of the regression's own. Any that are not needed have no weight."""
    own, size = regression.components, regression.data.size
    fewest, length = Components(*map(np.copy, own)), max(1, _TERMS // len(own.log_weight))
    for first in range(0, size, length):
        rows = np.arange(first, min(first + length, size))
        for accepted, simpler in _simplify(regression, rows, draws):
            fewest.log_weight[:, accepted] = IMPOSSIBLE
            for whole, new in zip(fewest, simpler, strict=True):
                whole[..., : len(simpler.log_weight), accepted] = new
    most = np.flatnonzero((fewest.log_weight > IMPOSSIBLE).any(axis=1))[-1] + 1
    return Components(*(field[..., :most, :] for field in fewest))


def _simplify(
    regression: _Regression, rows: Array, draws: list[Values]
) -> Iterator[tuple[Array, Components]]:
    """Try ever more Gaussians, and each time yield the objects that need no more.

    The last try, which has no width, only drops an object's negligible components.
    """
    own, noisy = regression.components.take(rows), regression.noisy
    regression = regression.guarded()
    exact = _log_likelihoods(regression.take(rows), own, draws)
    allowed = tolerance(regression.data.size)
    counts = (own.log_weight > IMPOSSIBLE).sum(axis=0)
    rules = {1: (1.0,)} | (_RULES if len(noisy) == 1 else {})
    pairs = [(count, width) for count, widths in rules.items() for width in widths]
    for count, width in (*pairs, (max(rules), None)):
        if not (left := counts > count).any():
            return
        rows, own, exact, counts = rows[left], own.take(left), exact[:, left], counts[left]
        some = regression.take(rows)
        if width is None:
            simpler = _pruned(some, own, draws, allowed / len(own.log_weight))
        else:
            simpler = matched(own, noisy[0], count, width) if count > 1 else merged(own)
        error = np.abs(_log_likelihoods(some, simpler, draws) - exact)
        agrees = error.max(axis=0) < allowed
        yield rows[agrees], simpler.take(agrees)
        counts[agrees] = count


def _pruned(
    regression: _Regression, own: Components, draws: list[Values], least: float
) -> Components:
    """Without those that give less than this share of the likelihood at every draw."""
    shares = []
    for draw in draws:
        if isinstance(regression, MultivariateRegression):
            terms = VectorPrediction.of(regression, draw, own).log_terms()
        else:
            prediction = Prediction.of(own, regression.ingredients(draw))
            scatter, output = prediction.ingredients.scatter, regression.output
            terms = log_terms(prediction.exact, scatter, output)
        shares.append(softmax(log_sum(terms.reshape(-1, *own.log_weight.shape)), axis=0))
    needed = ~(np.max(shares, axis=0) < least)
    return compacted(own._replace(log_weight=np.where(needed, own.log_weight, IMPOSSIBLE)))


def _log_likelihoods(
    regression: _Regression, components: Components, draws: list[Values]
) -> Array:
    if isinstance(regression, MultivariateRegression):
        each = (VectorPrediction.of(regression, draw, components) for draw in draws)
        return np.array([prediction.log_probability() for prediction in each])
    predictions = (Prediction.of(components, regression.ingredients(d)) for d in draws)
    return np.array([log_outputs(regression, prediction) for prediction in predictions])
