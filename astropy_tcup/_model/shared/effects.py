"""Random effects: J numbers for each of G groups, which that group's objects share.

A group's offset is one, and so is its own slope. Given the effects, the objects are
independent again, so the usual likelihood applies. The effects have a normal prior, which
we sample in its non-centred form::

    effects of a group = mean + factor @ unit normals
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ..arrays import AnyArray, Array
from ..data import Scaling
from ..part import Part, Values
from ..trees import compiled_in, host_only, per_object

#: Starts the name of a value whose last axis runs over the groups. No parameter of a user's
#: model can have a dot in its name.
BY_GROUP = "groups."


class NormalPrior(NamedTuple):
    """The last axis of each field runs over the groups, or has a length of 1."""

    mean: AnyArray  # (J, G)
    factor: AnyArray  # (J, J, G), a square root of the covariance

    def __call__(self, standard: AnyArray) -> AnyArray:
        """The effects (J, G), for these unit normals."""
        return self.mean + (self.factor * standard).sum(axis=1)


class Information(NamedTuple):
    """A log likelihood of each group's effects v: pull . v - v . precision . v / 2.

    This is the information form of a normal. The pull is the gradient at v = 0.
    """

    precision: AnyArray  # (J, J, G)
    pull: AnyArray  # (J, G)

    @classmethod
    def of_estimates(cls, estimates: Array, precision: Array) -> "Information":
        """For independent estimates (J, G), each with its precision."""
        matrices = np.eye(len(estimates))[..., None] * precision
        return cls(matrices, precision * estimates)


@dataclass(frozen=True)
class RandomEffects(Part):
    """A subclass gives the effects' `prior`, and the values that are their `outcome`."""

    count: AnyArray  # G
    index: AnyArray = per_object()  # (N,), of each object's group
    n_sampled: int = compiled_in(default=0, kw_only=True)  # G, with any padding
    # These only help the sampler: a rough fit (J, G), and what is known of the effects
    # apart from the outputs.
    rough_effects: Any = host_only(default=None, kw_only=True)
    known: Information | None = host_only(default=None, kw_only=True)

    @property
    def sites(self) -> tuple[str, ...]:
        """One name for each of the J effects."""
        raise NotImplementedError

    @property
    def spreads(self) -> tuple[str, ...]:
        """For the first few effects, the sites of their priors' widths."""
        return ()

    def prior(self, values: Values, scaling: Scaling) -> NormalPrior:
        """It may use any value that is a site of the model."""
        raise NotImplementedError

    def outcome(self, effects: AnyArray, values: Values, scaling: Scaling) -> Values:
        """What a fit keeps of these effects, in the data's units."""
        raise NotImplementedError

    def coordinates(self, standard: AnyArray, effects: AnyArray) -> AnyArray:
        """(J, G): the unconstrained values of its sites."""
        return standard

    def diagnosed(self) -> list[tuple[str, int]]:
        """The name and the group of each value that the convergence diagnostics cover."""
        return []

    def plate(self) -> Any:
        return numpyro.plate("shared.plate", self.n_sampled)

    def counted(self, size: int) -> AnyArray:
        """Which of this many groups are real, and not padding."""
        return np.arange(size) < self.count

    def sample(self, values: Values, scaling: Scaling) -> Values:
        with self.plate():
            standard = [numpyro.sample(site, dist.Normal()) for site in self.sites]
        effects = self.prior(values, scaling)(jnp.stack(standard))
        own = self.outcome(effects, values, scaling)
        return {name: numpyro.deterministic(name, value) for name, value in own.items()}
