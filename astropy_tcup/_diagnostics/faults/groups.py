"""The groups cannot give the width of their offsets, or contradict the given one."""

import numpy as np
from scipy.special import chdtrc

from ..._model.arrays import TINY, Array
from ..._model.shared.groups import SIGMA_GROUP
from ...exceptions import UnconstrainedWarning
from ..finding import Finding, Fit
from ..residuals import quantile_residuals

_LEAST_SPARE = 1.5  # groups; a variance needs two degrees of freedom to have an upper bound
# Intervals that are too narrow by less than this factor are left alone, however sure we
# are.
_MAX_EXCESS, _FALSE_ALARMS = 1.4, 1e-4
_CLIP = 3  # sigmas, beyond which an outlier counts for no more


def too_few(fit: Fit) -> Finding | None:
    effects = fit.run.density.effect_coordinates
    if effects is None or SIGMA_GROUP.name not in fit.record.draws:
        return None
    if effects.spare_groups[0] >= _LEAST_SPARE:
        return None
    cause = ", once the relation is fitted through them" * (effects.count > 2)
    return Finding(
        f"There are too few groups ({effects.count}) to infer the width of their "
        f"offsets{cause}. So sigma_group, and the error of the relation's height, "
        "rest on the default prior. Give group_err.",
        UnconstrainedWarning,
    )


def all_alone(fit: Fit) -> Finding | None:
    record, groups = fit.record, fit.record.observations.groups
    if groups is None or len(groups.labels) < record.info["n_points"]:
        return None
    if record.settings["sigma_68"] is not None:
        return None
    if groups.pool:
        spread, advice = "the spreads of pool", "fix sigma_68"
    elif SIGMA_GROUP.name in record.draws:
        spread, advice = "sigma_group", "give group_err"
    else:
        return None
    return Finding(
        f"All of the groups have one object, so the data cannot tell {spread} from "
        f"sigma_68. Check the labels, or {advice}.",
        UnconstrainedWarning,
    )


def too_different(fit: Fit) -> Finding | None:
    """A chi-square test of the offsets that the groups' own data give."""
    groups = fit.record.observations.groups
    if groups is None or groups.errors is None:
        return None
    means, variances = _own_offsets(fit)
    chi_square = np.sum(means**2 / (variances + fit.regression.shared.widths**2))
    excess = np.sqrt(chi_square / len(means))
    if not (excess > _MAX_EXCESS and chdtrc(len(means), chi_square) < _FALSE_ALARMS):
        return None
    return Finding(
        f"The groups differ {excess:.1f} times as much as group_err and their own errors "
        "allow, so the intervals are too narrow. Check its value and unit, or leave it "
        "out to infer the width."
    )


def _own_offsets(fit: Fit) -> tuple[Array, Array]:
    """Each group's scaled offset from its objects alone, and the variance of that."""
    regression, shared = fit.regression, fit.regression.shared
    if regression.data.limit.any() or regression.data.selected:  # these allow for them
        exact = quantile_residuals(regression, [fit.central], fit.record.rng("groups"))
        scores, weight = exact.scores[0], exact.weight
    else:
        weight = 1 / np.sqrt(fit.moments.variance + fit.moments.scatter)
        scores = fit.moments.residual * weight
    # An outlier is one within its group, which as a whole may be far from its offset.
    middle = shared.medians(scores / weight)[shared.index]
    distance = shared.of_objects(fit.central, regression.scaling) + middle
    distance += np.clip(scores - middle * weight, -_CLIP, _CLIP) / weight
    variances = 1 / (np.bincount(shared.index, weight**2) + TINY)
    return np.bincount(shared.index, weight**2 * distance) * variances, variances
