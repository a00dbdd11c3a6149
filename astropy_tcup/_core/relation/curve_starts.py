"""Rough fits of a curve, from which to look for modes. None leaves the bounds."""

from collections.abc import Callable

import numpy as np

from ..data import Array

__all__ = ["rough_curves", "sensitivity", "solve_amplitudes"]

#: Values (S, N) for free parameters (S, D).
_Evaluate = Callable[[Array], Array]
_TOO_LARGE = 30.0  # a guess that exceeds the data by this factor says nothing


def solve_amplitudes(
    evaluate: _Evaluate, guess: Array, bounds: Array, target: Array, errors: Array
) -> list[Array]:
    """The guess, and the guess with its linear parameters fitted to the data.

    An amplitude is often left at its default, which may be 1e26 times too large. From
    there a search would sooner move the feature off the data than shrink it. So a guess
    that is far too large is left out.
    """
    with np.errstate(all="ignore"):
        start, directions = _linear_directions(evaluate, guess, bounds)
        if not len(directions):
            return [guess]
        values = evaluate(np.vstack([start + directions, start, guess]))
    rows = np.isfinite(values).all(axis=0)
    if not rows.any():
        return [guess]
    *moved, base, guessed = values[:, rows]
    weight = 1 / np.hypot(errors, np.median(errors) + 1e-3)[rows]
    terms = (moved - base) * weight
    sizes = np.abs(terms).max(axis=1) + 1e-300
    shares = np.linalg.lstsq(terms.T / sizes, (target[rows] - base) * weight, rcond=None)[0]
    solved = np.clip(start + (shares / sizes) @ directions, *bounds)

    too_large = np.abs(guessed).max() > _TOO_LARGE * np.abs(target).max()
    return [solved] if too_large else [guess, solved]


def _linear_directions(
    evaluate: _Evaluate, guess: Array, bounds: Array
) -> tuple[Array, Array]:
    """The guess with its linear parameters as near zero as allowed, and a step in each.

    Of two amplitudes that multiply, only the first counts: at zero it silences the other.
    """
    zero = np.clip(0.0, *bounds)
    room = np.where(bounds[1] > zero, bounds[1] - zero, bounds[0] - zero)
    steps = np.where(guess != zero, guess - zero, np.clip(room / 2, -1, 1))
    start, linear = guess.copy(), np.zeros(len(guess), bool)
    # A small term may show only once a large one is out of the way.
    for index in [*range(len(guess))] * 2:
        if linear[index]:
            continue
        probes = np.tile(start, (3, 1))
        probes[:, index] = zero[index] + steps[index] * np.array([1.0, 0.7, 0.4])
        try:
            far, middle, near = np.nan_to_num(evaluate(probes))
        except (ArithmeticError, ValueError):  # it may be far from any sensible value
            continue
        if np.abs(far - 2 * middle + near).max() < 1e-7 * np.abs(far - near).max():
            start[index], linear[index] = zero[index], True
    return start, np.diag(steps)[linear]


def sensitivity(evaluate: _Evaluate, at: Array, bounds: Array) -> tuple[Array, Array]:
    """The change in each parameter that moves a curve by 1 (rms), and the Jacobian.

    Parameters may be of any size, so the steps are found by trial.
    """
    natural = np.where(at != 0, np.abs(at), 1.0)
    step, size = 1e-6 * natural, len(at)
    for _ in range(25):
        # A step goes at most half way to a bound, where a model may be singular.
        ahead, behind = np.minimum(step, np.abs(bounds[::-1] - at) / 2)
        values = evaluate(at + np.vstack([np.diag(ahead), -np.diag(behind), 0 * step]))
        slope = np.nan_to_num(values[:size] - values[size:-1]) / (ahead + behind)[:, None]
        height = np.sqrt(np.mean((slope * step[:, None]) ** 2, axis=1))
        wanted = 1e-5 * np.sqrt(1 + np.nanmean(values[-1] ** 2) / 1e6)
        if (found := (height > wanted / 30) & (height < wanted * 30)).all():
            break
        step = step * np.where(found, 1, np.clip(wanted / (height + 1e-200), 1e-3, 1e3))
    reach = np.where(found, step / np.where(found, height, 1), natural)
    return reach, (slope * found[:, None]).T


def rough_curves(
    evaluate: _Evaluate,
    guesses: list[Array],
    bounds: Array,
    target: Array,
    errors: Array,
    robust: bool,
) -> list[Array]:
    """Fits from whichever guess leads to the best, the most promising first."""
    from scipy.optimize import least_squares

    # Where the model is undefined must never seem an improvement.
    at_guesses = np.nan_to_num(target - evaluate(np.array(guesses)))
    undefined = 10 * max(1.0, np.abs(at_guesses).max())

    def misfit(values: Array) -> Array:
        inside = np.clip(values, *bounds)
        return np.nan_to_num(target - evaluate(inside[None])[0], nan=undefined)

    def noise(values: Array) -> Array:
        return np.hypot(errors, 1.5 * np.median(np.abs(misfit(values))) + 1e-12)

    def improve(start: Array, loss: str) -> Array:
        unit, scale = sensitivity(evaluate, start, bounds)[0], noise(start)
        with np.errstate(all="ignore"):
            fit = least_squares(
                lambda change: misfit(start + unit * change) / scale,
                np.zeros(len(start)),
                bounds=(bounds - start) / unit,
                loss=loss,
                f_scale=2.0,
                max_nfev=50,
            )
        return np.clip(start + unit * fit.x, *bounds)

    def cost(values: Array) -> float:
        scale = noise(values)
        return float(
            np.sum(np.log(scale) + 2 * np.log1p((misfit(values) / scale) ** 2 / 3))
        )

    def search(guess: Array) -> list[Array]:
        plain = improve(improve(guess, "linear"), "linear")
        if not robust:
            return [plain]
        fits = [improve(improve(start, "soft_l1"), "cauchy") for start in (guess, plain)]
        return sorted([*fits, improve(guess, "cauchy"), plain], key=cost)

    if not bounds.size:
        return guesses[:1]
    best, *others = map(search, guesses)
    for fits in others:
        if cost(fits[0]) < cost(best[0]) - 1:
            best = fits
    return best
