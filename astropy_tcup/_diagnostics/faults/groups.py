"""The groups cannot give the width of their offsets, or contradict the given one."""

import numpy as np
from scipy.special import chdtrc

from ..._model.shared.groups import SIGMA_GROUP
from ...exceptions import UnconstrainedWarning
from ..finding import Finding, Fit
from ..within_groups import GroupResiduals

_LEAST_SPARE = 1.5  # groups; a variance needs two degrees of freedom to have an upper bound
# Intervals that are too narrow by less than this factor are left alone, however sure we
# are.
_MAX_EXCESS, _FALSE_ALARMS = 1.4, 1e-4


def too_few(fit: Fit) -> Finding | None:
    record, offsets = fit.record, fit.run.density.effect_coordinates
    if offsets is None or SIGMA_GROUP.name not in record.draws:
        return None
    if offsets.spare_groups[0] < _LEAST_SPARE:
        cause = ", once the relation is fitted through them" * (offsets.count > 2)
        return Finding(
            f"There are too few groups ({offsets.count}) to infer the width of their "
            f"offsets{cause}. So sigma_group, and the error of the relation's height, "
            "rest on the default prior. Give group_err.",
            UnconstrainedWarning,
        )
    if offsets.count == record.info["n_points"] and record.settings["sigma_68"] is None:
        return Finding(
            "All of the groups have one object, so the data cannot tell sigma_group from "
            "sigma_68. Check the labels, or give group_err.",
            UnconstrainedWarning,
        )
    return None


def too_different(fit: Fit) -> Finding | None:
    """A chi-square test of the offsets that the groups' own data give."""
    groups = fit.record.observations.groups
    if groups is None or groups.errors is None:
        return None
    _, means, variances, _ = GroupResiduals.of(fit)
    chi_square = np.sum(means[:, -1] ** 2 / (variances + fit.regression.shared.widths**2))
    excess = np.sqrt(chi_square / len(means))
    if not (excess > _MAX_EXCESS and chdtrc(len(means), chi_square) < _FALSE_ALARMS):
        return None
    return Finding(
        f"The groups differ {excess:.1f} times as much as group_err and their own errors "
        "allow, so the intervals are too narrow. Check its value and unit, or leave it "
        "out to infer the width."
    )
