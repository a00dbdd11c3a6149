"""Find the periodic terms of a model, and give each a periodogram."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from astropy.modeling import Model, models

from ..._model.arrays import Array
from ..._model.relation.parameters import Parameters, Wave
from .adapter import terms_of
from .template import Template

#: The number of times that each repeats within one cycle of its phase.
_REPEATS = {
    models.Sine1D.evaluate: 1,
    models.Cosine1D.evaluate: 1,
    models.Tangent1D.evaluate: 2,
}
_OVERSAMPLING = 5  # frequencies across a peak, as astropy has by default
_AT_ONCE, _MAX_FREQUENCIES = 200_000, 20_000_000
_PEAKS = 8


def periodic_terms(model: Model) -> list[tuple[int, int]]:
    """For each, the index of its amplitude and its `_REPEATS`.

    Its frequency and its phase are the next two parameters.
    """
    each = ((first, _REPEATS.get(type(term).evaluate)) for term, first in terms_of(model))
    return [(first, repeats) for first, repeats in each if repeats]


def drift_of(template: Template) -> Array:
    """As `Parameters.drift`, for the phases and for any polynomial trend beside them."""
    model, epoch = template.model, template.observations.data.inputs[0].mean()
    drift = np.zeros((len(model.param_names),) * 2)
    for first, _ in periodic_terms(model):
        drift[first + 2, first + 1] = epoch
    for term, first in terms_of(model):
        if type(term) is models.Linear1D:
            drift[first + 1, first] = epoch
        elif type(term) is models.Polynomial1D and term.domain == term.window:
            for i, j in combinations(range(term.degree + 1), 2):  # Taylor's series
                drift[first + i, first + j] = comb(j, i) * epoch ** (j - i)
    return drift


def with_waves(parameters: Parameters, template: Template) -> Parameters:
    """A phase whose bounds allow every value is freed of them, and wrapped afterwards."""
    bounds, priors, waves = parameters.bounds.copy(), list(parameters.priors), []
    groups, inputs = template.observations.groups, template.observations.data.inputs[0]
    for first, repeats in periodic_terms(template.model) if np.ptp(inputs) else ():
        frequency, phase, start = first + 1, first + 2, None
        shared = not (groups and parameters.names[phase] in groups.differing)
        width = np.ptp(bounds[:, phase])
        if parameters.free[phase] and shared and width >= 1 and _is_flat(priors[phase]):
            low, high = bounds[:, phase]
            start = low if np.isfinite(low) else high - 1 if np.isfinite(high) else None
            bounds[:, phase], priors[phase] = (-np.inf, np.inf), None
        peaks = partial(_peaks, _search_range(parameters, frequency, inputs), repeats)
        tied = bool(template.model.tied[parameters.names[frequency]])
        waves.append(Wave(first, frequency, phase, tied, peaks, start))
    if not waves:
        return parameters
    own = replace(parameters, bounds=bounds, priors=tuple(priors), waves=tuple(waves))
    return replace(own, drift=_free_drift(own, template))


def _free_drift(parameters: Parameters, template: Template) -> Array:
    """See `Parameters`. A prior or a bound holds a value where the input is zero."""
    values, free = parameters.values, parameters.free
    # A harmonic's frequency may be tied to another.
    steps = np.where(values == 0, 1.0, values) / 1024
    tied = template.function.tie(values + np.vstack([np.diag(steps * free), 0 * steps]))
    derivatives = (tied[:-1] - tied[-1]).T / steps
    has_prior = np.array([prior is not None for prior in parameters.priors])
    held = has_prior | np.isfinite(parameters.bounds).any(axis=0)
    return np.asarray(~held[:, None] * drift_of(template) @ derivatives)


def _is_flat(prior: Any) -> bool:
    return prior is None or type(prior.distribution).__name__ == "Uniform"


def _search_range(parameters: Parameters, index: int, inputs: Array) -> tuple[float, float]:
    """The frequency's bounds. Without one, it is searched up to about Nyquist's."""
    (low, high), guess = parameters.bounds[:, index], parameters.values[index]
    span = _OVERSAMPLING * np.ptp(inputs)
    nyquist = min(0.5 / np.median(np.diff(np.unique(inputs))), _AT_ONCE / span)
    if high <= 0 or (guess < 0 and low < 0):  # the mirror image
        low, high, guess, sign = -high, -low, -guess, -1
    else:
        sign = 1
    low = max(low, 0.0)
    if not np.isfinite(high):
        high = min(max(nyquist, 2 * guess, 2 * low), low + _AT_ONCE / span)
    if parameters.free[index] and (high - low) * span > _MAX_FREQUENCIES:
        raise ValueError(
            f"The bounds of {parameters.names[index]} hold {(high - low) * span:.1e} "
            f"frequencies that these data could tell apart, and the limit is "
            f"{_MAX_FREQUENCIES:.0e}. Narrow them."
        )
    return sign * low, sign * high


def _peaks(
    ends: tuple[float, float], repeats: int, inputs: Array, values: Array, weights: Array
) -> Array:
    """The frequencies at the highest peaks of the Lomb-Scargle periodogram."""
    from astropy.timeseries import LombScargle

    low, high = np.abs(ends) * repeats
    count = int((high - low) * _OVERSAMPLING * np.ptp(inputs)) + 2
    grid = low + (high - low) * (np.arange(count) + 0.5) / count
    periodogram = LombScargle(inputs - inputs.mean(), values, 1 / weights)
    pieces = np.array_split(grid, 1 + count // _AT_ONCE)
    power = np.concatenate([periodogram.power(own) for own in pieces])
    power = np.pad(np.nan_to_num(power, posinf=0), 1, constant_values=-np.inf)
    tops = np.flatnonzero((power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:]))
    highest = tops[np.argsort(-power[tops + 1])[:_PEAKS]]
    return np.asarray(np.sign(ends[1]) * grid[highest] / repeats)
