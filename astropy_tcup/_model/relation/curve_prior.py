"""The default priors of a curve's free parameters. docs/priors.rst describes them.

A parameter with two bounds is uniform. Any other is normal, and the wide prior is also
skewed by a factor of 1 + t / sqrt(1 + t**2), where t is linear in the parameters. That
follows Jeffreys' prior, which fades where a parameter's effect on the curve does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..arrays import TINY, Array
from .default_prior import Assumptions, uncensored_rms
from .misfit import CurveMisfit, sensitivity

TOLERANCE = 1e-6  # of a Jacobian that comes from finite differences
_GUESS_WIDTH = 10  # times a parameter's natural size
_WIDE_WIDTH = 3  # times the error that a single object would leave
# The share of the slope of Jeffreys' prior. The whole of it would narrow the intervals,
# since the skew has curvature of its own.
_SKEW = 0.5


class CurvePrior(NamedTuple):
    """Each field is (D,), in the parameters' own units."""

    centre: Array
    width: Array
    skew: Array  # the gradient of t, which is zero at the best fit


def paper_curve_prior(
    misfit: CurveMisfit, guess: Array, fit: Array, std: float
) -> CurvePrior:
    """The prior of ``priors="paper"``, which is about the user's guess."""
    change, jacobian = sensitivity(misfit.evaluate, fit, misfit.bounds)
    # How far each parameter can go while the others make up for it, as an intercept far
    # from the data can, before the curve moves by the output's standard deviation.
    inverse = np.linalg.pinv(jacobian * change / np.sqrt(len(jacobian)), rcond=TOLERANCE)
    leeway = std * change * np.maximum(np.linalg.norm(inverse, axis=1), 1)
    width = _GUESS_WIDTH * np.max(np.abs([guess, fit, leeway]), axis=0)
    return CurvePrior(guess, width, np.zeros(len(fit)))


def wide_curve_prior(
    misfit: CurveMisfit, fits: list[Array], normal: Array, noise: Array
) -> CurvePrior:
    """A prior about the best fit that reaches the others. ``normal`` marks who takes it.

    It is scaled by the noise, and not by the output's spread. Many curves have an endless
    plateau or ridge that fits only a little worse, and it would otherwise win by its
    volume.
    """
    fit = fits[0]
    change, jacobian = sensitivity(misfit.evaluate, fit, misfit.bounds)
    weighted = jacobian / noise[:, None]
    norms = np.linalg.norm(weighted, axis=0) + TINY
    inverse = np.linalg.pinv(weighted / norms, rcond=TOLERANCE)
    errors = np.maximum(np.linalg.norm(inverse, axis=1), 1) / norms
    width = _WIDE_WIDTH * np.sqrt(len(noise)) * errors
    for index in np.flatnonzero(~jacobian.any(axis=0)).tolist():
        width[index] = _GUESS_WIDTH * _natural_size(misfit, fit, index, change[index])
    width = np.maximum(width, 2 * np.abs(fits - fit).max(axis=0))
    return CurvePrior(
        fit, width, _SKEW * _jeffreys_slope(misfit, fit, weighted, noise, normal)
    )


def generous_noise(misfit: CurveMisfit, fit: Array, assumed: Assumptions) -> Array:
    """A standard deviation for each residual, which errs on the large side."""
    data, curve, values = misfit.data, misfit.curve, misfit.evaluate(fit[None])
    detections = np.count_nonzero(data.limit == 0)
    variance = replace(misfit, nu=None).variances(np.nan_to_num(misfit.unmet(values)))[0]
    # A few residuals may all be small by chance, so we take the upper end of their error.
    variance *= detections / chdtri(max(detections - len(fit), 1), 0.84)
    if detections < data.size:
        variance += uncensored_rms(np.nan_to_num(data.output - values[0]), data.limit) ** 2
        variance *= data.size / detections
    if curve.noisy is not None:
        step = data.errors[:-1] * curve.scaling.spread[:-1, None]
        for moved in (curve.inputs - step, curve.inputs + step):
            swing = replace(curve, inputs=moved).at_data(misfit.filled(fit[None]))
            variance += np.nan_to_num(swing - values)[0] ** 2 / 2
    # The user's priors may hold the curve far from the least-squares fit.
    if any(misfit.parameters.priors):
        variance += assumed.std**2
    return np.sqrt(variance + assumed.scatter**2 + assumed.shared**2 + TOLERANCE**2)


def _natural_size(misfit: CurveMisfit, fit: Array, index: int, guess: float) -> float:
    """For a parameter with no derivative, such as the place of a step.

    It is the smallest change that moves the curve half as much as any change could.
    """
    changes = guess * np.outer(np.logspace(-6, 3, 28), [-1, 1]).ravel()
    probes = np.tile(fit, (len(changes) + 1, 1))
    probes[1:, index] += changes
    probes = np.where(np.clip(probes, *misfit.bounds) == probes, probes, fit)
    try:
        values = misfit.evaluate(probes)
    except Exception:  # a model may refuse a wild value in any way
        return guess
    moved = np.sqrt(np.mean(np.nan_to_num(values[1:] - values[0]) ** 2, axis=1))
    matters = np.abs(changes[moved > moved.max() / 2])
    return float(matters[0]) if matters.size else guess


def _jeffreys_slope(
    misfit: CurveMisfit, fit: Array, weighted: Array, noise: Array, normal: Array
) -> Array:
    """The gradient of log sqrt(det(J^T J)) in the non-linear parameters.

    The linear ones follow them, to keep the curve in place, and get no slope of their own.
    Jeffreys' prior would push an amplitude away from zero, and so invent features.
    """
    bounds, slope = misfit.bounds, np.zeros(len(fit))
    with np.errstate(all="ignore"):
        linear = misfit.amplitudes(fit)[1].any(axis=0)
    curved, norms = normal & ~linear, np.linalg.norm(weighted, axis=0)
    if not curved.any() or not norms.all():
        return slope

    def log_volume(values: Array) -> float:
        if (np.clip(values, *bounds) != values).any():
            return np.nan
        jacobian = sensitivity(misfit.evaluate, values, bounds)[1] / noise[:, None]
        singular = np.linalg.svd(jacobian / norms, compute_uv=False)
        return float(np.log(singular).sum()) if singular[-1] > TOLERANCE else np.nan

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
