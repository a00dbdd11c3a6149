"""From a statistic at each draw of the posterior to one p-value."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from .._model.arrays import Array

#: The floor of `p_above` for a statistic that is far from linear in the scores. With it and
#: the default, the false alarms are as in docs/calibration.rst.
NON_LINEAR = 0.7
# Some 25 replicas lie beyond each outermost knot. Larger samples are scaled to this size.
_REPLICAS, _REPLICA_SIZE = 8000, 150

_KNOTS = np.arange(-11, 12, 2) / 4  # sigmas, out to where the replicas become too few
Statistic = Callable[[Array], Array]


def p_above(sigmas: Array, floor: float = 1 / 4) -> Array:
    """For statistics (..., S) that are each a unit normal at any one draw.

    Their mean varies less than that, by as much as the draws differ among themselves (Louis
    1982). A plain posterior predictive p-value ignores this, and so misses a fault that the
    fit has partly absorbed. That difference is taken at the low end of its own error, and
    leaves a variance of at least ``floor``.
    """
    count, between = sigmas.shape[-1], sigmas.var(axis=-1)
    rest = np.maximum(1 - between * (1 - np.sqrt(2 / count)), floor)
    return np.asarray(ndtr(-sigmas.mean(axis=-1) / np.sqrt(rest + between / count)))


def p_beyond(sigmas: Array, floor: float = 1 / 4) -> Array:
    """As `p_above`, for either sign."""
    return 2 * np.minimum(p_above(sigmas, floor), p_above(-sigmas, floor))


def bonferroni(p_values: Array, weights: Array | float = 1.0) -> float:
    """One p-value for several, which share its false alarms by weight."""
    shares = np.broadcast_to(weights, p_values.shape)
    return float(np.min(p_values * shares.sum() / shares, initial=1.0))


def normal_ranks(values: Array) -> Array:
    """The values of a unit normal sample in the same order. Ties stay tied."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((counts.cumsum() - counts / 2) / len(values))[index])


def signed_ranks(scores: Array) -> Array:
    """Each row keeps its signs and its order, but has a normal's sizes.

    So an outlier, or a width that is wrong for all alike, does not pass for a trend.
    """
    size = scores.shape[-1]
    sizes = ndtri(0.5 + (np.arange(size) + 0.5) / (2 * size))
    ranked = np.empty_like(scores)
    np.put_along_axis(
        ranked, np.argsort(np.abs(scores)), sizes / np.sqrt(np.mean(sizes**2)), -1
    )
    return np.copysign(ranked, scores)


class Replicas:
    """The scores of new data from the model. Those of a large sample are shorter."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._scores = rng.standard_normal((_REPLICAS, min(size, _REPLICA_SIZE)))
        self._knots: dict[Statistic, Array] = {}

    def sigmas(self, statistic: Statistic, scores: Array) -> Array:
        """A statistic of each row (S, N), as the normal quantile of its place among these.

        It must tend to 0 as 1 / sqrt(N). Beyond the replicas' reach, the quantile goes on
        in a straight line.
        """
        if statistic not in self._knots:
            self._knots[statistic] = np.quantile(statistic(self._scores), ndtr(_KNOTS))
        knots = self._knots[statistic]
        values = statistic(scores) * np.sqrt(scores.shape[1] / self._scores.shape[1])
        below = np.minimum(values - knots[0], 0) / (knots[1] - knots[0])
        above = np.maximum(values - knots[-1], 0) / (knots[-1] - knots[-2])
        step = _KNOTS[1] - _KNOTS[0]
        return np.asarray(np.interp(values, knots, _KNOTS) + (below + above) * step)
