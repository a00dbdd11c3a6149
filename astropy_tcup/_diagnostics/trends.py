"""Whether error bars follow the values, and how far that has moved a fit."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import fdtrc, ndtri

from .._model.arrays import TINY, Array
from .._model.data import Data, robust_spread
from .._model.shared.parameters import parameters_of_groups
from .finding import Fit

#: The estimated bias that draws a warning, in sigmas. It is below 1, since the estimate is
#: to first order, and may be a quarter too low.
MAX_BIAS = 0.75
#: Sigmas, beyond which an outlier counts for no more.
CLIP = 4
_PER_SEGMENT, _MOST_SEGMENTS = 25, 6  # of a spline
_FALSE_ALARMS = 0.002  # of each test for a trend
_DRAWS = 100


def plain_errors(data: Data, axis: int) -> tuple[Array, Array]:
    """Which objects have a plain error bar on an axis, and the logarithm of each error.

    Plain means symmetric, above zero, and not from samples or from a flux in logarithms;
    the others are meant to follow the values. None is marked if all have the same error.
    """
    errors, logs = data.plus[axis], np.zeros(data.size)
    rows = (errors > 0) & (errors == data.minus[axis]) & (data.log_scales[axis] == 0)
    rows &= ~data.sampled[axis]
    if not (rows.any() and np.ptp(errors[rows])):
        return np.zeros(data.size, bool), logs
    logs[rows] = np.log(errors[rows] / np.median(errors[rows]))
    most = CLIP * robust_spread(logs[rows])
    return rows, np.clip(logs, -most, most)


def normal_ranks(values: Array) -> Array:
    """The values of a unit normal sample in the same order. Ties stay tied."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((counts.cumsum() - counts / 2) / len(values))[index])


class Spline(NamedTuple):
    """Straight segments that join, for a trend of any shape. Each field is (N, J)."""

    terms: Array
    slopes: Array  # of those terms

    @classmethod
    def along(cls, values: Array) -> Self:
        """With as many objects in each segment."""
        count = int(np.clip(len(values) // _PER_SEGMENT, 1, _MOST_SEGMENTS))
        knots = np.unique(np.quantile(values, np.linspace(0, 1, count + 1)))
        place = (values[:, None] - knots[:-1]) / np.diff(knots)
        return cls(np.clip(place, 0, 1), ((place >= 0) & (place < 1)) / np.diff(knots))


def regress(values: Array, terms: Array) -> tuple[Array, Array]:
    """Fit a constant and terms (N, J). It gives their coefficients, and the residuals."""
    terms, values = terms - terms.mean(axis=0), values - values.mean()
    coefficients = np.linalg.lstsq(terms.T @ terms, terms.T @ values)[0]
    return coefficients, values - terms @ coefficients


def follows(values: Array, terms: Array, spent: int = 0) -> bool:
    """Whether the ranks of the values follow the terms (N, J), by an F test.

    ``spent`` counts the terms that have been taken off the values already.
    """
    count = terms.shape[1]
    if not count or (freedom := len(values) - spent - count - 1) < 1:
        return False
    ranks = normal_ranks(values)
    gain = ranks.var() / (regress(ranks, terms)[1].var() + TINY) - 1
    return bool(fdtrc(count, freedom, gain * freedom / count) < _FALSE_ALARMS)


def bias(fit: Fit, gradient: Array) -> float:
    """How far a fault has moved the relation, in sigmas, in the direction that moves most.

    ``gradient`` (N,) is what the fault adds to the derivative of the log likelihood, with
    respect to the relation's scaled value at each object. To first order, the shift is then
    the posterior's standard deviation of gradient . values.
    """
    regression, sums = fit.regression, []
    if regression.data.weights is not None:
        gradient = gradient * regression.data.weights
    for draw in fit.record.single_draws(fit.record.spaced(_DRAWS)):
        parameters = parameters_of_groups(draw, regression.names)
        if len(parameters) > 1:
            values = regression.relation.at_groups(parameters, regression.effects[0].index)
        else:
            values = regression.relation.at_data(parameters)[0]
        if (shared := regression.shared) is not None and shared.n_sampled:
            values = values + shared.of_objects(draw, regression.scaling)
        sums.append(np.nan_to_num(values) @ gradient)
    return float(np.std(sums))
