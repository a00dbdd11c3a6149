"""Choose a linear relation's variables, with their default prior and their starts."""

import numpy as np
from scipy.linalg import solve_triangular

from ..data import Array, Data
from ..transforms import finite_bounds
from .default_prior import STANDARD_WIDTH, Affine, Assumptions, DefaultPrior, output_reach
from .linear import Linear
from .linear_starts import rough_fits
from .parameters import Parameters
from .variables import Variables

__all__ = ["linear_variables"]

_WIDE_WIDTH = 10.0


def linear_variables(
    relation: Linear, parameters: Parameters, data: Data, assumed: Assumptions
) -> Variables:
    """Unconstrained parameters mix into orthonormal variables; the rest keep apart.

    ``data`` is scaled.
    """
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
    fits = rough_fits(design, target, data.errors[-1], assumed.robust)
    starts = [np.clip(fit, *bounds) for fit in fits]

    # Bounds are rounded off over one unit, which should be about the posterior's width.
    misfit = np.abs(target - design @ starts[0])
    noise = np.median(np.hypot(misfit, data.errors[-1])) + 1e-9
    unit = np.where(constrained[index], 4 * noise / np.sqrt(data.size), 1.0)
    mixing = mixing * unit
    matrix = np.zeros((len(origin), len(index)))
    matrix[index] = mixing
    coefficients = Affine(base, relation.matrix @ matrix)
    project = axes[:, :n_default].T / assumed.std
    standard = Affine(
        project @ (relation.metric @ base - relation.origin),
        project @ relation.metric @ coefficients.matrix,
    )

    # The user's priors may hold the relation far from every rough fit.
    centres = [np.nan if p is None else p.centre() for p in parameters.priors]
    held = (centres - origin)[index] * np.diag(shape)
    rough = [*starts, np.where(np.isfinite(held), held, starts[0])]
    residuals = [target - design @ fit for fit in rough]
    reach = output_reach(data, residuals, assumed)
    # The detections' trend may go far beyond the limits, which then hide most of it.
    seen = _through_detections(design, target, data, assumed.robust)
    places = np.array([*rough, *seen]) / unit
    wide = _wide_prior(relation, coefficients, n_default, places, reach)
    return Variables(
        Affine(origin, matrix),
        coefficients,
        wide if assumed.wide else DefaultPrior(standard),
        finite_bounds(bounds / unit),
        parameters.user_priors,
        parameters,
        owners=index,
        standard_owners=index[:n_default],
        starts=[start / unit for start in starts],
        widths=1 / (unit * np.sqrt(data.size)),
        wider=None if assumed.wide else wide,
        output_reach=reach,
        tie=relation.tie,
        apex=(seen or starts)[0] / unit,
    )


def _through_detections(
    design: Array, target: Array, data: Data, robust: bool
) -> list[Array]:
    """One rough fit, if there are limits and enough points beside them."""
    rows = data.limit == 0
    if rows.all() or rows.sum() <= design.shape[1]:
        return []
    robust &= rows.sum() > 3 * design.shape[1]
    return rough_fits(design[rows], target[rows], data.errors[-1, rows], robust)[:1]


def _wide_prior(
    relation: Linear, coefficients: Affine, count: int, places: Array, reach: float
) -> DefaultPrior:
    """On the ways in which the first ``count`` variables can move the relation.

    They are made orthonormal over the data, so collinear inputs get the room that they
    need. It is far wider than ``reach``, and than the way to any of ``places`` (S, D).
    """
    metric, origin = relation.over_data()
    axes, triangle = np.linalg.qr(metric @ coefficients.matrix)
    offset = axes.T @ (metric @ coefficients.base - origin)
    moves = Affine(offset[:count], triangle[:count])
    scale = _WIDE_WIDTH * np.abs(moves(places)).max(initial=reach) / STANDARD_WIDTH
    return DefaultPrior(Affine(moves.base / scale, moves.matrix / scale))


def _refuse_collinear(relation: Linear, parameters: Parameters) -> None:
    names = np.array(parameters.names)[parameters.free]
    if culprits := names[relation.collinear(parameters.free)].tolist():
        raise ValueError(
            f"The terms of {', '.join(culprits)} are collinear on these inputs, so no "
            "data could tell them apart. Fix one of them or lower the degree. For a "
            "polynomial far from zero, set its domain, or use Chebyshev1D."
        )
