"""The default priors of a linear relation, and what they share with those of a curve.

docs/priors.rst describes them. They apply to the parameters that the user gave no prior.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..arrays import LOG_ROOT_2PI, Array
from ..data import Data
from .isotropy import Isotropy
from .linear import Linear
from .variables import Affine, Variables

_PAPER_WIDTH = 2  # in standard deviations of the output
_WIDE_WIDTH = 10  # in units of `prior_scale`, so that it pulls by under 1 % of an error


class Assumptions(NamedTuple):
    """What a relation's rough fits and priors need to know of the rest of the model."""

    std: float  # of the scaled output
    robust: bool  # whether outliers are expected
    scatter: float  # scaled, if it is fixed; otherwise 0
    wide: bool  # the wide priors, and not the paper's
    shared: float = 0.0  # scaled, a generous bound on how far shared errors move it all


class DefaultPrior(NamedTuple):
    """A normal distribution of some of the D variables, given the rest, and any factors."""

    rows: Array  # the indices of those variables
    to_standard: Affine  # from all the variables to unit normals; upper triangular
    skew: Array | None = None  # (D,), see `curve_prior`
    isotropy: Isotropy | None = None


def paper_prior(relation: Linear, variables: Variables, std: float) -> DefaultPrior:
    """Normal(0, 2) on the intercept and slopes, in standardised units."""
    rows, (base, matrix) = _orthonormal(relation.metric, relation.origin, variables)
    return DefaultPrior(rows, Affine(*(a / (_PAPER_WIDTH * std) for a in (base, matrix))))


def wide_prior(
    relation: Linear, variables: Variables, fits: Array, scale: float
) -> DefaultPrior:
    """A prior that is far wider than ``scale``, and than any of some rough fits (S, D).

    Its terms are orthonormal over the data, so collinear inputs get the room that they
    need.
    """
    rows, terms = _orthonormal(*relation.over_data(), variables)
    width = _WIDE_WIDTH * np.abs(terms(fits)).max(initial=scale)
    # Parameters that vary between the groups are held here, but not in the posterior. They
    # can undo most of a term's effect, as an intercept does for a slope far from x = 0.
    varied = np.isin(variables.parameters.names, variables.parameters.varied)
    if varied.any() and variables.size:
        effect = relation.over_data()[0] @ relation.matrix
        both = np.hstack([effect[:, varied], effect @ variables.to_parameters.matrix])
        free = slice(varied.sum(), None)
        left, whole = np.linalg.qr(both).R[free, free], np.linalg.qr(both[:, free]).R
        width *= np.linalg.norm(whole @ np.linalg.inv(left), 2)
    return DefaultPrior(rows, Affine(terms.base / width, terms.matrix / width))


def isotropic_prior(slopes: Affine, variables: Variables) -> DefaultPrior:
    """For orthogonal scatter. None of the variables is normal."""
    nothing = Affine(np.zeros(0), np.zeros((0, variables.size)))
    isotropy = Isotropy.of(slopes, variables.default)
    return DefaultPrior(np.zeros(0, int), nothing, isotropy=isotropy)


def _orthonormal(
    metric: Array, origin: Array, variables: Variables
) -> tuple[Array, Affine]:
    """The ways in which the variables with no prior of their own can move the relation."""
    assert variables.to_coefficients is not None
    (base, matrix), rows = variables.to_coefficients, np.flatnonzero(variables.default)
    axes, triangle = np.linalg.qr(metric @ matrix)
    return rows, Affine((axes.T @ (metric @ base - origin))[rows], triangle[rows])


def prior_scale(data: Data, residuals: Array, assumed: Assumptions) -> float:
    """The scale of the wide priors: how far the scaled output could be from anything.

    It may be far from its own mean, once its limits are allowed for. It may also be far
    from a rough fit that a fixed term or a bound holds back, so their residuals (S, N)
    count too.
    """
    distances = (data.output - data.output.mean(), *np.nan_to_num(residuals))
    sizes = (uncensored_rms(values, data.limit) for values in distances)
    known = assumed.std, assumed.scatter, assumed.shared, np.median(data.errors[-1])
    return float(max(*sizes, *known))


def uncensored_rms(residuals: Array, limit: Array) -> float:
    """Their rms, or if it is larger, that of the normal which fits them as censored data.

    This is Tobin's likelihood, which is concave in mean / sd and 1 / sd (Olsen 1978).
    """
    plain = float(np.sqrt(np.mean(residuals**2)))
    censored = limit != 0
    if not (plain and censored.any()):
        return plain
    from scipy.optimize import minimize

    design = np.stack([-np.ones(len(residuals)), residuals / plain])
    seen, hidden = design[:, ~censored], design[:, censored] * limit[censored]

    def cost(point: Array) -> tuple[float, Array]:
        sigmas, margin, count = point @ seen, point @ hidden, seen.shape[1]
        log_chance = log_ndtr(margin)
        hazard = np.exp(-(margin**2) / 2 - LOG_ROOT_2PI - log_chance)
        value = sigmas @ sigmas / 2 - count * np.log(point[1]) - log_chance.sum()
        return value, seen @ sigmas - [0, count / point[1]] - hidden @ hazard

    most = 1000  # times the plain rms
    bounds = (None, None), (1 / most, None)
    mean, precision = minimize(cost, [0, 1], jac=True, bounds=bounds).x
    return plain * float(np.clip(np.hypot(mean, 1) / precision, 1, most))
