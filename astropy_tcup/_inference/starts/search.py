"""Take candidates downhill with scipy's least squares, and keep the best that differ."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.optimize import least_squares, leastsq

from ..._model.arrays import TINY, Array
from ..._model.relation.misfit import CurveMisfit, Misfit, sensitivity

#: Two relations are distinct if their chi-square apart is this many sigmas.
DISTINCT = 5
#: A search looks at no more objects than this.
MAX_ROWS = 2000
#: So that the default four chains can start from them all.
MAX_FITS = 3

_STEP = 1e-7  # of a finite difference, as the change in the scaled relation


def search(misfit: Misfit, candidates: Iterable[Array], steps: int) -> list[Array]:
    """The best fits that these lead to. The scatter is estimated afresh half way."""
    fits = [improve(misfit, improve(misfit, start, steps), steps) for start in candidates]
    return best_fits(misfit, fits)


def improve(misfit: Misfit, start: Array, steps: int) -> Array:
    """The nearest minimum of the rough likelihood, with the scatter held as it starts."""
    if not (size := len(start)):
        return start
    bounds, nu = misfit.bounds, misfit.nu
    unit = sensitivity(misfit.evaluate, start, bounds)[0]
    noise = np.sqrt(misfit.variances(misfit.residuals(start[None])))
    low, high = (bounds - start) / unit

    def sigmas(changes: Array) -> Array:
        own = misfit.residuals(np.clip(start + unit * changes, *bounds)) / noise
        if nu is not None:  # so that the sum of their squares is that of Student's t
            own = np.sign(own) * np.sqrt((nu + 1) * np.log1p(own**2 / nu))
        # MINPACK wants no fewer residuals than parameters.
        return own if own.shape[1] >= size else np.tile(own, size)

    def residuals(change: Array) -> Array:
        return sigmas(change[None])[0]

    def jacobian(change: Array) -> Array:
        step = np.where(change + _STEP < high, _STEP, -_STEP)
        values = sigmas(change + np.eye(size + 1, size) * step)
        return np.asarray((values[:-1] - values[-1]).T / step)

    fit: Any
    origin = np.zeros(size)

    with np.errstate(all="ignore"):
        if np.isfinite(bounds).any():
            fit = least_squares(residuals, origin, jacobian, (low, high), max_nfev=steps).x
        else:  # MINPACK, which is several times quicker to call
            options = {"maxfev": steps, "factor": 1, "diag": np.ones(size), "ftol": 1e-6}
            fit, *_ = leastsq(residuals, origin, (), jacobian, full_output=True, **options)
    return np.clip(start + unit * np.nan_to_num(fit), *bounds)


def with_amplitudes(
    misfit: CurveMisfit, starts: Array, directions: Array
) -> tuple[Array, Array]:
    """Fit the amplitudes of each start (S, D). It also gives the scaled curves (S, N)."""
    probes = starts[:, None] + np.vstack([directions, np.zeros(starts.shape[1])])
    values = misfit.unscaled(np.concatenate(probes)).reshape(*probes.shape[:2], -1)
    base, terms = values[:, -1], values[:, :-1] - values[:, -1:]
    weights = misfit.weights * np.isfinite(values).all(axis=1)
    designs = np.nan_to_num(terms * weights[:, None])
    targets = np.nan_to_num((misfit.output - base) * weights)
    sizes = np.abs(designs).max(axis=2) + TINY**2
    amounts = [
        np.linalg.lstsq(design.T / size, target)[0] / size
        for design, size, target in zip(designs, sizes, targets, strict=True)
    ]
    solved = np.clip(starts + np.nan_to_num(amounts) @ directions, *misfit.bounds)
    steps, linear = directions.sum(axis=1), directions.any(axis=0)
    curves = base + np.einsum("sl,sln->sn", (solved - starts)[:, linear] / steps, terms)
    scaling = misfit.curve.scaling
    return solved, (curves - scaling.centre[-1]) / scaling.spread[-1]


def best_fits(misfit: Misfit, fits: list[Array], margin: float = np.inf) -> list[Array]:
    """The best few that are `DISTINCT`, and within a margin of the best log likelihood."""
    points = np.array(fits)
    costs, residuals = misfit.costs(points).sum(axis=1), misfit.residuals(points)
    best, *others = np.argsort(costs, kind="stable")
    sigmas, kept = residuals / np.sqrt(misfit.variances(residuals[best, None])), [best]
    for index in others:
        # A perpendicular distance changes its sign as a line passes through the vertical.
        apart = (
            np.linalg.norm(sigmas[kept] - sign * sigmas[index], axis=1) for sign in (1, -1)
        )
        if min(map(min, apart)) > DISTINCT and not costs[index] > costs[best] + margin:
            kept.append(index)
    return list(points[kept[:MAX_FITS]])
