"""The population of true inputs, where it is deconvolved or known beforehand.

It acts as the prior on each object's true inputs. Without it, errors on the inputs would
bias a slope towards zero (Kelly 2007).
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import IMPOSSIBLE, Array, log_sum
from ..data import Data
from ..measurement.components import Components, compacted
from ..measurement.moments import merged
from ..part import Part
from ..trees import host_only
from .edges import HardEdges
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
    narrow: Array | None = None,
    edges: HardEdges | None = None,
) -> Components:
    """What is known of objects' true values, from their measurements and population.

    The objects marked as ``narrow`` have components that are narrow beside the population.
    The population splits each component into one for each of its Gaussians. For these
    objects, we merge those back into a single Gaussian with the same mean and covariance.
    """
    if isinstance(distribution, Tabulated):
        whole = slice_by_population(measured, distribution, max(slices, TABULATED_SLICES))
    else:
        whole = condition(measured, distribution)
    whole = edges.truncate(whole) if edges else whole
    whole = whole._replace(log_weight=whole.log_weight - log_sum(whole.log_weight))
    if narrow is None or not narrow.any():
        return whole
    # Each measured component of those objects is merged as if it were an object itself.
    count = len(measured.log_weight)
    shape = count, narrow.sum()
    each = (a.reshape(*a.shape[:-2], -1, np.prod(shape)) for a in whole.take(narrow))
    total, *moments = (a.reshape(*a.shape[:-2], *shape) for a in merged(Components(*each)))
    whole.log_weight[:, narrow] = IMPOSSIBLE
    total = np.where(total > np.log(_NEGLIGIBLE), total, IMPOSSIBLE)
    for field, own in zip(whole, (total, *moments), strict=True):
        field[..., :count, narrow] = own
    return compacted(whole)
