"""The one set of parameter values that stands for a posterior."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling import Parameter

from .._inputs.model.periodic import drift_of, periodic_terms
from .._inputs.model.template import Template
from .._model.arrays import Array
from .._model.relation import Linear


class FittedValue(NamedTuple):
    """What a fit wrote into a parameter."""

    value: float
    unit: Any
    error: float

    def differs(self, parameter: Parameter) -> bool:
        """Whether the parameter now holds something else, in whatever unit."""
        value = parameter.value
        if self.unit is not None and parameter.unit is not None:
            try:
                value = parameter.unit.to(self.unit, value)
            except u.UnitsError:
                return True
        allowed = self.error / 100 + 1e-14 * abs(self.value)
        return not np.all(np.abs(value - self.value) <= allowed)


def _medians(template: Template, draws: Array) -> Array:
    """A periodic model's are taken in the middle of the data; see `Parameters.drift`."""
    medians = np.median(draws, axis=0)
    if not (phases := [first + 2 for first, _ in periodic_terms(template.model)]):
        return medians
    to_middle = np.eye(len(medians)) + drift_of(template)
    changes = (draws - medians) @ to_middle.T
    mean = np.angle(np.exp(2j * np.pi * changes[:, phases]).mean(axis=0)) / (2 * np.pi)
    changes[:, phases] -= np.round(changes[:, phases] - mean)  # all in one cycle
    medians += np.linalg.solve(to_middle, np.median(changes, axis=0))
    return np.clip(medians, draws.min(axis=0), draws.max(axis=0))


def central_values(template: Template, draws: Array, sample: Array) -> Array:
    """Each parameter's median, unless those together miss the posterior's curve.

    That happens when parameters are almost perfectly correlated, as a polynomial's
    are far from zero: medians that come from different draws do not belong together.
    The posterior's curve is taken from ``sample``, a few hundred of the draws.
    """
    function, relation = template.function, template.relation
    inputs = template.observations.data.inputs
    medians = function.tie(_medians(template, draws)[None])[0]
    if function.pointwise:
        inputs = inputs[:, np.argsort(inputs[0])[:: max(1, inputs.shape[1] // 25)]]
    with np.errstate(all="ignore"):
        curves = function(np.vstack([sample, medians]), inputs)
        centre, spread = np.median(curves[:-1], axis=0), curves[:-1].std(axis=0)
        useful = spread > 1e-14 * np.abs(centre)
        distance = (curves - centre)[:, useful] / spread[useful]
        strays = np.sqrt((distance**2).sum(axis=1) / max(useful.sum(), 1))
    if strays[-1] < 0.1:
        return medians

    if not isinstance(relation, Linear):
        return medians if strays[-1] < 1 else sample[np.nanargmin(strays[:-1])]
    free = (np.ptp(draws, axis=0) > 0) & relation.matrix.any(axis=0)  # and so not tied
    deviations = (draws - medians)[:, free]
    if strays[-1] < 1 and np.linalg.cond(deviations / deviations.std(axis=0)) < 200:
        return medians
    # Take the medians of well-conditioned coefficients, which differ from the
    # parameters' own by no more than the sampling noise.
    effect = relation.metric @ relation.matrix[:, free]
    norms = np.linalg.norm(effect, axis=0)
    shift = np.median(deviations @ effect.T, axis=0)
    medians[free] += np.linalg.lstsq(effect / norms, shift, rcond=1e-15)[0] / norms
    limits = draws.min(axis=0), draws.max(axis=0)
    return function.tie(np.clip(medians, *limits)[None])[0]
