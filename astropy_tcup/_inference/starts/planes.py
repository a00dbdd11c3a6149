"""Rough fits of a line, a plane, or any relation that is linear in its parameters."""

from dataclasses import replace

import numpy as np

from ..._model.arrays import Array
from ..._model.data import Data, Scaling
from ..._model.relation.default_prior import (
    Assumptions,
    isotropic_prior,
    paper_prior,
    prior_scale,
    wide_prior,
)
from ..._model.relation.linear import Linear
from ..._model.relation.misfit import LinearMisfit
from ..._model.relation.parameters import Parameters
from ..._model.relation.variables import Affine, Variables, linear_variables
from .rough import RoughRelation
from .search import MAX_ROWS, best_fits, search

# Fits through random sets of D objects. With 30 % of outliers, at least one set is all but
# sure to be clean while D is 12 or less.
_TRIALS, _MAX_TRIAL_SIZE = 150, 12
_NU = 1  # of a robust fit, which can then ignore up to half of the objects
_STEPS = 20  # of least squares. Newton's method later finishes the climb.


def rough_plane(
    relation: Linear, parameters: Parameters, data: Data, assumed: Assumptions
) -> RoughRelation:
    """Rough fits, and the default priors. ``data`` is scaled."""
    variables = linear_variables(relation, parameters)
    misfit = _misfit(relation, variables, data, assumed.robust)
    fits = _fits(misfit)
    # The user's priors may hold the relation far from every rough fit.
    centres = np.array([np.nan if p is None else p.centre() for p in parameters.priors])
    best = variables.to_parameters(fits[0])
    held = variables.locate(np.where(np.isfinite(centres), centres, best))
    places = np.array([*fits, _least_squares(misfit), held])
    scale = prior_scale(data, misfit.residuals(places), assumed)

    # The detections' trend may go far beyond the limits, which then hide most of it.
    detected, trend = data.limit == 0, fits[0]
    if variables.size < detected.sum() < data.size:
        nu = misfit.nu if detected.sum() > 3 * variables.size else None
        trend = _fits(replace(misfit.take(detected), nu=nu))[0]

    units = _units(misfit, variables, fits[0])
    variables = variables.in_units_of(units)
    wide = wide_prior(relation, variables, np.vstack([places, trend]) / units, scale)
    return RoughRelation(
        variables,
        [fit / units for fit in fits],
        1 / (units * np.sqrt(data.size)),
        scale,
        wide,
        None if assumed.wide else paper_prior(relation, variables, assumed.std),
        trend=trend / units,
    )


def rough_orthogonal(
    relation: Linear, parameters: Parameters, data: Data, scaling: Scaling, robust: bool
) -> RoughRelation:
    """As `rough_plane`, for perpendicular distances and a prior that favours no axis."""
    variables = linear_variables(relation, parameters)
    aspect = scaling.spread[-1] / scaling.spread

    def slopes_of(variables: Variables) -> Affine:
        assert variables.to_coefficients is not None
        base, matrix = variables.to_coefficients
        return Affine(base[1:] * aspect[:-1], matrix[1:] * aspect[:-1, None])

    misfit = _misfit(relation, variables, data.with_output_errors(0.0), robust)
    # In units of the narrowest axis, which the perpendicular scatter cannot exceed.
    narrowest = np.mean((aspect / scaling.std) ** 2) ** -0.5
    fits = _fits(replace(misfit, slopes=slopes_of(variables), unit=narrowest))
    normal = np.append(slopes_of(variables)(fits[0]), 1.0)
    scale = max(
        narrowest * np.linalg.norm(normal),
        np.sqrt(np.mean(misfit.residuals(fits[0][None]) ** 2)),
        np.median(np.linalg.norm(data.errors.T * normal / aspect, axis=1)),
    )
    units = _units(misfit, variables, fits[0])
    variables = variables.in_units_of(units)
    prior = isotropic_prior(slopes_of(variables), variables)
    errors = 1 / (units * np.sqrt(data.size))
    return RoughRelation(
        variables, [fit / units for fit in fits], errors, float(scale), prior
    )


def _misfit(
    relation: Linear, variables: Variables, data: Data, robust: bool
) -> LinearMisfit:
    """It takes limits as values. Otherwise a line could sink without end behind them."""
    assert variables.to_coefficients is not None
    design = Affine(*(relation.features.T @ field for field in variables.to_coefficients))
    data = replace(data, limit=0 * data.limit)
    return LinearMisfit(data, variables.bounds, _NU if robust else None, design)


def _units(misfit: LinearMisfit, variables: Variables, fit: Array) -> Array:
    """A sampler rounds off a bound over one unit, so that should be a few errors."""
    noise = np.median(np.sqrt(misfit.variances(misfit.residuals(fit[None]))))
    bounded = np.isfinite(variables.bounds).any(axis=0)
    return np.where(bounded, 4 * noise / np.sqrt(misfit.data.size), 1.0)


def _least_squares(misfit: LinearMisfit) -> Array:
    (base, matrix), weights = misfit.design, misfit.weights
    heights = (misfit.data.output - base) * weights
    fit = np.linalg.lstsq(matrix * weights[:, None], heights)[0]
    return np.clip(fit, *misfit.bounds)


def _fits(misfit: LinearMisfit) -> list[Array]:
    """The candidates are least squares, and the best of many fits through random objects.

    With those, neither an outlier with leverage nor a second line can hide a mode
    (Rousseeuw 1984).
    """
    plain, size = _least_squares(misfit), misfit.bounds.shape[1]
    ordinary = misfit.nu is None and misfit.slopes is None
    if not size or (ordinary and not np.isfinite(misfit.bounds).any()):
        return [plain]
    rng = np.random.default_rng(0)  # the starts are a function of the data alone
    misfit = misfit.take(rng.permutation(misfit.data.size)[: max(MAX_ROWS, 10 * size)])
    trials, count = [0 * plain], misfit.data.size
    if size <= _MAX_TRIAL_SIZE:
        rows, (base, matrix) = rng.integers(count, size=(_TRIALS, size)), misfit.design
        heights = (misfit.data.output - base)[rows, None]
        trials += list((np.linalg.pinv(matrix[rows]) @ heights)[..., 0])
    points = np.clip(trials, *misfit.bounds)
    # Rank them by their lower quartile, skipping the objects that each passes through.
    rank = min(size + (count - size) // 4, count - 1)
    quartiles = np.partition(np.abs(misfit.residuals(points)), rank, axis=1)[:, rank]
    promising = best_fits(misfit, list(points[np.argsort(quartiles)[:12]]))
    return best_fits(misfit, [*search(misfit, [*promising, plain], _STEPS), plain])
