"""Rough fits of a linear relation, from which to look for modes."""

import numpy as np

from ..data import Array

__all__ = ["rough_fits"]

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
