"""The population of true inputs, where it is deconvolved or known beforehand.

It acts as the prior on each object's true inputs. Without it, errors on the inputs would
bias a slope towards zero (Kelly 2007).
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import IMPOSSIBLE, Array, log_sum
from ..data import Data
from ..measurement.components import Components, compacted
from ..part import Part
from ..trees import host_only
from .gaussians import Mixture, condition, unknown_extent
from .tabulated import Tabulated, slice_by_population

Distribution = Mixture | Tabulated
#: Enough slices to follow a tabulated population, in the tests against quadrature.
TABULATED_SLICES = 16
_NEGLIGIBLE = 1e-9  # the weight of a slice


@dataclass(frozen=True)
class Population(Part):
    """With no distribution, the true inputs are known from their measurements alone."""

    distribution: Distribution | None = host_only(default=None)  # scaled

    @property
    def fixed(self) -> Distribution | None:
        """The distribution to apply once, before any sampling."""
        return self.distribution

    def extent(self, data: Data) -> Array:
        """(2, K), the least and the greatest true inputs that could matter."""
        return (
            unknown_extent(data) if self.fixed is None else np.asarray(self.fixed.extent())
        )


def apply_population(
    measured: Components,
    distribution: Distribution,
    slices: int = 0,
    merged: Array | None = None,
) -> Components:
    """What is known of objects' true values, from their measurements and population.

    The objects marked as ``merged`` gain no more components. Theirs are narrow beside the
    population, so all that it makes of one is replaced by a Gaussian of the same moments.
    """
    if isinstance(distribution, Tabulated):
        whole = slice_by_population(measured, distribution, max(slices, TABULATED_SLICES))
    else:
        whole = condition(measured, distribution)
    whole = whole._replace(log_weight=whole.log_weight - log_sum(whole.log_weight))
    if merged is None or not merged.any():
        return whole
    count = len(measured.log_weight)
    log_weight, values, cov = (
        a[..., merged].reshape(*a.shape[:-2], -1, count, merged.sum()) for a in whole
    )
    total = log_sum(log_weight)
    share = np.exp(log_weight - log_weight.max(axis=0))
    share /= share.sum(axis=0)
    mean = values[:, 0] + (share * (values - values[:, :1])).sum(axis=1)
    spread = (values - mean[:, None])[-len(cov) :]
    cov = (share * (cov + spread * spread[:, None])).sum(axis=2)
    whole.log_weight[:, merged] = IMPOSSIBLE
    total = np.where(total > np.log(_NEGLIGIBLE), total, IMPOSSIBLE)
    for field, own in zip(whole, (total, mean, cov), strict=True):
        field[..., :count, merged] = own
    return compacted(whole)
