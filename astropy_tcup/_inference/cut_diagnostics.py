"""Where the correction for a cut on the output stops being safe."""

from typing import Any

import numpy as np
from scipy.special import softmax

from .._model.likelihood.pointwise import Likelihood
from .._model.measurement.flux import as_normal
from .._model.measurement.truncated import moments_between
from .._model.part import Values
from .._model.population.gaussians import Mixture
from .starts import Setup

__all__ = ["diagnose_cuts"]

_DRAWS, _OBJECTS = 60, 200  # that are looked at


def diagnose_cuts(setup: Setup, values: Values, central: Values) -> dict[str, Any]:
    """Fields of `ModelDiagnostics`, for the draws and one central point."""
    likelihood = setup.likelihood
    found = {"least_passed": _least_passed(setup, values)}
    if isinstance(likelihood.population.fixed, Mixture):
        found["cut_bias"] = _cut_bias(likelihood, central)
    return found


def _least_passed(setup: Setup, values: Values) -> float:
    """The 10 % point of the median object's chance of passing."""
    likelihood = setup.likelihood
    values = values | setup.regression.variables.restore(values)
    rows = slice(None, None, 1 + likelihood.data.size // _OBJECTS)
    components, medians = likelihood.components(rows), []
    size = len(likelihood.scatter.width(values))
    for index in range(0, size, 1 + size // _DRAWS):
        draw = {name: column[index] for name, column in values.items()}
        finished, _, distances = likelihood.at(draw, rows, components)
        stretch = likelihood.stretch(draw, rows, finished)
        level = likelihood.level(draw, rows, distances, stretch, likelihood.passing)
        medians.append(np.median(level))
    return float(np.exp(np.quantile(medians, 0.1)))


def _cut_bias(likelihood: Likelihood, values: Values) -> float:
    """How far the fit is moved, in sigmas, to first order and for normal scatter.

    A population that was fitted to the sample is tilted by the chance of passing. That
    moves an object's expected output by the variance that its inputs leave in it, times the
    gradient of the log of that chance.
    """
    data, total = as_normal(likelihood.data), 0.0
    assert data.cuts is not None
    for rows, components in likelihood.chunks():
        finished, _, (log_weight, residual, variance) = likelihood.at(
            values, rows, components
        )
        weight = softmax(log_weight, axis=0)
        mean = (weight * residual).sum(axis=0)
        known = (weight * (variance + (residual - mean) ** 2)).sum(axis=0)
        unknown = np.maximum(known - data.errors[-1, rows] ** 2, 0.0)
        width = likelihood.scatter.width(values) * likelihood.stretch(
            values, rows, finished
        )
        whole = known + (weight * width**2).sum(axis=0) + data.cuts.width[rows] ** 2
        ends = np.stack([data.cuts.above[-1, rows], data.cuts.below[-1, rows]])
        shift, spread = moments_between((ends - data.output[rows] + mean) / np.sqrt(whole))
        total += np.sum((unknown / whole * shift) ** 2 * spread)
    return float(np.sqrt(total))
