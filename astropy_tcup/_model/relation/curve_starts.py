"""Rough fits of a curve, from which to look for modes. None leaves the bounds."""

from collections.abc import Callable

import numpy as np

from ..data import Array
from .misfit import Misfit

__all__ = [
    "linear_terms",
    "rough_curves",
    "sensitivity",
    "solve_amplitudes",
    "with_amplitudes",
]

#: Values (S, N) for free parameters (S, D).
_Evaluate = Callable[[Array], Array]
_TOO_LARGE = 30.0  # a guess that exceeds the data by this factor says nothing


def solve_amplitudes(misfit: Misfit, guess: Array) -> list[Array]:
    """The guess, and the guess with its linear parameters fitted to the data.

    An amplitude is often left at its default, which may be 1e26 times too large. From
    there a search would sooner move the feature off the data than shrink it. So a guess
    that is far too large is left out.
    """
    with np.errstate(all="ignore"):
        start, directions = linear_terms(misfit, guess)
        if not len(directions):
            return [guess]
        (solved,), (values,) = with_amplitudes(misfit, start[None], directions)
        guessed = misfit.unscaled(guess[None])[0]
    rows = np.isfinite(values) & np.isfinite(guessed)
    if not rows.any():
        return [guess]
    too_large = np.abs(guessed[rows]).max() > _TOO_LARGE * np.abs(_output(misfit)).max()
    return [solved] if too_large else [guess, solved]


def _output(misfit: Misfit) -> Array:
    scaling = misfit.curve.scaling
    return misfit.data.output * scaling.spread[-1] + scaling.centre[-1]


def with_amplitudes(
    misfit: Misfit, starts: Array, directions: Array
) -> tuple[Array, Array]:
    """Fit the `linear_terms` of each start (S, D). It gives the scaled curves too."""
    probes = starts[:, None] + np.vstack([directions, np.zeros(starts.shape[1])])
    values = misfit.unscaled(probes.reshape(-1, starts.shape[1]))
    values = values.reshape(*probes.shape[:2], -1)
    base, terms = values[:, -1], values[:, :-1] - values[:, -1:]
    rows = np.abs(values).max(axis=1) < 1e300
    weighted = np.where(rows[:, None], terms * misfit.weights, 0.0)
    targets = np.where(rows, (_output(misfit) - base) * misfit.weights, 0.0)
    sizes = np.abs(weighted).max(axis=2) + 1e-300
    shares = [
        np.linalg.lstsq(design.T / size, target, rcond=None)[0] / size
        for design, size, target in zip(weighted, sizes, targets, strict=True)
    ]
    solved = np.clip(starts + np.nan_to_num(shares) @ directions, *misfit.bounds)
    steps, linear = directions.sum(axis=1), directions.any(axis=0)
    curves = base + np.einsum("sl,sln->sn", (solved - starts)[:, linear] / steps, terms)
    scaling = misfit.curve.scaling
    return solved, (curves - scaling.centre[-1]) / scaling.spread[-1]


def linear_terms(
    misfit: Misfit, guess: Array, places: Array | None = None
) -> tuple[Array, Array]:
    """The guess with its linear parameters as near zero as allowed, and a step in each.

    They are tested at the guess, or at other ``places`` (S, D), since an amplitude does
    not show while its feature is off the data. Of two amplitudes that multiply, only the
    first counts: at zero it silences the other.
    """
    bounds = misfit.bounds
    zero = np.clip(0.0, *bounds)
    room = np.where(bounds[1] > zero, bounds[1] - zero, bounds[0] - zero)
    steps = np.where(guess != zero, guess - zero, np.clip(room / 2, -1, 1))
    places, linear = guess[None] if places is None else places, np.zeros(len(guess), bool)
    # A small term may show only once a large one is out of the way.
    for index in [*range(len(guess))] * 2:
        if linear[index]:
            continue
        probes = np.tile(np.where(linear, zero, places), (3, 1, 1))
        probes[..., index] = zero[index] + steps[index] * np.array([[1.0], [0.7], [0.4]])
        try:
            values = np.nan_to_num(misfit.unscaled(np.concatenate(probes)))
        except Exception:  # a model may refuse a wild value in any way
            continue
        far, middle, near = np.split(values, 3)
        bend, rise = (np.abs(a).max(axis=1) for a in (far - 2 * middle + near, far - near))
        straight, bent = bend < 1e-7 * rise, bend > 1e-7 * rise
        bent &= bend > 1e-13 * np.abs(far).max(axis=1)  # and is not just rounding
        linear[index] = straight.any() and not bent.any()
    return np.where(linear, zero, guess), np.diag(steps)[linear]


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


def rough_curves(misfit: Misfit, guesses: list[Array], patience: int = 50) -> list[Array]:
    """Fits from whichever guess leads to the best, the most promising first."""
    from scipy.optimize import least_squares

    evaluate, bounds, data = misfit.evaluate, misfit.bounds, misfit.data
    # Where the model is undefined must never seem an improvement.
    at_guesses = np.nan_to_num(misfit.residuals(evaluate(np.array(guesses))))
    undefined = 10 * max(1.0, np.abs(at_guesses).max())

    def residuals(values: Array) -> Array:
        inside = np.clip(values, *bounds)
        return np.nan_to_num(misfit.residuals(evaluate(inside[None])[0]), nan=undefined)

    def noise(values: Array) -> Array:
        typical = np.median(np.abs(residuals(values)[data.limit == 0]))
        return np.hypot(data.errors[-1], 1.5 * typical + 1e-12)

    def improve(start: Array, loss: str) -> Array:
        unit, scale = sensitivity(evaluate, start, bounds)[0], noise(start)
        with np.errstate(all="ignore"):
            fit = least_squares(
                lambda change: residuals(start + unit * change) / scale,
                np.zeros(len(start)),
                bounds=(bounds - start) / unit,
                loss=loss,
                f_scale=2.0,
                max_nfev=patience,
            )
        return np.clip(start + unit * fit.x, *bounds)

    def cost(values: Array) -> float:
        scale = noise(values)
        return float(
            np.sum(np.log(scale) + 2 * np.log1p((residuals(values) / scale) ** 2 / 3))
        )

    def search(guess: Array) -> list[Array]:
        plain = improve(improve(guess, "linear"), "linear")
        if not misfit.robust:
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
