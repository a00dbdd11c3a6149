"""The one set of parameter values that stands for a posterior."""

from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling import Parameter
from scipy.optimize import approx_fprime, least_squares

from .._inputs.model.periodic import drift_of, periodic_terms
from .._inputs.model.template import Template
from .._model.arrays import TINY, Array

_PLACES = 40  # inputs, at which curves are compared
_NOISE = 2.2  # the median of n draws is within _NOISE / sqrt(n) sigmas, nine times in ten
_THIN, _PULL = 0.005, 0.1  # sigmas: the width of a ridge, and the pull towards the medians
_UNDEFINED = 1e6  # sigmas, where a curve has no value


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


class _Curves:
    """The posterior's curve at some of the data's inputs, from a ``sample`` of draws."""

    def __init__(self, template: Template, sample: Array) -> None:
        self._function, inputs = template.function, template.observations.data.inputs
        if self._function.pointwise:
            count = min(inputs.shape[1], _PLACES)
            places = np.linspace(0, inputs.shape[1] - 1, count).astype(int)
            inputs = inputs[:, np.argsort(inputs[0])[places]]
        self._inputs, curves = inputs, self._function(sample, inputs)
        self._centre, spread = np.median(curves, axis=0), curves.std(axis=0)
        useful = spread > 1e-14 * np.abs(self._centre)
        self._weights = np.where(useful, 1 / spread / np.sqrt(useful.sum()), 0.0)

    def misses(self, values: Array) -> Array:
        """For parameters (S, P). Each row's norm is its rms distance, in sigmas."""
        curves = self._function(self._function.tie(values), self._inputs)
        return np.nan_to_num((curves - self._centre) * self._weights, nan=_UNDEFINED)


@np.errstate(all="ignore")
def central_values(template: Template, draws: Array, sample: Array) -> Array:
    """Each parameter's median, unless those together miss the posterior's curve.

    That happens when parameters are strongly correlated, as a polynomial's are far from
    zero: medians that come from different draws do not belong together. We then fit that
    curve, and otherwise stay as near to the medians as we can. It is taken from ``sample``,
    a few hundred of the draws.
    """
    tie, curves = template.function.tie, _Curves(template, sample)
    medians = tie(_medians(template, draws)[None])
    trials = np.vstack([medians, sample])
    strays = np.linalg.norm(curves.misses(trials), axis=1)
    units, limits = sample.std(axis=0) + TINY, (draws.min(axis=0), draws.max(axis=0))
    free = np.ptp(sample, axis=0) > 0
    standard = (sample - sample.mean(axis=0)) * free / units
    _, sizes, axes = np.linalg.svd(standard / np.sqrt(len(sample)), full_matrices=False)
    # Along a thin ridge, even the medians' own noise would show in the curve.
    thin = np.sum(sizes > _THIN) < free.sum()
    if strays[0] < (1 if thin else 2) * _NOISE / np.sqrt(len(sample)):
        return np.asarray(medians[0])

    # Each step is one sigma along a principal axis of the draws.
    start, steps = trials[strays.argmin()], sizes[:, None] * axes * units

    def misfit(change: Array) -> Array:
        values = np.clip(start + change @ steps, *limits)[None]
        return np.append(curves.misses(values), _PULL * (values - medians) / units)

    def slopes(change: Array) -> Array:
        """By steps that are large enough to survive rounding."""
        return np.asarray(approx_fprime(change, misfit, 1e-3))

    best = least_squares(misfit, np.zeros(len(steps)), slopes, max_nfev=30).x
    return np.asarray(tie(np.clip(start + best @ steps, *limits)[None])[0])


@np.errstate(all="ignore")
def tolerances(template: Template, central: Array, sample: Array) -> Array:
    """(P,): the change in each parameter alone that would move the curve by one sigma."""
    curves, steps = _Curves(template, sample), 1e-6 * sample.std(axis=0)
    steps = np.maximum(steps, 1e-13 * np.abs(central))
    moves = curves.misses(central + np.diag(steps)) - curves.misses(central[None])
    return np.asarray(np.nan_to_num(steps / np.linalg.norm(moves, axis=1), nan=np.inf))
