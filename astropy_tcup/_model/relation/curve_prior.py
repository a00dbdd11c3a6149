"""The default priors of a curve's free parameters. docs/priors.rst describes them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..data import Array
from .censoring import uncensored_rms
from .curve_starts import linear_terms, sensitivity
from .default_prior import Assumptions
from .misfit import Misfit

__all__ = ["TOLERANCE", "CurvePrior", "guess_prior", "wide_prior"]

TOLERANCE = 1e-6  # of a Jacobian that comes from finite differences
_GUESS_WIDTH = 10.0
_WIDE_WIDTH = 3.0  # in errors that one object would give
# The whole of Jeffreys' slope would narrow the intervals, since a lean has curvature.
_LEAN = 0.5
_LEAST_NOISE = 1e-6


class CurvePrior(NamedTuple):
    """Each field is (D,), in the parameters' own units."""

    centre: Array
    width: Array
    lean: Array  # see `DefaultPrior`; it is about the best fit


def guess_prior(
    guess: Array, fit: Array, reach: Array, effect: Array, std: float
) -> CurvePrior:
    """That of ``priors="paper"``. ``reach`` and ``effect`` are the `sensitivity`."""
    # How far each parameter can go while the others make up for it, as an intercept
    # far from the data can, before the curve moves by the output's spread.
    undo = np.linalg.pinv(effect * reach / np.sqrt(len(effect)), rcond=TOLERANCE)
    leeway = std * reach * np.maximum(np.linalg.norm(undo, axis=1), 1)
    width = _GUESS_WIDTH * np.max(np.abs([guess, fit, leeway]), axis=0)
    return CurvePrior(guess, width, np.zeros(len(fit)))


def wide_prior(
    misfit: Misfit,
    fits: list[Array],
    reach: Array,
    effect: Array,
    default: Array,
    assumed: Assumptions,
) -> CurvePrior:
    """About the best fit, and reaching the others. ``default`` marks those that take it.

    It is scaled by the noise and not by the output's spread. Many curves have a plateau
    or a ridge that fits a little worse and has no end, and it would win by its volume.
    """
    fit, size = fits[0], misfit.data.size
    noise = _noise(misfit, fit, assumed)
    weighted = effect / noise[:, None]
    norms = np.linalg.norm(weighted, axis=0) + 1e-300
    undo = np.linalg.pinv(weighted / norms, rcond=TOLERANCE)
    errors = np.maximum(np.linalg.norm(undo, axis=1), 1) / norms
    width = _WIDE_WIDTH * np.sqrt(size) * errors
    for index in np.flatnonzero(~effect.any(axis=0)).tolist():
        width[index] = _GUESS_WIDTH * _extent(misfit, fit, index, reach[index])
    width = np.maximum(width, 2 * np.abs(fits - fit).max(axis=0))
    lean = _jeffreys_slope(misfit, fit, weighted, noise, default)
    return CurvePrior(fit, width, _LEAN * lean)


def _noise(misfit: Misfit, fit: Array, assumed: Assumptions) -> Array:
    """A generous standard deviation for each residual."""
    data, curve = misfit.data, misfit.curve
    values = misfit.evaluate(fit[None])[0]
    residuals = np.nan_to_num(data.output - values)
    detections = np.count_nonzero(data.limit == 0)
    # A few residuals may all be small by chance.
    spare = max(detections - len(fit), 1)
    unmet = np.nan_to_num(misfit.residuals(values))
    variance = replace(misfit, robust=False).variances(unmet[None])[0]
    variance *= detections / chdtri(spare, 0.84)
    if detections < data.size:
        variance += uncensored_rms(residuals, data.limit) ** 2
        variance *= data.size / detections
    if curve.noisy is not None:
        step = data.errors[:-1] * curve.scaling.spread[:-1, None]
        for moved in (curve.inputs - step, curve.inputs + step):
            swing = replace(curve, inputs=moved).at_data(misfit.filled(fit[None]))[0]
            variance += np.nan_to_num(swing - values) ** 2 / 2
    # The user's priors may hold the curve far from the least-squares fit.
    if any(prior is not None for prior in misfit.parameters.priors):
        variance += assumed.std**2
    return np.sqrt(variance + assumed.scatter**2 + assumed.shared**2 + _LEAST_NOISE**2)


def _extent(misfit: Misfit, fit: Array, index: int, natural: float) -> float:
    """For a parameter with no derivative, as at a step: the change that does half
    as much as any could.
    """
    changes = natural * np.outer(np.geomspace(1e-6, 1e3, 28), [-1, 1]).ravel()
    probes = np.tile(fit, (len(changes) + 1, 1))
    probes[1:, index] += changes
    inside = (probes >= misfit.bounds[0]) & (probes <= misfit.bounds[1])
    probes = np.where(inside, probes, fit)
    try:
        values = misfit.evaluate(probes)
    except Exception:  # a model may refuse a wild value in any way
        return natural
    moved = np.sqrt(np.mean(np.nan_to_num(values[1:] - values[0]) ** 2, axis=1))
    matters = np.abs(changes[moved > moved.max() / 2])
    return float(matters[0]) if matters.size else natural


def _jeffreys_slope(
    misfit: Misfit, fit: Array, weighted: Array, noise: Array, default: Array
) -> Array:
    """The gradient of log sqrt(det(J'J)) in the non-linear parameters.

    The linear ones follow them, to keep the curve in place, and get no slope of their
    own: Jeffreys' prior would push an amplitude away from zero, and so invent features.
    """
    bounds, slope = misfit.bounds, np.zeros(len(fit))
    with np.errstate(all="ignore"):
        linear = linear_terms(misfit, fit)[1].any(axis=0)
    curved, norms = default & ~linear, np.linalg.norm(weighted, axis=0)
    if not curved.any() or not norms.all():
        return slope

    def log_volume(values: Array) -> float:
        if (np.clip(values, *bounds) != values).any():
            return np.nan
        effect = sensitivity(misfit.evaluate, values, bounds)[1] / noise[:, None]
        strengths = np.linalg.svd(effect / norms, compute_uv=False)
        return float(np.log(strengths).sum()) if strengths[-1] > TOLERANCE else np.nan

    if np.isnan(here := log_volume(fit)):
        return slope
    # Each column is a step of one sigma, and the steps are uncorrelated.
    order = np.concatenate([np.flatnonzero(linear), np.flatnonzero(curved)])
    triangle = np.linalg.qr((weighted / norms)[:, order], mode="r")
    steps = np.zeros((len(fit), curved.sum()))
    steps[order] = np.linalg.inv(triangle)[:, linear.sum() :] / norms[order, None]
    rates = []
    for step in steps.T / 50:
        ahead, behind = log_volume(fit + step), log_volume(fit - step)
        # At a kink the two sides disagree, and neither describes the whole.
        smooth = abs(ahead - 2 * here + behind) < abs(ahead - behind) / 2
        rates.append(25 * (ahead - behind) if smooth else 0.0)
    slope[curved] = np.linalg.solve(steps[curved].T, np.clip(rates, -4, 4))
    return slope
