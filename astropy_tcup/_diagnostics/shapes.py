"""Whether the residuals fan out, have long tails, or are lopsided."""

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from .._model.data import Array, robust_spread
from .evidence import Finding, Replicas, chance_above, chance_beyond, least, signed_ranks
from .residuals import BEYOND

__all__ = ["fan", "skew", "tails"]

_CLIP = 3.0  # typical sizes, beyond which an outlier counts for no more
_FLOOR = 0.7  # see `chance_above`; these statistics are far from linear in the scores
_SHARES = np.array([0.8, 0.2])  # of the false alarms of an edge, as in `BEYOND`
_REFITS = 3
_NAMED = 0.01  # the number of such scores that is expected, below which one is named


def fan(scores: Array, inputs: Array, weight: Array) -> Finding:
    """A trend of the scores' sizes with each input, among objects of these weights."""
    sizes = np.abs(signed_ranks(scores))
    sizes = (sizes - sizes.mean()) / sizes[0].std(ddof=1)
    trends = np.array([_normal_ranks(row) for row in inputs])
    trends = (trends - np.average(trends, axis=1, weights=weight)[:, None]) * weight
    lengths = np.linalg.norm(trends, axis=1, keepdims=True)
    sigmas = trends / np.where(lengths > 0, lengths, 1.0) @ sizes.T
    chances = chance_beyond(sigmas)
    axis = int(chances.argmin())
    effect = _log_sizes(scores.mean(axis=0), scores.var(axis=0), inputs, trends[axis])
    return Finding(least(chances), axis=axis, effect=effect)


def _log_sizes(mean: Array, variance: Array, inputs: Array, trend: Array) -> Array:
    """Their part that follows this trend, for scores of these moments over the draws.

    The fit misses the quiet end of a fan by more than its width, so it is weighted anew.
    """
    design, effect = np.vstack([np.ones(len(mean)), inputs]).T, np.zeros(len(mean))
    for _ in range(_REFITS):
        weight = np.exp(-effect)
        rest = mean - design @ np.linalg.lstsq(design * weight[:, None], mean * weight)[0]
        logs = np.log(rest**2 + variance * np.minimum(1, weight**-2) + 1e-9) / 2
        effect = trend * (trend @ (logs - logs.mean())) / (trend @ trend or 1.0)
    return effect


def _normal_ranks(values: Array) -> Array:
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((counts.cumsum() - counts / 2) / len(values))[index])


def _kurtosis(scores: Array) -> Array:
    squares = scores**2
    return np.asarray((squares**2).mean(axis=-1) / squares.mean(axis=-1) ** 2 - 3)


def tails(scores: Array, replicas: Replicas, fixed: bool, weight: float | None) -> Finding:
    """If the scatter is ``fixed``, the scores may also be too large altogether.

    Heavy tails grow to hold any outliers, so ``weight`` is the p-value of their own weight.
    """
    size, typical = scores.shape[1], np.median(scores, axis=0)
    chances = {"outliers": float(chance_above(replicas.sigmas(_kurtosis, scores), _FLOOR))}
    # Errors that are too large for some objects leave a peak, but no outlier.
    if ((scores**2) ** 2).mean() < 3:
        chances["outliers"] = max(chances["outliers"], 0.5)
    if fixed:
        excess = np.clip(chdtrc(size, (scores**2).sum(axis=1)), 1e-300, 1 - 1e-16)
        chances["wide"] = float(chance_above(-ndtri(excess), _FLOOR))
    if weight is not None:
        chances["heavy"] = weight
    kind = min(chances, key=chances.__getitem__)
    if kind == "wide" and robust_spread(typical) < 1 + 1 / np.sqrt(size):
        kind = "outliers"
    rows = 2 * size * ndtr(-np.abs(typical)) < _NAMED
    return Finding(least(np.array([*chances.values()])), kind, rows=rows)


def _skewness(scores: Array) -> Array:
    scores = scores - scores.mean(axis=-1, keepdims=True)
    reach = _CLIP * np.abs(scores).mean(axis=-1, keepdims=True) / 0.8
    scores = np.clip(scores, -reach, reach)
    scores -= scores.mean(axis=-1, keepdims=True)
    squares = scores**2
    return np.asarray((squares * scores).mean(axis=-1) / squares.mean(axis=-1) ** 1.5)


def skew(scores: Array, replicas: Replicas, edges: Array, member: Array) -> Finding:
    """An edge is sharp if a replica would hardly ever have so few objects beyond it."""
    sigmas = replicas.sigmas(_skewness, scores)
    beyond = ndtr(edges * np.array([1, -1])[:, None, None]) * member
    sharp = (least(np.array([*map(_at_most, BEYOND, end)]), _SHARES) for end in beyond)
    chances = np.array([chance_beyond(sigmas, _FLOOR), *sharp])
    kinds = "high" if sigmas.mean() > 0 else "low", "floor", "ceiling"
    return Finding(least(chances), kinds[chances.argmin()])


def _at_most(count: int, chances: Array) -> float:
    """The chance that no more than this many independent events happen."""
    chances = np.minimum(chances, 1 - 1e-12)
    odds, ways, total = chances / (1 - chances), np.ones(len(chances)), 1.0
    for _ in range(count):  # the sums of the products of that many odds, up to each event
        sums = np.cumsum(odds * ways)
        ways, total = np.append(0.0, sums[:-1]), total + sums[-1]
    return float(np.exp(np.log1p(-chances).sum() + np.log(total)))
