"""The population of true inputs: its kinds, its scaling, and its fit."""

from dataclasses import replace

from ..data import Array, Data, Scaling
from ..measurement.components import Mixture, measured_components
from ..measurement.slices import Tabulated
from ..measurement.split_normal import split_normal_moments
from .deconvolution import deconvolve

__all__ = [
    "Population",
    "fit_population",
    "gaussian_inputs",
    "scale_population",
    "unscale_mixture",
]

Population = Mixture | Tabulated


def gaussian_inputs(data: Data) -> tuple[Array, Array]:
    """Inputs (K, N) and error covariances (K, K, N), with lopsided errors matched."""
    shift, width = split_normal_moments(data.minus, data.plus)
    matched = replace(data, values=data.values + shift, minus=width, plus=width)
    components = measured_components(matched, matched.inputs, noisy=True)
    return matched.inputs, components.cov[:-1, :-1, 0]


def fit_population(data: Data, scaling: Scaling, size: int | None) -> Mixture:
    """Extreme deconvolution of the inputs. Both ends are in the data's units."""
    mixture = deconvolve(*gaussian_inputs(scaling.apply(data)), size)
    return unscale_mixture(mixture, scaling)


def unscale_mixture(mixture: Mixture, scaling: Scaling) -> Mixture:
    """Take a mixture, or draws of one, to the data's units."""
    centre, spread = scaling.centre[:-1, None], scaling.spread[:-1, None]
    covs = mixture.covs * spread * spread[:, None]
    return Mixture(mixture.weights, mixture.means * spread + centre, covs)


def scale_population(population: Population, scaling: Scaling) -> Population:
    """Take a population from the data's units."""
    centre, spread = scaling.centre[:-1, None], scaling.spread[:-1, None]
    if isinstance(population, Tabulated):
        return population._replace(grid=(population.grid - centre[0]) / spread[0])
    covs = population.covs / spread / spread[:, None]
    return Mixture(population.weights, (population.means - centre) / spread, covs)
