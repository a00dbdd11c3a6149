"""Rough fits of a curve, near the user's guess and far from it.

The far candidates are random leaps in the non-linear parameters, ranked once their
amplitudes have been solved for. Each round leaps from the guess and from the best fits so
far.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._model.arrays import HUGE, TINY, Array
from ..._model.data import Data
from ..._model.relation.curve import Curve
from ..._model.relation.curve_prior import (
    TOLERANCE,
    CurvePrior,
    generous_noise,
    paper_curve_prior,
    wide_curve_prior,
)
from ..._model.relation.default_prior import Assumptions, DefaultPrior, prior_scale
from ..._model.relation.linear import cancelling
from ..._model.relation.misfit import CurveMisfit, sensitivity
from ..._model.relation.parameters import Parameters
from ..._model.relation.variables import Affine, Variables
from .periods import (
    aliases,
    bounded_frequencies,
    is_phase,
    lowest_aliases,
    nearest_phases,
    period_fits,
)
from .ridge import find_ridge
from .rough import RoughRelation
from .search import DISTINCT, MAX_ROWS, best_fits, improve, search, with_amplitudes

# These find the best fit from every start in the tests, and from both of NIST's.
_ROUNDS, _LEAPS, _DESCENTS, _DESCENT_STEPS, _STEPS = 3, 400, 8, 20, 300
# Of a robust fit. Heavier tails would write off a narrow feature as outliers.
_NU = 3
# Differences in log likelihood: neither fit is better; the worse one may still hold a mode.
_TIE, _RIVAL = 1, 6
_TOO_LARGE = 30  # a guess that exceeds the data by this factor says nothing


def rough_curve(
    curve: Curve, parameters: Parameters, data: Data, assumed: Assumptions
) -> RoughRelation:
    """Rough fits, and the default priors. ``data`` is scaled."""
    owners = parameters.owners
    bounds = parameters.bounds[:, owners]
    misfit = CurveMisfit(data, bounds, _NU if assumed.robust else None, curve, parameters)
    guesses, passed_over = _guesses(misfit), None
    if assumed.wide or parameters.knots or parameters.waves:
        fits, passed_over = _near_and_far(misfit, guesses)
    else:  # the paper's prior is placed by a local fit that takes the limits as values
        fits = _near(replace(misfit, data=replace(data, limit=0 * data.limit)), guesses)

    found = misfit.in_order(np.array(fits))
    fits = [lowest_aliases(misfit, fit) for fit in found]
    # The user who bounds a frequency has allowed any alias within those bounds.
    bounded = np.isin(owners, bounded_frequencies(misfit))
    higher = found[(found != fits)[:, bounded].any(axis=1)]
    misfit, fits = _with_one_sign(misfit, nearest_phases(misfit, np.array(fits)))
    parameters, bounds = misfit.parameters, misfit.bounds
    best, default = fits[0], np.array([parameters.priors[i] is None for i in owners], bool)
    normal = default & ~np.isfinite(bounds).all(axis=0)
    errors = generous_noise(misfit, best, assumed)
    wide = _wide_prior(misfit, fits, normal, errors)
    # Each variable is one parameter less its best value, in units of about four errors.
    change, jacobian = sensitivity(misfit.evaluate, best, bounds)
    residuals = data.output - misfit.evaluate(best[None])
    noise = (
        4 * np.nanmedian(np.hypot(residuals, data.errors[-1])) + curve.scaling.resolution
    )
    units = np.minimum(change * noise / np.sqrt(data.size), np.ptp(bounds, axis=0) / 4)
    units = np.minimum(units, wide.width) if assumed.wide else units
    matrix = np.eye(len(parameters.values))[:, owners] @ parameters.from_middle * units
    to_parameters = Affine(misfit.filled(best[None])[0], matrix)

    def on_variables(prior: CurvePrior) -> DefaultPrior:
        standard = (best - prior.centre) / prior.width, np.diag(units / prior.width)
        rows = np.flatnonzero(normal)
        return DefaultPrior(rows, Affine(*(a[rows] for a in standard)), prior.skew * units)

    paper = (
        None if assumed.wide else paper_curve_prior(misfit, guesses[0], best, assumed.std)
    )
    ridge = None
    if curve.pointwise:
        widths = np.minimum((paper or wide).width, np.ptp(bounds, axis=0) / 4)
        ridge = find_ridge(misfit, best, jacobian, errors, widths, default)
    sloped = default & jacobian.any(axis=0)  # one with no slope may still move a step
    names = np.array(parameters.names)[owners[sloped]]
    return RoughRelation(
        Variables(
            parameters,
            owners,
            to_parameters,
            None,
            (bounds - best) / units,
            curve.function.tie,
        ),
        [(fit - best) / units for fit in fits],
        np.full(len(owners), 1 / noise),
        prior_scale(data, residuals, assumed),
        on_variables(wide),
        paper and on_variables(paper),
        passed_over=None if passed_over is None else (passed_over - best) / units,
        alias=(higher[0] - best) / units if len(higher) else None,
        degenerate=tuple(names[cancelling(jacobian[:, sloped], TOLERANCE)].tolist()),
        ridge=ridge,
    )


def _wide_prior(
    misfit: CurveMisfit, fits: list[Array], normal: Array, noise: Array
) -> CurvePrior:
    """Parameters that vary between the groups are held here, but not in the posterior.

    They must be freed, or a phase at a date of zero would seem to fix the frequency.
    """
    parameters = misfit.parameters
    free = parameters.free | np.isin(parameters.names, parameters.varied)
    whole = replace(parameters, free=free)
    freed = replace(misfit, parameters=whole, bounds=whole.bounds[:, whole.owners])
    points = [freed.located(values) for values in misfit.filled(np.array(fits))]
    takes_it = np.isin(whole.owners, parameters.owners[normal])
    _, width, skew = wide_curve_prior(freed, points, takes_it, noise)
    places = [whole.owners.tolist().index(owner) for owner in parameters.owners]
    return CurvePrior(fits[0], width[places], skew[places])


@np.errstate(all="ignore")
def _with_one_sign(misfit: CurveMisfit, fits: Array) -> tuple[CurveMisfit, list[Array]]:
    """Keep positive any parameter whose sign makes no difference, as if it were squared.

    It is kept negative if the user's guess was, or if the bounds allow nothing else.
    """
    parameters, owners = misfit.parameters, misfit.parameters.owners
    guarded = replace(misfit, curve=misfit.curve.guarded())

    def change_from(factor: float) -> Array:
        """In the curve, when each parameter in turn is multiplied by this."""
        factors = np.where(np.eye(len(owners) + 1, len(owners)), factor, 1)
        curves = guarded.evaluate(np.clip(fits[0] * factors, *misfit.bounds))
        return np.asarray(np.abs(curves[:-1] - curves[-1]).max(axis=1))

    flipped, halved = change_from(-1), change_from(1 / 2)
    even = (flipped < 1e-9 * halved) & (halved > 1e-6)
    even &= np.array([parameters.priors[index] is None for index in owners], bool)
    even &= (misfit.bounds[0] < 0) & (misfit.bounds[1] > 0)
    side, bounds = np.where(parameters.values[owners] < 0, -1, 1), parameters.bounds.copy()
    bounds[(1 - side[even]) // 2, owners[even]] = 0
    own = replace(parameters, bounds=bounds)
    misfit = replace(misfit, parameters=own, bounds=bounds[:, owners])
    return misfit, list(np.clip(np.where(even, side * np.abs(fits), fits), *misfit.bounds))


def _guesses(misfit: CurveMisfit) -> list[Array]:
    """The user's guess, and the same with its amplitudes fitted to the data.

    An amplitude is often left at its default, which may be 1e26 times too large. From there
    a search would sooner move the feature off the data than shrink it, so that guess is
    dropped.
    """
    parameters, data = misfit.parameters, misfit.data
    guesses = [misfit.located(np.clip(parameters.values, *parameters.bounds))]
    with np.errstate(all="ignore"):
        origin, directions = misfit.amplitudes(guesses[0])
        guessed = misfit.unscaled(guesses[0][None])[0]
        if len(directions) and (defined := np.isfinite(guessed)).any():
            wild = np.abs(guessed[defined]).max() > _TOO_LARGE * np.abs(misfit.output).max()
            guesses = [
                *guesses[: not wild],
                *with_amplitudes(misfit, origin[None], directions)[0],
            ]
    undefined = np.isnan(misfit.evaluate(guesses[0][None])[0])
    # A noisy input may have been measured outside the curve's domain.
    if undefined.all() or (undefined & ~data.plus[:-1].any(axis=0)).any():
        raise ValueError(
            f"The model is not finite at {undefined.sum()} of the inputs with its "
            "present parameter values, which are the starting guess. If the inputs are "
            "dates, subtract an epoch from them."
        )
    return guesses


def _near(misfit: CurveMisfit, guesses: list[Array]) -> list[Array]:
    """Local fits from whichever guess leads to the best. The first guess wins a tie."""
    best: list[Array] = []
    for guess in guesses:
        fits = search(replace(misfit, nu=None), [guess], _STEPS)
        if misfit.nu is not None:
            fits = best_fits(misfit, search(misfit, [guess, *fits], _STEPS), _RIVAL)
        if not best or _gains(misfit, np.array(fits[:1]), best[0])[0] > _TIE:
            best = fits
    return best


def _near_and_far(misfit: CurveMisfit, guesses: list[Array]) -> tuple[list[Array], Any]:
    """The best fits, unless the guess points to a real feature that is not the best.

    In that case the better fit is the second result, which is otherwise None.
    """
    near = _near(misfit, guesses)
    # A convolution's time and memory grow with its width, so it is given no wild values.
    if not (misfit.bounds.size and misfit.curve.function.pointwise):
        return near, None
    misfit = replace(misfit, curve=misfit.curve.guarded())
    with np.errstate(all="ignore"):
        found = _explore(_without_spikes(misfit), guesses[0], near[0])
        if misfit.parameters.waves:
            found = np.vstack([period_fits(misfit, guesses[0], found[0]), found[1:]])
        gains, unguessed = _gains(misfit, found, near[0]), bounded_frequencies(misfit)
        if not (gains.max() > _TIE or unguessed):
            return near, None
        # Of equivalent fits, such as a sine's with another phase, take the nearest.
        ties = found[gains > gains.max() - _TIE / 10]
        leaps = np.arcsinh(ties / (np.abs(guesses[0]) + TINY)) - np.sign(guesses[0])
        leaps *= ~is_phase(misfit)
        best = _near(misfit, [ties[np.abs(leaps).sum(axis=1).argmin()]])[0]

        guessed = not misfit.parameters.knots
        strength = guessed and _own_feature(misfit, guesses[-1], near[0], best)
        # Among N places, noise alone gains about ln N at one of them.
        if strength and not unguessed and gains.max() < 2 + np.log(misfit.data.size):
            return near, None
        if strength > DISTINCT and gains.max() > _TIE:
            return near, best
        if unguessed:
            return aliases(misfit, best, found, _RIVAL), None
        return [best, *best_fits(misfit, [best, *found, near[0]], _RIVAL)[1:]], None


def _without_spikes(misfit: CurveMisfit) -> CurveMisfit:
    """For plain least squares, on data that are thinned and cleared of lone outliers."""
    data = misfit.data
    keep = np.random.default_rng(0).permutation(data.size) < MAX_ROWS
    detected = np.flatnonzero(data.limit == 0)
    keep[detected[:: 1 + len(detected) // 100]] = True
    if misfit.nu is not None:
        order = detected[np.lexsort(data.inputs[:, detected])]
        windows = sliding_window_view(np.pad(data.output[order], 2, "reflect"), 5)
        jumps = np.abs(windows[:, 2] - np.median(windows[:, [0, 1, 3, 4]], axis=1))
        keep[order[jumps > max(10 * np.median(jumps), np.percentile(jumps, 90))]] = False
    return replace(misfit.take(keep), nu=None)


def _explore(misfit: CurveMisfit, guess: Array, fit: Array) -> Array:
    """Local fits (S, D) from many leaps."""
    rng, parents, found = np.random.default_rng(0), np.tile(guess, (_LEAPS, 1)), fit[None]
    origin, directions = misfit.amplitudes(guess, _leap(misfit, parents[:30], fit, rng))
    linear = directions.any(axis=0)
    for _ in range(0 if linear.all() else _ROUNDS):
        trials = np.where(linear, origin, _leap(misfit, parents, found[0], rng))
        trials, curves = with_amplitudes(misfit, trials, directions)
        squares = np.fmin((misfit.as_residuals(curves) * misfit.weights) ** 2, HUGE).sum(
            axis=1
        )
        best = trials[np.argsort(squares)[:_DESCENTS]]
        found = np.vstack([found, *(improve(misfit, one, _DESCENT_STEPS) for one in best)])
        found = found[np.argsort(misfit.costs(found).sum(axis=1), kind="stable")]
        parents = rng.choice(np.vstack([guess, found[:3]]), _LEAPS)
    return found


def _leap(
    misfit: CurveMisfit, parents: Array, best: Array, rng: np.random.Generator
) -> Array:
    """Give some parameters a value of a kind that a curve's parameter often is."""
    shape, inputs, (low, high) = parents.shape, misfit.curve.inputs, misfit.bounds
    axis = rng.integers(len(inputs), size=shape)
    # A missing feature is most likely where the best fit so far is worst.
    height = np.abs(misfit.residuals(best[None])[0]) * misfit.weights
    chance = (height / (height.max() or 1)) ** 4 + TINY
    rows = rng.choice(len(chance), (len(parents), 1), p=chance / chance.sum())
    position = inputs[axis, rows]
    length = np.ptp(inputs, axis=1)[axis] * 3 * (6 * len(chance)) ** -rng.random(shape)
    nudged = parents + length * rng.normal(0, 1 / 3, shape)  # a step has no slope to follow
    rate, number = 3 / length, 10 ** rng.uniform(-1, 1, shape)
    multiple = parents * 30 ** rng.normal(size=shape)
    sign = rng.choice([-1, 1, 1, 1, 1], shape)
    kinds = (position, nudged, *(sign * size for size in (length, rate, number, multiple)))
    values = np.choose(rng.integers(len(kinds), size=shape), kinds)

    # Change about one parameter, half of them or all. Sometimes rescale them all together.
    share = rng.choice([1 / shape[1], 0.5, 1.0], (len(parents), 1))
    values = np.where(rng.random(shape) < share, values, parents)
    values[::8] = parents[::8] * 10 ** rng.uniform(-3, 3, (len(values[::8]), 1))
    anywhere = low + (high - low) * rng.random(shape)
    inside = (values > low) & (values < high)
    return np.where(inside, values, np.where(np.isfinite(anywhere), anywhere, parents))


