"""Offsets that follow the groups' mean inputs (Mundlak 1978, Econometrica 46, 69).

    mean offset of a group = coefficients . (its mean inputs - those of all possible groups)

The relation is then the one within the groups. The mean inputs come as a ``trend`` (J, G):
uncorrelated combinations of them, centred on the G groups that were seen, and scaled so
that each coefficient has a unit normal prior and gives a scaled offset.
"""

from dataclasses import dataclass

import numpy as np
import numpyro
import numpyro.distributions as dist

from ..arrays import AnyArray
from ..data import Scaling
from ..part import Part, Values
from ..stated_prior import StatedPrior

COEFFICIENTS, _CENTRE = "group_means.coefficients", "group_means.centre"


def mean_offsets(trend: AnyArray, values: Values) -> AnyArray:
    """(1, G), scaled. They are zero if there is no trend."""
    if trend is None:
        return np.zeros((1, 1))
    distances = trend - values[_CENTRE][:, None]
    return (values[COEFFICIENTS][:, None] * distances).sum(axis=0, keepdims=True)


@dataclass(frozen=True)
class GroupMeans(Part):
    """Its coefficients are kept with the posterior, but are not reported."""

    trend: AnyArray

    def sample(self, values: Values, scaling: Scaling) -> Values:
        # The groups that were seen give the mean of all groups only to its standard error.
        size, count = self.trend.shape
        error = self.trend.std(axis=1, ddof=1) / np.sqrt(count)
        standard = dist.Normal().expand((size,)).to_event()
        centre = error * numpyro.sample(f"{_CENTRE}_in_errors", standard)
        return {
            COEFFICIENTS: numpyro.sample(COEFFICIENTS, standard),
            _CENTRE: numpyro.deterministic(_CENTRE, centre),
        }

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        name = "change in a group's offset for one sigma of the groups' mean inputs"
        return [StatedPrior.normal(name, -1, 0, scaling.spread[-1] * self.trend.std())]
