"""The residuals of a fit with groups, split into those within groups and between them."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._model.arrays import TINY, Array, membership
from .._model.relation.prior import VARIABLES
from .finding import Fit
from .residuals import quantile_residuals
from .whitening import added_directions

_CLIP = 3  # sigmas, beyond which an outlier counts for no more
_NUDGE = 1e-3  # in a variable, for a finite difference


class GroupResiduals(NamedTuple):
    """Each table has a column for each of the D ways that the relation can change shape.

    Its last column is the scaled distance from the relation, with no offset taken off.
    """

    within: Array  # (N, D + 1), from the weighted mean of the object's group, in sigmas
    means: Array  # (G, D + 1)
    variances: Array  # (G,), of the last of those means, from the objects alone
    members: Any  # (G, N), see `membership`

    @classmethod
    def of(cls, fit: Fit) -> Self:
        regression, data, central = fit.regression, fit.regression.data, fit.central
        if data.limit.any() or data.selected:  # these slower residuals allow for them
            exact = quantile_residuals(regression, [central], fit.record.rng("groups"))
            scores, weight = exact.scores[0], exact.weight
        else:
            weight = 1 / np.sqrt(fit.moments.variance + fit.moments.scatter)
            scores = fit.moments.residual * weight
        offsets = regression.shared.of_objects(central, regression.scaling)
        # An outlier is one within its group, which as a whole may be far from its offset.
        middle = regression.shared.medians(scores / weight)[regression.shared.index]
        distance = (
            offsets + middle + np.clip(scores - middle * weight, -_CLIP, _CLIP) / weight
        )

        variables = fit.run.setup.relation.variables
        places = central[VARIABLES] + _NUDGE * np.eye(variables.size + 1, variables.size)
        values = regression.relation.at_data(variables.parameters_at(places))
        changes = np.nan_to_num(values[:-1] - values[-1])
        constant = np.full((data.size, 1), data.size**-0.5)
        table = np.column_stack([added_directions(changes.T, constant)[0], distance])

        index = regression.shared.index
        members = membership(index)
        variances = 1 / (members @ weight**2 + TINY)
        means = members @ (weight[:, None] ** 2 * table) * variances[:, None]
        return cls(weight[:, None] * (table - means[index]), means, variances, members)
