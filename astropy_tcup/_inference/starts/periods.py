"""Rough fits of a model with periodic terms, from the peaks of a periodogram.

The likelihood has a narrow peak at every frequency that fits a whole number of cycles into
the data, so no local search could find the best. Each term is searched in turn, in the
residuals of the others (prewhitening).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._model.arrays import Array, grid_step
from ..._model.data import robust_spread
from ..._model.relation.misfit import CurveMisfit
from ..._model.relation.parameters import Wave
from .search import MAX_FITS, improve, with_amplitudes

_PHASES = 32  # that are tried at each peak
_STEPS = 30
_CLOSE = 0.3  # a scaled residual, below which one trial is hardly better than another
_SAME = 1e-4  # a scaled difference, which is above the rounding of a Julian date
_CLIP = 3  # robust sigmas, beyond which a residual counts for no more in a periodogram


def period_fits(misfit: CurveMisfit, guess: Array, start: Array) -> Array:
    """Local fits (S, D) at the highest peaks, with the best first."""
    parameters, found = misfit.parameters, start[None]
    waves = [wave for wave in parameters.waves if parameters.free[wave.frequency]]
    # With several, a second round corrects the first terms for the later ones.
    for wave in waves * min(len(waves), 2):
        directions = misfit.amplitudes(guess, found[:1])[1]
        residuals = _without(misfit, wave, found[0])
        peaks = wave.peaks(misfit.curve.inputs[0], residuals, misfit.weights)
        fits = (_at_peak(misfit, wave, a, found[0], guess, directions) for a in peaks)
        found = np.vstack([*fits, found])
        found = found[np.argsort(misfit.costs(found).sum(axis=1), kind="stable")]
    return found


def _without(misfit: CurveMisfit, wave: Wave, point: Array) -> Array:
    """The residuals of the rest of the model, with its amplitudes fitted afresh."""
    values = misfit.filled(point[None])[0]
    parameters = misfit.parameters
    silent = [a for a in parameters.waves if a is wave or a.tied]  # such as its harmonics
    values[[own.amplitude for own in silent]] = 0.0
    rest = misfit.holding(values, [index for own in silent for index in own[:3]])
    point = rest.located(values)
    curve = with_amplitudes(rest, point[None], rest.amplitudes(point)[1])[1][0]
    residuals = np.nan_to_num(misfit.unmet(curve))
    residuals -= np.median(residuals)
    most = _CLIP * robust_spread(residuals) or np.inf
    return np.clip(residuals, -most, most)


def _at_peak(
    misfit: CurveMisfit,
    wave: Wave,
    frequency: float,
    point: Array,
    guess: Array,
    directions: Array,
) -> Array:
    """A local fit from this frequency, and the best of some phases."""
    owners = misfit.parameters.owners
    trials = np.tile(np.where(owners == wave.frequency, frequency, point), (_PHASES, 1))
    if (phase := owners == wave.phase).any():
        low, high = misfit.bounds[:, phase]
        steps = (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
        trials[:, phase] = np.where(high - low < 1, low + (high - low) * steps, steps)
    trials = with_amplitudes(misfit, np.clip(trials, *misfit.bounds), directions)[0]
    # An outlier or a tangent's pole would spoil those least squares.
    trials = np.vstack([trials, np.where(directions.any(axis=0), guess, trials)])
    costs = np.log(np.abs(misfit.residuals(trials)) + _CLOSE).sum(axis=1)
    best = trials[np.argmin(costs)]
    for own in (replace(misfit, nu=1),) * 2 + (misfit,):
        best = improve(own, best, _STEPS)
    return np.asarray(best)


def aliases(misfit: CurveMisfit, best: Array, found: Array, margin: float) -> list[Array]:
    """The best fit, and others nearly as good at other frequencies within the bounds."""
    frequencies = np.isin(misfit.parameters.owners, bounded_frequencies(misfit))
    costs = misfit.costs(np.vstack([best, found])).sum(axis=1)
    kept, span = [best], np.ptp(misfit.curve.inputs[0])
    for index in np.argsort(costs[1:]):
        own = np.sort(np.abs(np.array([found[index], *kept])[:, frequencies]))
        cycles_apart = span * np.abs(own[1:] - own[0]).max(axis=1)
        if costs[1 + index] < costs[0] + margin and cycles_apart.min() > 0.5:
            kept.append(found[index])
    return kept[:MAX_FITS]


def bounded_frequencies(misfit: CurveMisfit) -> list[int]:
    """The free ones that have two bounds. The user's guess is no guide to those."""
    parameters = misfit.parameters
    bounded = parameters.free & np.isfinite(parameters.bounds).all(axis=0)
    return [wave.frequency for wave in parameters.waves if bounded[wave.frequency]]


