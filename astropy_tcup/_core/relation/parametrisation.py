"""Choose a relation's variables, with their default prior and their starts."""

import numpy as np
from scipy.linalg import solve_triangular

from ..data import Array, Data
from ..transforms import UNBOUNDED
from ..user_prior import UserPrior
from .curve import Curve
from .curve_starts import rough_curves, sensitivity, solve_amplitudes
from .linear import Linear, cancelling
from .linear_starts import rough_fits
from .parameters import Parameters
from .variables import Affine, Variables

__all__ = ["make_variables"]

_CURVE_PRIOR_WIDTH = 10.0
_CURVE_TOLERANCE = 1e-6  # of a Jacobian that comes from finite differences


def make_variables(
    relation: Linear | Curve, parameters: Parameters, data: Data, std: float, robust: bool
) -> Variables:
    """``data`` is scaled, and ``std`` is the standard deviation of its output."""
    if isinstance(relation, Linear):
        return _for_linear(relation, parameters, data, std, robust)
    return _for_curve(relation, parameters, data, std, robust)


def _for_linear(
    relation: Linear, parameters: Parameters, data: Data, std: float, robust: bool
) -> Variables:
    """Unconstrained parameters mix into orthonormal variables; the rest keep apart."""
    effect = relation.metric @ relation.matrix
    has_prior = np.array([prior is not None for prior in parameters.priors])
    constrained = has_prior | np.isfinite(parameters.bounds).any(axis=0)
    # A constant term goes first, which keeps the factorisation exact for inputs
    # that are far from zero.
    order = np.lexsort((effect[1:].any(axis=0), has_prior, constrained))
    index = order[parameters.free[order]]
    n_plain, n_default = np.sum(~constrained[index]), np.sum(~has_prior[index])
    _refuse_collinear(relation, parameters)
    axes, triangle = np.linalg.qr(effect[:, index])

    origin = np.where(parameters.free, 0.0, parameters.values)
    fixed_part = relation.metric @ (relation.matrix @ origin + relation.base)
    origin[index] = -solve_triangular(triangle, axes.T @ fixed_part)
    base = relation.matrix @ origin + relation.base

    shape = np.diag(np.linalg.norm(triangle[n_plain:], axis=0))
    shape[:n_plain] = triangle[:n_plain]
    mixing = solve_triangular(shape, np.eye(len(index)))
    design = relation.features.T @ (relation.matrix[:, index] @ mixing)
    target = data.output - base @ relation.features
    bounds = (parameters.bounds - origin)[:, index] * np.diag(shape)
    bounds[:, :n_plain] = [[-np.inf], [np.inf]]
    fits = rough_fits(design, target, data.errors[-1], robust)
    starts = [np.clip(fit, *bounds) for fit in fits]

    # Bounds are rounded off over one unit, which should be about the posterior's width.
    misfit = np.abs(target - design @ starts[0])
    noise = np.median(np.hypot(misfit, data.errors[-1])) + 1e-9
    unit = np.where(constrained[index], 4 * noise / np.sqrt(data.size), 1.0)
    mixing = mixing * unit
    matrix = np.zeros((len(origin), len(index)))
    matrix[index] = mixing
    coefficients = Affine(base, relation.matrix @ matrix)
    project = axes[:, :n_default].T / std
    standard = Affine(
        project @ (relation.metric @ base - relation.origin),
        project @ relation.metric @ coefficients.matrix,
    )
    return Variables(
        Affine(origin, matrix),
        coefficients,
        standard,
        _finite(bounds / unit),
        _user_priors(parameters),
        parameters,
        owners=index,
        standard_owners=index[:n_default],
        starts=[start / unit for start in starts],
        widths=1 / (unit * np.sqrt(data.size)),
    )


