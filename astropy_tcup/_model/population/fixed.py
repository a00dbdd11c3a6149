"""The population of true inputs, where it is deconvolved or known beforehand."""

from dataclasses import dataclass

import numpy as np

from ..data import Array, Data
from ..measurement.components import IMPOSSIBLE, Components, log_sum
from ..part import Part, Values
from ..trees import host_only
from .gaussians import Mixture, condition
from .tabulated import Tabulated, slice_by_population

__all__ = [
    "TABULATED_SLICES",
    "Distribution",
    "Population",
    "apply_population",
    "apply_sparingly",
]

Distribution = Mixture | Tabulated
#: The fewest slices that follow a tabulated population.
TABULATED_SLICES = 16
_NEGLIGIBLE = 1e-9  # the weight of a slice


@dataclass(frozen=True)
class Population(Part):
    """With no distribution, the true inputs are known from their measurements alone."""

    distribution: Distribution | None = host_only(default=None)
    noisy: bool = host_only(default=False)  # whether any input has an error

    @property
    def fixed(self) -> Distribution | None:
        """The distribution to apply once, before any sampling."""
        return self.distribution

    def sampled(self, values: Values) -> Mixture | None:
        """The distribution to apply at one point of the posterior."""
        return None

    def typical(self) -> Values:
        """Values for `sampled`, before there are any draws."""
        return {}

    def extent(self, data: Data) -> Array:
        """(2, K), the least and the greatest true inputs that could matter."""
        if self.fixed is not None:
            return np.asarray(self.fixed.extent())
        room = 20 * np.maximum(data.inputs.std(axis=1), 1.0)
        return np.stack([data.inputs.min(axis=1) - room, data.inputs.max(axis=1) + room])


def apply_population(
    measured: Components, distribution: Distribution, slices: int = 0
) -> Components:
    """What is known of objects' true values, from their measurements and population."""
    if isinstance(distribution, Tabulated):
        count = max(slices, TABULATED_SLICES)
        return slice_by_population(measured, distribution, count).normalised()
    return condition(measured, distribution).normalised()


def apply_sparingly(
    measured: Components, distribution: Distribution, sliced: Array, slices: int = 0
) -> Components:
    """As `apply_population`, but the ``sliced`` objects gain no more components.

    Their slices are narrow beside a population, so all that it makes of one is merged into
    a Gaussian of the same moments.
    """
    whole = apply_population(measured, distribution, slices)
    if not sliced.any():
        return whole
    count = len(measured.log_weight)
    log_weight, values, cov = (
        a[..., sliced].reshape(*a.shape[:-2], -1, count, sliced.sum()) for a in whole
    )
    total = log_sum(log_weight)
    share = np.exp(log_weight - log_weight.max(axis=0))
    share /= share.sum(axis=0)
    mean = values[:, 0] + (share * (values - values[:, :1])).sum(axis=1)
    spread = (values - mean[:, None])[-len(cov) :]
    merged = (share * (cov + spread * spread[:, None])).sum(axis=2)
    whole.log_weight[:, sliced] = IMPOSSIBLE
    total = np.where(total > np.log(_NEGLIGIBLE), total, IMPOSSIBLE)
    for field, own in zip(whole, (total, mean, merged), strict=True):
        field[..., :count, sliced] = own
    empty = whole.log_weight < IMPOSSIBLE / 2
    kept = np.argsort(empty, axis=0, kind="stable")[: (~empty).sum(axis=0).max()]
    return Components(*(a[..., kept, np.arange(len(sliced))] for a in whole))
