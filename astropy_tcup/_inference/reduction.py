"""Give the sampler as few components for each object as reproduce its likelihood.

A sampler pays for every component at every step, and an object may have many: one for each
Gaussian of the population, times one for each slice of a curve or a limit. But the scatter
and the output's error smooth over most of that detail. So we try a few Gaussians with the
same moments in their place, and compare the two likelihoods at some draws from around the
mode. An object keeps its own components unless the two agree.

All that is computed after sampling, such as ArviZ's log likelihood, uses the full set.
"""

from collections.abc import Iterator

import numpy as np

from .._model.arrays import IMPOSSIBLE, Array
from .._model.measurement.components import Components
from .._model.measurement.moments import matched, merged
from .._model.part import Values
from .._model.regression import Prediction, Regression
from .objects.evaluation import log_outputs

# The numbers of Gaussians to try, with their widths; see `matched`. Wide ones blend into a
# smooth distribution, but narrow ones follow a bend or an edge better. These affect only
# the speed, and gave the fewest components for the curves and limits in the benchmark.
_RULES = ((2, 0.75), (3, 0.7), (4, 0.65), (4, 0.3), (5, 0.6), (6, 0.5), (8, 0.5), (12, 0.4))
_TERMS = 400_000  # in memory at a time


def tolerance(size: int) -> float:
    """The most that one object's log likelihood may change, at any of the draws.

    If N objects all pulled one way, each by this much, they would move the posterior by
    about this times sqrt(N) sigma. In practice they nearly cancel.
    """
    return min(0.01, 0.2 / np.sqrt(size))


def fewest_components(regression: Regression, draws: list[Values]) -> Components:
    """In place of the regression's own. Any that are not needed have no weight."""
    own, size = regression.components, regression.data.size
    fewest, length = Components(*map(np.copy, own)), max(1, _TERMS // len(own.log_weight))
    for first in range(0, size, length):
        rows = np.arange(first, min(first + length, size))
        for accepted, simpler in _reduce(regression, rows, draws):
            count = len(simpler.log_weight)
            fewest.log_weight[:, accepted] = IMPOSSIBLE
            for whole, new in zip(fewest, simpler, strict=True):
                whole[..., :count, accepted] = new
    most = np.flatnonzero((fewest.log_weight > IMPOSSIBLE).any(axis=1))[-1] + 1
    return Components(*(field[..., :most, :] for field in fewest))


def _reduce(
    regression: Regression, rows: Array, draws: list[Values]
) -> Iterator[tuple[Array, Components]]:
    """For each rule, the objects that it is the first to suit, and their components."""

    def log_likelihoods(components: Components) -> Array:
        some = regression.take(rows)
        predictions = (Prediction.of(components, some.ingredients(draw)) for draw in draws)
        return np.array([log_outputs(some, prediction) for prediction in predictions])

    own = regression.components.take(rows)
    exact, allowed = log_likelihoods(own), tolerance(regression.data.size)
    counts = (own.log_weight > IMPOSSIBLE).sum(axis=0)
    rules = _RULES if regression.noisy.size == 1 else ()
    for count, width in ((1, 1.0), *rules):
        left = counts > count
        if not left.any():
            return
        rows, own, exact, counts = rows[left], own.take(left), exact[:, left], counts[left]
        simpler = (
            matched(own, regression.noisy[0], count, width) if count > 1 else merged(own)
        )
        agrees = (np.abs(log_likelihoods(simpler) - exact) < allowed).all(axis=0)
        yield rows[agrees], simpler.take(agrees)
        counts[agrees] = count
