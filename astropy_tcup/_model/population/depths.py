"""How far censored inputs lie beyond their limits.

The data say how many objects are behind a limit, but hardly how far. A fitted population
only extrapolates there, and an error in it would tilt the relation. So we multiply the
distances that it predicts by a sampled factor, which the objects' outputs then constrain::

    true x - limit = depth (x predicted by the population - limit)
    ln depth       ~ Normal(0, 0.7)
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.interpolate import CubicSpline
from scipy.special import log_softmax

from ..arrays import AnyArray, namespace
from ..data import Data, Scaling
from ..measurement.components import Components
from ..part import Part, Values
from ..stated_prior import StatedPrior
from ..trees import per_object

#: The name of the log factors. No parameter of a user's model can have a dot in its name.
DEPTHS = "limits.log_depth"
_PRIOR = 0.7  # the population's prediction may well be wrong by a factor of two
_NODES = 11  # depths at which `integrated_out` evaluates the likelihood


class _CensoredInputs(NamedTuple):
    """The ingredient. Both fields are (K, N)."""

    limits: AnyArray
    depth: AnyArray  # 1 for an input that was detected

    def apply(self, components: Components) -> Components:
        """Stretch each component away from its limits."""
        xp, values = namespace(self.depth), components.values
        limits, depth = self.limits[:, None], self.depth[:, None]
        inputs = components.inputs + (depth - 1) * (components.inputs - limits)
        values = xp.concatenate([values[: -len(components.cov)], inputs, values[-1:]])
        factor = xp.concatenate([depth, xp.ones_like(depth[:1])])
        return components._replace(
            values=values, cov=components.cov * factor * factor[:, None]
        )


@dataclass(frozen=True)
class Depths(Part):
    """One factor for each input's upper limits, and one for its lower limits.

    They are kept with the posterior, but not reported.
    """

    limits: AnyArray = per_object()  # (K, N), the listed inputs
    applies: AnyArray = per_object()  # (factors, K, N), 1 or 0

    @classmethod
    def of(cls, data: Data) -> Self:
        sides, axes = data.limits[:-1], np.eye(len(data.inputs))[..., None]
        applies = (axis * (sides == side) for axis in axes for side in (1, -1))
        return cls(data.inputs, np.array([rows for rows in applies if rows.any()]))

    def sample(self, values: Values, scaling: Scaling) -> Values:
        with numpyro.plate("limits.plate", len(self.applies)):
            return {DEPTHS: numpyro.sample(DEPTHS, dist.Normal(0.0, _PRIOR))}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        name = "log of the factor on a censored input's distance from its limit"
        return [StatedPrior.normal(name, None, 0, _PRIOR)]

    def fill(self, ingredients: Any, values: Values, scaling: Any) -> Any:
        excess = namespace(values[DEPTHS]).expm1(values[DEPTHS])
        depth = 1 + (excess[:, None, None] * self.applies).sum(axis=0)
        return ingredients._replace(censored_inputs=_CensoredInputs(self.limits, depth))

    def integrated_out(self, log_likelihood: Callable[..., Any], ingredients: Any) -> Any:
        """(N,): log likelihoods whose sum is averaged over the factors' priors.

        They are smooth in the log of the factor, so a spline through a few values gives
        the rest. Objects with the same kinds of limit share a factor, and share out equally
        what the average adds to their sum.
        """
        nodes, grid = (_PRIOR * np.linspace(-3, 3, count) for count in (_NODES, 301))
        spline = CubicSpline(nodes, np.eye(_NODES))(grid)
        log_prior = log_softmax(-((grid / _PRIOR) ** 2) / 2)[:, None]
        patterns, kind = np.unique(self.applies.any(axis=1), axis=1, return_inverse=True)
        members = (kind == np.flatnonzero(patterns.any(axis=0))[:, None]) * 1.0

        def at(log_depth: AnyArray) -> AnyArray:
            values = {DEPTHS: jnp.full(len(self.applies), log_depth)}
            return log_likelihood(self.fill(ingredients, values, None))

        each = jax.vmap(at)(nodes)
        changes = spline @ (each - each[_NODES // 2]) @ members.T
        gains = jax.nn.logsumexp(changes + log_prior, axis=0)
        return each[_NODES // 2] + gains / members.sum(axis=1) @ members
