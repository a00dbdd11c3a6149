"""A population that ends at a hard edge, such as an age of zero.

Posterior samples may all stop at the same value. Whole Gaussians cannot end there, and
fitting them as if they could biases the relation. So the population is truncated::

    population(x) = gaussians(x) / (their share on the near side of the edge)

Each object's true input is then a truncated normal. We take its exact weight, and the
Gaussian that has its mean and covariance.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy

from ..arrays import TINY, AnyArray, log_normal, log_sum, namespace
from ..data import Data, Scaling
from ..measurement.components import Components
from ..part import Part, Values
from ..trees import compiled_in
from .gaussians import Mixture

_FAR = 30.0  # sigmas from an edge, beyond which the arithmetic would lose its digits
# An edge is where at least this share of the objects, and this many, have samples that end
# within a tenth of their error. One that is found by chance does no harm.
_SHARE, _FEWEST, _NEAR = 0.02, 3, 0.1


@dataclass(frozen=True)
class HardEdges(Part):
    """It samples nothing, and is an ingredient of the likelihood as it is."""

    places: AnyArray  # (E, 1), scaled
    axes: tuple[int, ...] = compiled_in()  # the input that each is on
    sides: tuple[int, ...] = compiled_in()  # -1 for a least value, and +1 for a greatest

    @classmethod
    def found_in(cls, data: Data) -> Self | None:
        """Among the inputs of scaled data."""
        edges = []
        for axis in np.flatnonzero(data.sampled[:-1]).tolist():
            assert data.samples is not None
            for side, ends in zip((-1, 1), data.samples.ends[:, axis], strict=True):
                ends = side * (data.values[axis] + ends * data.plus[axis])
                near = np.sum(ends.max() - ends < _NEAR * data.plus[axis])
                if near >= max(_FEWEST, _SHARE * data.size):
                    edges.append((side * ends.max(), axis, side))
        if not edges:
            return None
        places, axes, sides = zip(*edges, strict=True)
        return cls(np.array(places)[:, None], axes, sides)

    def truncate(self, components: Components) -> Components:
        """Keep the part of each that is on the near side of every edge."""
        (log_weight, values, cov), xp = components, namespace(self.places, *components)
        special: Any = scipy.special
        if xp is not np:
            from jax.scipy import special
        for place, axis, side in zip(self.places, self.axes, self.sides, strict=True):
            noisy, first = cov[axis, axis] > 0, len(values) - len(cov)
            width = xp.sqrt(xp.where(noisy, cov[axis, axis], 1.0) + TINY)
            margin = xp.where(noisy, side * (place - values[first + axis]) / width, _FAR)
            log_weight, margin = (
                log_weight + special.log_ndtr(margin),
                xp.maximum(margin, -_FAR),
            )
            mills = xp.exp(log_normal(margin, 1.0) - special.log_ndtr(margin))
            along = cov[axis] / width
            values = xp.concatenate([values[:first], values[first:] - side * mills * along])
            cov = cov - mills * (mills + margin) * along * along[:, None]
        return Components(log_weight, values, cov)

    def reweighted(self, measured: Components) -> Components:
        """So that each keeps its weight when truncated, as its samples were all inside."""
        kept = self.truncate(measured._replace(log_weight=0.0)).log_weight
        return measured._replace(log_weight=measured.log_weight - kept)

    def of_population(self, population: Mixture) -> Components:
        """Its truncated Gaussians. It must have a last axis for the objects."""
        weights, means, covs = population
        return self.truncate(Components(namespace(weights).log(weights), means, covs))

    def apply(self, components: Components, population: Mixture) -> Components:
        """For objects that have been conditioned on this population's whole Gaussians."""
        own, share = self.truncate(components), self.of_population(population).log_weight
        return own._replace(log_weight=own.log_weight - log_sum(share))

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        return ingredients._replace(edges=self)
