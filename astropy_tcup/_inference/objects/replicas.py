"""New measurements of the outputs, as the model would make them at the same inputs.

These are the posterior predictive draws. With selection, each is drawn from within the
cuts.
"""

import numpy as np
from scipy.special import expit, ndtri

from ..._model.arrays import IMPOSSIBLE, TINY, Array, choose
from ..._model.data import Data
from ..._model.measurement.flux import MAX_EXPONENT, as_normal
from ..._model.measurement.truncated import draw_between, log_between
from ..._model.regression import Prediction, Regression
from .evaluation import log_odds_of_outlier

_TRIES = 16  # of a flux's noise and of a soft cut's place, among which one is chosen


def replicate(
    regression: Regression, prediction: Prediction, rng: np.random.Generator
) -> Array:
    """One scaled value for each object. None is censored, and all pass the cuts."""
    (log_weight, residual, variance, width, _), data = prediction.residuals, regression.data
    ingredients = prediction.ingredients
    normal = as_normal(data)
    scale = data.log_scales[-1]
    # Until the end, values are distances from the listed ones, without a flux's noise.
    mean = normal.output - data.output - residual
    variance = np.maximum(variance - (scale != 0) * normal.plus[-1] ** 2, 0.0)
    if data.selected:
        ends, noise = _passing_ranges(data, rng)
        # The scatter's normals must be right out to the cuts.
        gaps = np.abs(np.nan_to_num(ends[:, :, None] - mean, posinf=0, neginf=0)).max(
            axis=(0, 1)
        )
        log_share, scatter = ingredients.scatter.mixture(
            gaps / width, variance / width**2, True
        )
        normals = log_weight + log_share, mean, np.sqrt(variance + scatter * width**2)
        values, tried = _draw_within(ends, normals, rng)
        return data.output + _add_flux(values, noise[tried, np.arange(data.size)], scale)

    at = choose(log_weight, rng.random(data.size)), np.arange(data.size)
    offset = width[at] * ingredients.scatter.draw((data.size,), rng)
    values = mean[at] + offset + rng.normal(0, np.sqrt(variance[at]))
    if scale.any():  # only a positive flux has a logarithm
        noise = np.where(scale != 0, scale * data.plus[-1], 1.0)
        floor = -np.exp(np.minimum(scale * values, MAX_EXPONENT)) / np.abs(noise)
        noise = np.sign(noise) * data.plus[-1] * draw_between(floor, np.inf + floor, rng)
        values = _add_flux(values, noise, scale)
    if ingredients.outliers is None:
        return data.output + values
    own = Prediction.of(regression.all_axes[0], ingredients.outliers).residuals
    outlier = rng.normal(
        normal.output - own.residual, np.sqrt(own.variance + own.width**2)
    )[0]
    chance = expit(log_odds_of_outlier(regression, prediction, given_output=False))
    return np.where(rng.random(data.size) < chance, outlier, data.output + values)


def _add_flux(values: Array, shift: Array, scale: Array) -> Array:
    """Move values by a shift in the flux, to first order at 0, where they are logs."""
    with np.errstate(all="ignore"):
        logs = np.log(np.maximum(np.exp(scale * values) + scale * shift, 0.0)) / scale
    return np.where(
        (scale != 0) & (scale * np.nan_to_num(values) < MAX_EXPONENT), logs, values
    )


def _passing_ranges(data: Data, rng: np.random.Generator) -> tuple[Array, Array]:
    """The ends (2, T, N) within which a value passes, for T tries of the noise (T, N)."""
    assert data.cuts is not None
    cuts, scale = data.cuts, data.log_scales[-1]
    shape = 2, _TRIES if scale.any() or cuts.width.any() else 1, data.size
    strata = rng.permuted(np.indices(shape)[1], axis=1)
    moved, noise = ndtri((strata + rng.random(shape)) / shape[1])
    moved, noise = moved * cuts.width, noise * data.plus[-1]
    ends = np.stack([cuts.above[-1:], cuts.below[-1:]]) - data.output
    with np.errstate(invalid="ignore", over="ignore"):
        ends = _add_flux(ends, moved, cuts.log_scale) + moved * (cuts.log_scale == 0)
        return _add_flux(ends, -noise, scale), noise


def _draw_within(
    ends: Array, normals: tuple[Array, Array, Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """From weighted normals, within one try's ends. It also says which try that was."""
    size = ends.shape[-1]
    log_weight, mean, width = (a.reshape(-1, size) for a in np.broadcast_arrays(*normals))
    sigmas = (ends[:, :, None] - mean) / (width + TINY)
    with np.errstate(invalid="ignore"):
        chance = np.fmax(log_weight + log_between(*sigmas), IMPOSSIBLE)
    tried, normal = np.divmod(choose(chance.reshape(-1, size), rng.random(size)), len(mean))
    at = normal, np.arange(size)
    low, high = sigmas[:, tried, *at]
    return mean[at] + width[at] * draw_between(low, high, rng), tried
