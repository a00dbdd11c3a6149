"""Rough fits from which to look for modes."""

from collections.abc import Callable

import numpy as np

from .data import Array

__all__ = ["rough_curves", "rough_fits", "sensitivity"]

_SAMPLE = 400
_TRIALS = 150
_MAX_FITS = 3


def rough_fits(design: Array, target: Array, errors: Array, robust: bool) -> list[Array]:
    """The variables of each plausible linear relation, for a design (N, D).

    Least squares comes last. If ``robust``, the best distinct fits through random
    subsets of D points precede it, so that neither an outlier with leverage nor a
    second line can hide a mode.
    """
    n_points, size = design.shape
    weight = 1 / np.hypot(errors, np.median(errors) + 1e-3)
    plain = np.linalg.lstsq(design * weight[:, None], target * weight, rcond=None)[0]
    if not robust or not size:
        return [plain]

    rng = np.random.default_rng(0)
    rows = rng.permutation(n_points)[: max(_SAMPLE, 10 * size)]
    design, target, errors = design[rows], target[rows], errors[rows]
    trials = np.stack([plain, np.zeros(size)])
    if size <= 12:
        subsets = rng.integers(len(rows), size=(_TRIALS, size))
        solved = np.linalg.pinv(design[subsets]) @ target[subsets][..., None]
        trials = np.vstack([trials, solved[..., 0]])

    def judge(trials: Array) -> tuple[Array, Array, Array]:
        residual = np.abs(target - trials @ design.T)
        # Skip the points that a trial passes through by construction.
        rank = min(size + (len(rows) - size) // 4, len(rows) - 1)
        scale = 2 * np.partition(residual, rank, axis=1)[:, rank] + 1e-14
        variance = scale[:, None] ** 2 + errors**2
        cost = (np.log(variance) / 2 + np.log1p(residual**2 / variance)).sum(axis=1)
        return cost, scale, 1 / (variance + residual**2)

    trials = trials[[0, *np.argsort(judge(trials)[0])[:12]]]
    for _ in range(8):
        weighted = design.T * judge(trials)[2][:, None]
        pull = weighted @ (target - trials @ design.T)[..., None]
        trials = trials + (np.linalg.pinv(weighted @ design) @ pull)[..., 0]

    cost, scale, _ = judge(trials)
    fits: list[Array] = []
    for index in np.argsort(cost):
        noise = np.hypot(scale[index], np.median(errors))
        gaps = [np.median(np.abs(design @ (trials[index] - fit))) for fit in fits]
        if len(fits) < _MAX_FITS and all(gap > noise / 2 for gap in gaps):
            fits.append(trials[index])
    return [*fits, plain]


def sensitivity(evaluate: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The change in each parameter that moves a curve by 1 (rms), and the Jacobian.

    Parameters may be of any size, so the steps are found by trial.
    """
    natural = np.where(at != 0, np.abs(at), 1.0)
    step, size = 1e-6 * natural, len(at)
    for _ in range(25):
        values = evaluate(at + np.vstack([np.diag(step), -np.diag(step), 0 * step]))
        change = np.nan_to_num(values[:size] - values[size:-1]) / 2
        height = np.sqrt(np.mean(change**2, axis=1))
        wanted = 1e-5 * np.sqrt(1 + np.nanmean(values[-1] ** 2) / 1e6)
        if (found := (height > wanted / 30) & (height < wanted * 30)).all():
            break
        step = step * np.where(found, 1, np.clip(wanted / (height + 1e-200), 1e-3, 1e3))
    reach = np.where(found, step / np.where(found, height, 1), natural)
    return reach, (change / step[:, None] * found[:, None]).T


def rough_curves(
    evaluate: Callable[[Array], Array],
    guess: Array,
    bounds: Array,
    target: Array,
    errors: Array,
    robust: bool,
) -> list[Array]:
    """Parameters that fit a curve, from the caller's guess, the most promising first."""
    from scipy.optimize import least_squares

    def misfit(values: Array) -> Array:
        return np.nan_to_num(target - evaluate(values[None])[0], nan=10.0)

    def noise(values: Array) -> Array:
        return np.hypot(errors, 1.5 * np.median(np.abs(misfit(values))) + 1e-12)

    def improve(start: Array, loss: str) -> Array:
        unit, scale = sensitivity(evaluate, start)[0], noise(start)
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

    if not len(guess):
        return [guess]
    plain = improve(improve(guess, "linear"), "linear")
    if not robust:
        return [plain]
    fits = [improve(improve(start, "soft_l1"), "cauchy") for start in (guess, plain)]
    return sorted([*fits, improve(guess, "cauchy"), plain], key=cost)
