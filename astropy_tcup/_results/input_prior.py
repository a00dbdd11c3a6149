"""The prior on the true input of a new object, cut into Gaussian slices. All is scaled."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs.settings import is_distribution, is_xdgmm
from .._inputs.x_prior import known_population
from .._model.arrays import TINY, Array
from .._model.data import Data
from .._model.measurement.components import Components, single_gaussians
from .._model.measurement.ranges import OVERLAP
from .._model.measurement.slices import slice_evenly
from .._model.part import Values
from .._model.population.conditional import ConditionalPopulation
from .._model.population.deconvolution import fit_scaled_population
from .._model.population.edges import HardEdges
from .._model.population.gaussians import Mixture
from .._model.population.joint import mixture_in
from .._model.population.tabulated import Tabulated
from .._record.record import Record
from .groups import population_for

_OBJECTS = 200  # whose populations stand for the whole of a conditional one


class InputPrior(NamedTuple):
    """For S posterior draws."""

    distribution: Mixture | Tabulated  # a mixture has a last axis of S, or of 1
    edges: HardEdges | None = None  # at which a mixture is truncated

    @property
    def ends(self) -> tuple[float, float]:
        """Beyond which it is zero."""
        if isinstance(self.distribution, Tabulated):
            return tuple(self.distribution.extent()[:, 0])
        places = (
            dict(zip(self.edges.sides, self.edges.places, strict=True))
            if self.edges
            else {}
        )
        return places.get(-1, -np.inf), places.get(1, np.inf)

    def take(self, draws: Array) -> "InputPrior":
        """For some of the draws."""
        if isinstance(own := self.distribution, Tabulated) or own.weights.shape[-1] == 1:
            return self
        return self._replace(distribution=Mixture(*(field[..., draws] for field in own)))

    def sliced(self, count: int) -> Components:
        """With this many slices for each Gaussian, or for a whole table."""
        if isinstance(self.distribution, Tabulated):
            return _slices_of_table(self.distribution, count)
        weights, means, covs = self.distribution
        whole = _components(np.log(weights + TINY), means[0], covs[0, 0])
        whole = slice_evenly(whole, 0, count) if count else whole
        return self.edges.truncate(whole) if self.edges else whole


def _components(log_weight: Array, mean: Array, variance: Array) -> Components:
    """With the features of a line, and an output of zero."""
    values = np.stack([np.ones_like(mean), mean, np.zeros_like(mean)])
    return Components(log_weight, values, np.diag([1, 0])[..., None, None] * variance)


def _slices_of_table(table: Tabulated, count: int) -> Components:
    """They grow with the distance from the data, and shrink towards the table's ends."""
    low, high = np.arcsinh(table.extent()[:, 0])
    angles = np.linspace(np.pi, 0, 2 * count + 1)[:, None]
    places = np.sinh(low + (high - low) * (1 + np.cos(angles)) / 2)
    centres, steps = places[1::2], np.diff(places[::2], axis=0)
    return _components(table(centres) + np.log(steps), centres, (OVERLAP * steps) ** 2)


def given_prior(record: Record, x_prior: Any) -> InputPrior:
    """The user's, which is in the unit that the fit's input was given in."""
    if not (is_distribution(x_prior) or (is_xdgmm(x_prior) and x_prior.mu is not None)):
        raise TypeError(
            f"x_prior must be a NumPyro distribution or a fitted XDGMM, not {x_prior!r}. "
            "For the sample's own population, leave it out."
        )
    own = known_population(x_prior, record.all_observations).scaled(record.template.scaling)
    return InputPrior(own if isinstance(own, Tabulated) else own.for_all_objects())


def sample_prior(record: Record, indices: Array, group: int | None) -> InputPrior:
    """The population of the sample, or of one of its groups, at these posterior draws."""
    scaling, population = record.template.scaling, record.regression.parts.population
    index = None if group is None else np.array([group])
    if population.distribution is None:  # the fit needed none
        data = scaling.apply(record.all_observations.data)
        if index is not None and record.observations.groups:
            data = scaling.apply(record.data).take(
                record.observations.groups.codes == group
            )
        return InputPrior(fit_scaled_population(data, None).for_all_objects())
    if isinstance(population.distribution, Tabulated):
        return InputPrior(population.distribution)

    def at(draw: Values) -> Mixture:
        sampled = mixture_in(draw)
        own: Any = population.distribution if sampled is None else sampled.scaled(scaling)
        if not isinstance(population, ConditionalPopulation):
            return population_for(record, own.for_all_objects(), draw, index)
        some = population.take(slice(None, None, 1 + record.data.size // _OBJECTS))
        each = population_for(record, some.for_objects(own, draw, scaling), draw, index)
        return _averaged(each)

    sampled = mixture_in(record.draws) is not None
    each = map(at, record.single_draws(indices) if sampled else [{}])
    joined = (np.concatenate(field, axis=-1) for field in zip(*each, strict=True))
    return InputPrior(Mixture(*joined), record.regression.edges)


def _averaged(each: Mixture) -> Mixture:
    """Each Gaussian, widened to its mean and variance over all of the objects."""
    weights, means, covs = (field.mean(axis=-1, keepdims=True) for field in each)
    return Mixture(weights, means, covs + each.means.var(axis=-1, keepdims=True))


def prior_along_line(
    record: Record, intercept: float, slope: float, dx_dy: float
) -> InputPrior:
    """For orthogonal scatter: that of each object's nearest point on the line.

    ``dx_dy`` is as in `Slices`.
    """
    data = record.regression.data
    _, values, cov = single_gaussians(data)
    gradient = np.array([1, -dx_dy]) / (1 - dx_dy * slope)
    nearest = gradient @ values[1:, 0] + dx_dy * intercept / (1 - dx_dy * slope)
    errors = np.sqrt(np.einsum("i,ijn,j->n", gradient, cov[:, :, 0], gradient))
    values, errors = np.vstack([nearest] * 2), np.vstack([errors] * 2)
    own = Data(values, errors, errors, None, data.limit, weights=data.weights)
    return InputPrior(fit_scaled_population(own, None).for_all_objects())
