"""Rough fits of a whole model: of its relation, and then of the scatter about each."""

from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from ..._model.arrays import TINY, Array
from ..._model.background import Background
from ..._model.data import Scaling
from ..._model.part import Members, RoughFit, Values
from ..._model.population.fixed import Population
from ..._model.regression import Moments, Regression
from ..._model.relation import Curve
from ..._model.relation.default_prior import Assumptions
from ..._model.relation.parameters import Parameters
from ..._model.scatter.normal import NormalScatter
from ..._model.scatter.orthogonal import Orthogonal
from ..._model.scatter.segments import SegmentScatter
from ..._model.scatter.sigma_68 import SIGMA_68
from ..._model.shared.groups import Grouped
from ..._model.shared.parameters import GroupParameters
from ..._model.shared.varied import Varied
from .curves import rough_curve
from .groups import GroupFit, rough_groups
from .members import find_members
from .planes import rough_orthogonal, rough_plane
from .rough import RoughRelation, scatter_and_error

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

    grouped = None
    if regression.parts.find(GroupParameters):
        relation, grouped = _with_own_parameters(regression, plain, relation, wide)

    fits, robust = [], regression.parts.scatter.heavy_tailed
    for variables, own_members in zip_longest(relation.fits, members):
        moments, offsets = _moments(plain, relation.variables.named(variables)), None
        residual, variance = moments.residual * moments.defined, moments.variance
        if grouped is not None:
            residual, offsets = grouped.residual, grouped.offsets
        elif regression.shared is not None:
            residual, variance, offsets = regression.shared.separate(residual, variance)
        rows = own_members.rows if own_members and own_members.rows.any() else slice(None)
        scatter, error = scatter_and_error(
            residual[rows], variance[rows], robust, regression.scaling
        )
        context = regression.data, regression.scaling, wide, relation.prior_scale
        fit = RoughFit(variables, scatter, error, np.abs(residual), *context)
        groups = grouped and grouped.groups
        if segments := regression.parts.find(SegmentScatter):
            named = relation.variables.named(variables)
            rest = residual, variance, robust, regression.scaling
            fit = fit._replace(segments=_by_segment(segments, named, rows, *rest))
        fits.append(fit._replace(members=own_members, offsets=offsets, groups=groups))
    return relation, fits


def _by_segment(
    part: SegmentScatter,
    parameters: Values,
    rows: Array | slice,
    residual: Array,
    variance: Array,
    robust: bool,
    scaling: Scaling,
) -> Array:
    """See `RoughFit.segments`. A short one takes its scatter mostly from all the rows."""
    knots = [parameters[name] for name in part.knots]
    index = np.searchsorted(knots, part.inputs[: len(residual)][rows], side="right")
    residual, variance = residual[rows], variance[rows]
    whole, table = np.array(scatter_and_error(residual, variance, robust, scaling)), []
    for on in index == np.arange(len(knots) + 1)[:, None]:
        own = (
            scatter_and_error(residual[on], variance[on], robust, scaling)
            if on.any()
            else 1
        )
        share = on.sum() / (on.sum() + 2)
        table.append([*np.power(own, share) * whole ** (1 - share), max(on.sum(), 1)])
    return np.array(table)


def _moments(plain: Regression, parameters: Values) -> Moments:
    return plain.moments(parameters | {SIGMA_68.name: np.zeros(())})


def _assumptions(regression: Regression, wide: bool, shared: float) -> Assumptions:
    """``shared`` is how far what the objects share could move the relation."""
    parts, scaling = regression.parts, regression.scaling
    robust = parts.scatter.heavy_tailed or parts.find(Background) is not None
    fixed = float(parts.sigma_68.fixed or 0) / scaling.spread[-1]
    return Assumptions(scaling.std[-1], robust, fixed, wide, _GENEROSITY * shared)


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
    size = shared.typical_size(data.output) if shared else 0.0
    if parts.find(GroupParameters):
        size = max(size, float(np.std(shifts)))
    assumed = _assumptions(regression, wide, size)
    data = data.with_output(data.output - shifts)
    if isinstance(relation, Curve):
        return rough_curve(relation, parameters, data, assumed)
    if parts.find(Orthogonal):
        return rough_orthogonal(relation, parameters, data, scaling, assumed.robust)
    return rough_plane(relation, parameters, data, assumed)


def _with_own_parameters(
    regression: Regression, plain: Regression, common: RoughRelation, wide: bool
) -> tuple[RoughRelation, GroupFit]:
    """Fit each group, and then the mean relation to the data less their differences.

    A parameter that varies is no part of that relation, and is held at its mean.
    """
    variance = _moments(plain, common.variables.named(common.fits[0])).variance
    grouped = rough_groups(
        regression, common, variance, _assumptions(regression, wide, 0.0)
    )
    parameters, varied = grouped.groups.parameters, regression.parts.find(Varied)
    names = varied.names if varied else ()
    free = parameters.free & ~np.isin(parameters.names, names)
    parameters = replace(parameters, free=free, varied=names)
    mean = _rough_relation(regression, parameters, wide, slice(None), grouped.shifts)
    return replace(mean, fits=mean.fits[:1], passed_over=None), grouped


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