def is_phase(misfit: CurveMisfit) -> Array:
    """(D,)."""
    return np.isin(misfit.parameters.owners, [a.phase for a in misfit.parameters.waves])


def lowest_aliases(misfit: CurveMisfit, fit: Array) -> Array:
    """The same values at the data, from the lowest frequencies that their bounds allow."""
    parameters = misfit.parameters
    for wave in parameters.waves:
        if not parameters.free[wave.frequency] or parameters.priors[wave.frequency]:
            continue
        trials = _aliases_of(misfit, wave, misfit.filled(fit[None])[0])
        points = np.clip([fit, *map(misfit.located, trials)], *misfit.bounds)
        curves = misfit.evaluate(points)
        frequencies = misfit.filled(points)[:, wave.frequency]
        same = np.abs(curves - curves[0]).max(axis=1) < _SAME
        # A tie goes to the fit itself, unless it is on the wrong side of zero.
        sizes = np.abs(frequencies)
        sizes[0] *= 1 + 1e-6 * (-1 if frequencies[0] * frequencies[1] > 0 else 1)
        fit = points[np.argmin(np.where(same, sizes, np.inf))]
    return fit


def _aliases_of(misfit: CurveMisfit, wave: Wave, values: Array) -> Iterator[Array]:
    """Parameters that would give the same values, if the inputs lay on a grid.

    With a step of h, a frequency f cannot be told from k / h + f or k / h - f, for any
    whole number k. For a sine, the second also takes half a cycle of phase.
    """
    times, bounds = np.unique(misfit.curve.inputs[0]), misfit.parameters.bounds
    rate = 1 / grid_step(times)
    (low, high), frequency = bounds[:, wave.frequency], values[wave.frequency]
    side = -1 if high <= 0 or misfit.parameters.values[wave.frequency] < 0 else 1
    least = max(low if side > 0 else -high, 0)
    # The phase goes into a cycle that is near its present value, and within its bounds.
    first, last = bounds[:, wave.phase]
    cycle = min(max(first, values[wave.phase] - 1), last - 1)
    for sign, turn in ((1, 0), (-1, 0), (-1, 1 / 2)):
        alias = side * (least + (side * sign * frequency - least) % rate)
        phase = sign * values[wave.phase] + (sign * frequency - alias) * times[0] + turn
        other = values.copy()
        other[[wave.frequency, wave.phase]] = alias, cycle + (phase - cycle) % 1
        yield other


def nearest_phases(misfit: CurveMisfit, fits: Array) -> Array:
    """The same curves, with each phase and each amplitude's sign near the guess.

    Half a cycle changes the sign of a sine, and a whole one changes nothing.
    """
    parameters, owners = misfit.parameters, misfit.parameters.owners
    loose = np.isinf(misfit.bounds).all(axis=0)
    loose &= np.array([parameters.priors[index] is None for index in owners], bool)
    for wave in parameters.waves:
        amplitude, phase = ((owners == i) & loose for i in (wave.amplitude, wave.phase))
        other = np.where(amplitude, -fits, fits + phase / 2)
        same = np.abs(misfit.evaluate(other) - misfit.evaluate(fits)).max(axis=1) < _SAME
        wrong = (fits * amplitude).sum(axis=1) * parameters.values[wave.amplitude] < 0
        fits = np.where((same & wrong)[:, None], other, fits)
    away = (misfit.filled(fits[:1])[0] - parameters.values)[owners]
    cycles = np.round(away) + np.round(fits - fits[0])
    return np.where(is_phase(misfit) & loose, fits - cycles, fits)
