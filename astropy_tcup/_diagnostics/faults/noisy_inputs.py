"""The inputs are so noisy that the fitted population cannot be treated as exact.

There are two measures of how much the fit leans on that population. Each is a noise share.
"""

from dataclasses import replace

import numpy as np

from ..._inputs.settings import is_fitted_here
from ..._model.arrays import TINY
from ..._model.measurement.flux import as_normal
from ..._model.part import Values
from ..._model.population.by_group import PopulationByGroup
from ..._model.population.fixed import Population
from ..._model.regression import Regression
from ..._model.relation import Linear
from ...exceptions import NoisyInputWarning
from ..finding import Finding, Fit

_MAX_UNKNOWN = 0.1  # beyond which coverage fell in docs/calibration.rst
_MAX_EXPLAINED = 0.2  # at which a 95 % interval would hold the truth 92 % of the time


def warning(fit: Fit) -> Finding | None:
    regression, data = fit.regression.without_options(), fit.regression.data
    held = regression.parts.population.fixed is not None
    if not (held and is_fitted_here(fit.record.settings["x_prior"])):
        return None
    if isinstance(regression.relation, Linear) and not regression.relation.matrix[1:].any():
        return None  # no parameter is a slope
    if data.input_limit is not None or data.log_scale is not None:
        # Only the detections count. The depths look after the rest.
        regression = replace(regression, data=replace(as_normal(data), input_limit=None))
        regression = regression.take(np.flatnonzero(~data.limits[:-1].any(axis=0)))
    if regression.data.size < 2:
        return None
    unknown, explained = _unknown(regression), _explained(regression, fit.central)
    if not (unknown > _MAX_UNKNOWN or explained > _MAX_EXPLAINED):
        return None
    share = max(unknown, explained)
    return Finding(
        f"The errors in {', '.join(fit.record.observations.names[:-1])} are large beside "
        f"the spread of the true values, or of their clumps (noise share {share:.0%}). "
        "This fit treats the fitted population as exact, which at this level makes the "
        'intervals too narrow, and may shift them. Use x_prior="joint".',
        NoisyInputWarning,
    )


def _unknown(regression: Regression) -> float:
    """The share of the true inputs' variance that the measurements leave unknown.

    With several inputs, it is for the direction in which that share is largest. With
    groups that have their own populations, it is of the variance within them.
    """
    means, within = [], np.zeros(())
    for chunk in regression.chunks():
        components, weight = chunk.components, np.exp(chunk.components.log_weight)
        means.append((weight * components.inputs).sum(axis=1))
        spread = components.inputs - means[-1][:, None]
        if isinstance(population := chunk.parts.population, PopulationByGroup):
            means[-1] = means[-1] - population.shifts
        own = weight * (components.cov[:-1, :-1] + spread[:, None] * spread)
        within = within + own.sum(axis=(2, 3)) / regression.data.size
    total = within + np.cov(np.hstack(means), bias=True)
    return float(np.linalg.eigvals(np.linalg.pinv(total) @ within).real.max())


def _explained(regression: Regression, values: Values) -> float:
    """The share of a residual's variance that trusting the population takes away.

    This is large for clumps that are narrower than the errors, however far apart they are.
    Each object counts by its leverage, so the crowded edge of a power law counts for less.
    """
    untrusting = replace(
        regression, parts=regression.parts._replace(population=Population())
    )
    less, more = (own.moments(values) for own in (regression, untrusting))
    shares = 1 - (less.variance + less.scatter) / (more.variance + more.scatter)
    inputs = regression.data.inputs[regression.noisy]
    squares = (inputs - inputs.mean(axis=1, keepdims=True)) ** 2
    leverage = 1 + (squares / (squares.mean(axis=1, keepdims=True) + TINY)).sum(axis=0)
    return float(np.average(shares, weights=leverage))
