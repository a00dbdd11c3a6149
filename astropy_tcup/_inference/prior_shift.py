"""How far the default priors have moved a result."""

from collections.abc import Callable

import numpy as np

from .._model.data import Array, Scaling
from .._model.model import Regression
from .samples import PriorShift

__all__ = ["find_prior_shifts"]

# In posterior sigmas. A prior that agrees with the data is meant to move the result a
# little. One that they contradict is not, and its intervals then fail sooner.
_MAX_SHIFT, _MAX_SHIFT_IN_CONFLICT = 1.1, 0.3
# Weights that leave less of the draws' worth than this are led by the last few draws,
# and the wide posterior lies partly beyond them.
_MIN_EFFICIENCY = 0.25


def find_prior_shifts(
    regression: Regression,
    scaling: Scaling,
    positions: Array,
    sample_widely: Callable[[], Array],
) -> list[PriorShift]:
    """Those that could mislead, the largest first. ``positions`` is (chains, draws, D).

    The paper's priors are set beside the wide ones, by reweighting the draws or else by
    sampling again. A wide prior is set beside a flat one, to first order.
    """
    values = regression.values(positions.reshape(-1, positions.shape[-1]))
    names = regression.diagnosed

    def table(regression: Regression, positions: Array) -> Array:
        draws = regression.draws(positions, scaling)
        return np.array([draws[name] for name in names])

    draws = table(regression, positions)
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=1)
    if regression.variables.wider is None:
        pull = regression.variables.pull(values)
        without = median - (draws - median[:, None]) @ (pull - pull.mean()) / len(pull)
    else:
        ratio = regression.widened().log_default(values) - regression.log_default(values)
        weights = np.exp(ratio - ratio.max())
        if weights.mean() ** 2 > _MIN_EFFICIENCY * np.mean(weights**2):
            without = np.quantile(draws, 0.5, 1, method="inverted_cdf", weights=weights)
        else:
            without = np.median(table(regression.widened(), sample_widely()), axis=1)

    sigmas = np.abs(without - median) / np.where(high > low, (high - low) / 2, np.inf)
    conflicts = [
        name for unknown in regression.unknowns for name in unknown.conflicts(values)
    ]
    allowed = np.where(np.isin(names, conflicts), _MAX_SHIFT_IN_CONFLICT, _MAX_SHIFT)
    return [
        PriorShift(names[index], float(sigmas[index]), float(without[index]))
        for index in np.argsort(-sigmas)
        if sigmas[index] > allowed[index]
    ]