def _gains(misfit: CurveMisfit, fits: Array, reference: Array) -> Array:
    """In log likelihood. With heavy tails, to pass through one more object is no gain."""
    base, robust = misfit.costs(reference[None])[0], misfit.nu is not None
    gains = (base - misfit.costs(fit[None])[0] for fit in fits)
    return np.array([gain.sum() - robust * max(gain.max(), 0) for gain in gains])


def _own_feature(misfit: CurveMisfit, guess: Array, near: Array, best: Array) -> float:
    """The significance of what the guess points to, in the residuals of the best fit.

    It is zero unless the near fit is shaped like the guess, and what it adds to the best
    fit is still to be seen there, as a spectrum's second line would be.
    """
    curves = np.nan_to_num(misfit.evaluate(np.array([guess, near, best])))
    residuals = misfit.unmet(curves[-1])
    noise = np.sqrt(misfit.variances(residuals[None])[0])
    tangent = sensitivity(misfit.evaluate, best, misfit.bounds)[1] / noise[:, None]
    tangent /= np.linalg.norm(tangent, axis=0) + TINY
    shapes = (curves[:2] / noise).T
    meant, feature = (shapes - tangent @ np.linalg.lstsq(tangent, shapes, TOLERANCE)[0]).T
    size, residuals = np.linalg.norm(feature), residuals / noise
    alike = abs(meant @ feature) > size * np.linalg.norm(meant) / 2
    # An outlier must not pass for it.
    weighted = feature / (1 + residuals**2 / (misfit.nu or np.inf))
    seen = weighted @ residuals > weighted @ feature / 2
    return float(max(feature @ residuals, 0) / size) if alike and seen and size > 1 else 0.0
