"""The population of true inputs, where it is deconvolved or known beforehand."""

from dataclasses import dataclass

from ..measurement.components import Components
from ..part import Part, Values
from ..runtime.trees import host_only
from .gaussians import Mixture, condition
from .tabulated import Tabulated, slice_by_population

__all__ = ["TABULATED_SLICES", "Distribution", "Population", "apply_population"]

Distribution = Mixture | Tabulated
#: The fewest slices that follow a tabulated population.
TABULATED_SLICES = 16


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


def apply_population(
    measured: Components, distribution: Distribution, slices: int = 0
) -> Components:
    """What is known of objects' true values, from their measurements and population."""
    if isinstance(distribution, Tabulated):
        count = max(slices, TABULATED_SLICES)
        return slice_by_population(measured, distribution, count).normalised()
    return condition(measured, distribution).normalised()
