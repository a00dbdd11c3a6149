"""Rough fits of a whole model: of its relation, and then of the scatter about each."""

from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np
from scipy.special import ndtri

from ..._model.arrays import TINY, Array
from ..._model.background import Background
from ..._model.part import Members, RoughFit, Values
from ..._model.population.fixed import Population
from ..._model.regression import Moments, Regression
from ..._model.relation import Curve
from ..._model.relation.default_prior import Assumptions
from ..._model.relation.parameters import Parameters
from ..._model.scatter.normal import NormalScatter
from ..._model.scatter.orthogonal import Orthogonal
from ..._model.scatter.sigma_68 import SIGMA_68
from ..._model.shared.groups import Grouped
from .curves import rough_curve
from .members import find_members
from .planes import rough_orthogonal, rough_plane
from .rough import RoughRelation

# Times the size of shared errors, so that no wide prior narrows their effect.
_GENEROSITY = 3


def rough_fits(
    regression: Regression, parameters: Parameters, wide: bool
) -> tuple[RoughRelation, list[RoughFit]]:
    """The relation's fits, and one of the whole model for each. The best is first."""
    plain = regression.without_options()
    plain = replace(plain, parts=plain.parts._replace(scatter=NormalScatter()))
    fit_rows = partial(_rough_relation, regression, parameters, wide)
    members: list[Members] = []
    if (background := regression.parts.find(Background)) is not None:
        # The members' population is not yet known.
        plain = replace(plain, parts=plain.parts._replace(population=Population()))
        own = partial(_moments, plain), background.n_components
        relation, members = find_members(regression, fit_rows, *own)
    elif isinstance(regression.shared, Grouped):
        relation = _across_groups(regression, plain, parameters, wide)
    else:
        relation = fit_rows(slice(None))

    fits = []
    for variables, own_members in zip_longest(relation.fits, members):
        moments, offsets = _moments(plain, relation.variables.named(variables)), None
        residual, variance = moments.residual * moments.defined, moments.variance
        if regression.shared is not None:
            residual, variance, offsets = regression.shared.separate(residual, variance)
        rows = own_members.rows if own_members and own_members.rows.any() else slice(None)
        scatter, error = _scatter_and_error(regression, residual[rows], variance[rows])
        context = regression.data, regression.scaling, wide, relation.prior_scale
        fit = RoughFit(variables, scatter, error, np.abs(residual), *context)
        fits.append(fit._replace(members=own_members, offsets=offsets))
    return relation, fits


def _moments(plain: Regression, parameters: Values) -> Moments:
    return plain.moments(parameters | {SIGMA_68.name: np.zeros(())})


def _scatter_and_error(
    regression: Regression, residual: Array, variance: Array
) -> tuple[float, float]:
    """Neither is zero, since each sets a unit for the sampler."""
    scaling, robust = regression.scaling, regression.parts.scatter.heavy_tailed
    error = np.sqrt(np.percentile(variance, 25))
    if robust:
        scatter = (np.median(np.abs(residual)) / ndtri(3 / 4)) ** 2 - np.median(variance)
    else:
        scatter = np.mean(residual**2 - variance)
    # No scatter below error / N**(1/4) could be told from zero.
    scatter = max(
        np.sqrt(max(scatter, error**2 / np.sqrt(len(residual)))), scaling.resolution
    )
    return float(scatter), float(max(min(error, 10 * scaling.std[-1]), scatter / 100))


def _rough_relation(
    regression: Regression,
    parameters: Parameters,
    wide: bool,
    rows: Array | slice,
    shifts: Array | float = 0.0,
) -> RoughRelation:
    """From some of the objects, less any shifts in their outputs."""
    parts, scaling, shared = regression.parts, regression.scaling, regression.shared
    relation, data = regression.relation.take(rows), regression.data.take(rows)
    robust = parts.scatter.heavy_tailed or parts.find(Background) is not None
    fixed = float(parts.sigma_68.fixed or 0) / scaling.spread[-1]
    size = _GENEROSITY * shared.typical_size(data.output) if shared else 0.0
    assumed = Assumptions(scaling.std[-1], robust, fixed, wide, size)
    data = data.with_output(data.output - shifts)
    if isinstance(relation, Curve):
        return rough_curve(relation, parameters, data, assumed)
    if parts.find(Orthogonal):
        return rough_orthogonal(relation, parameters, data, scaling, robust)
    return rough_plane(relation, parameters, data, assumed)


def _across_groups(
    regression: Regression, plain: Regression, parameters: Parameters, wide: bool
) -> RoughRelation:
    """From the outputs as they are, or with the groups levelled if that fits better.

    Large offsets hide the relation in the first. Levelling hides it if each group has a
    narrow range of the inputs.
    """
    groups, size = regression.shared, regression.data.size
    fit = partial(_rough_relation, regression, parameters, wide, slice(None))
    if size < 2 * groups.count or groups.count == 1:
        return fit()

    def cost(rough: RoughRelation) -> float:
        moments = _moments(plain, rough.variables.named(rough.fits[0]))
        own, variance, offsets = groups.separate(moments.residual, moments.variance)
        within = np.median(own**2 + variance) + TINY
        between = np.mean(offsets**2) + within * groups.count / size
        return float(
            (size - groups.count) * np.log(within) + groups.count * np.log(between)
        )

    medians = groups.medians(regression.data.output)
    return min(fit(), fit((medians - medians.mean())[groups.index]), key=cost)