def _refuse_collinear(relation: Linear, parameters: Parameters) -> None:
    names = np.array(parameters.names)[parameters.free]
    if culprits := names[relation.collinear(parameters.free)].tolist():
        raise ValueError(
            f"The terms of {', '.join(culprits)} are collinear on these inputs, so no "
            "data could tell them apart. Fix one of them or lower the degree. For a "
            "polynomial far from zero, set its domain, or use Chebyshev1D."
        )


def _for_curve(
    curve: Curve, parameters: Parameters, data: Data, std: float, robust: bool
) -> Variables:
    """Each variable is one parameter, shifted and stretched."""
    index = np.flatnonzero(parameters.free)
    bounds = parameters.bounds[:, index]
    guess = np.clip(parameters.values[index], *bounds)

    def filled(free: Array) -> Array:
        values = np.tile(parameters.values, (len(free), 1))
        values[:, index] = free
        return values

    def evaluate(free: Array) -> Array:
        return curve.at_data(filled(free))

    def unscaled(free: Array) -> Array:
        return curve.function(curve.function.tie(filled(free)), curve.inputs)

    output = data.output * curve.scaling.spread[-1] + curve.scaling.centre[-1]
    guesses = solve_amplitudes(unscaled, guess, bounds, output, data.errors[-1])
    guess = guesses[0]
    undefined = np.isnan(evaluate(guess[None])[0])
    # A noisy input may have been measured outside the curve's domain.
    if undefined.all() or (undefined & ~data.plus[:-1].any(axis=0)).any():
        raise ValueError(
            f"The model is not finite at {undefined.sum()} of the inputs with its "
            "present parameter values, which are the starting guess."
        )
    fits = rough_curves(evaluate, guesses, bounds, data.output, data.errors[-1], robust)
    reach, effect = sensitivity(evaluate, fits[0], bounds)
    misfit = np.abs(data.output - evaluate(fits[0][None])[0])
    noise = np.nanmedian(np.hypot(misfit, data.errors[-1])) + 1e-9
    unit = np.minimum(reach * 4 * noise / np.sqrt(data.size), np.ptp(bounds, axis=0) / 4)

    # How far each parameter can go while the others make up for it, as an intercept
    # far from the data can, before the curve moves by the output's spread.
    undo = np.linalg.pinv(effect * reach / np.sqrt(data.size), rcond=_CURVE_TOLERANCE)
    leeway = std * reach * np.maximum(np.linalg.norm(undo, axis=1), 1)
    width = _CURVE_PRIOR_WIDTH * np.max(np.abs([guess, fits[0], leeway]), axis=0)
    has_prior = np.array([parameters.priors[i] is not None for i in index], bool)
    normal = ~has_prior & ~np.isfinite(bounds).all(axis=0)
    matrix = np.zeros((len(parameters.values), len(index)))
    matrix[index] = np.diag(unit)
    names = np.array(parameters.names)[index[~has_prior]]
    half = width / 2  # the standard numbers have a standard deviation of 2
    return Variables(
        Affine(filled(fits[0][None])[0], matrix),
        None,
        Affine(((fits[0] - guess) / half)[normal], np.diag(unit / half)[normal]),
        _finite((bounds - fits[0]) / unit),
        _user_priors(parameters),
        parameters,
        owners=index,
        standard_owners=index[normal],
        starts=[(fit - fits[0]) / unit for fit in fits],
        widths=np.full(len(index), 1 / (4 * noise)),
        curve=curve.function,
        degenerate=tuple(
            names[cancelling(effect[:, ~has_prior], _CURVE_TOLERANCE)].tolist()
        ),
    )


def _finite(bounds: Array) -> Array | None:
    return (
        np.clip(bounds, -UNBOUNDED, UNBOUNDED)
        if (np.abs(bounds) < UNBOUNDED).any()
        else None
    )


def _user_priors(parameters: Parameters) -> tuple[tuple[int, UserPrior], ...]:
    return tuple(
        (i, prior) for i, prior in enumerate(parameters.priors) if prior is not None
    )
