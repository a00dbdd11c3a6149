"""Scatter whose width changes along the relation.

    ln width = ln sigma_68 + sigma_slope . (true inputs - median of the measured inputs)

Each sigma_slope has the prior Normal(0, 2), for a step of its input's spread.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from ..arrays import AnyArray, namespace
from ..data import Data, Scaling
from ..likelihood import width_factor
from ..part import Declaration, Part, Values
from ..sites import sample
from ..stated_prior import StatedPrior
from ..trees import per_object

# The most that a step may be, in robust spreads. The standard deviation of a normal sample
# stays below it, and a few far inputs cannot then narrow the prior.
_MAX_STEP = 1.5


@dataclass(frozen=True)
class Varying(Part):
    """It has one parameter for each of the K inputs."""

    steps: AnyArray  # (K,), scaled
    errors: AnyArray  # (K,), roughly, of each scaled slope
    exact_inputs: AnyArray = per_object()  # (K, N), or None if any input has errors

    @classmethod
    def of(cls, data: Data) -> Self:
        std = data.inputs.std(axis=1)
        std[std == 0] = 1
        exact = None if data.noisy_inputs.size else data.inputs
        return cls(np.minimum(std, _MAX_STEP), 1 / (std * np.sqrt(data.size)), exact)

    def declarations(self) -> tuple[Declaration, ...]:
        if len(self.steps) == 1:
            return (Declaration("sigma_slope", r"$s_\sigma$", per_input=0),)
        return tuple(
            Declaration(f"sigma_slope_{k}", rf"$s_{{\sigma,{k}}}$", per_input=k)
            for k in range(len(self.steps))
        )

    def sample(self, values: Values, scaling: Scaling) -> Values:
        slopes = {}
        for k, (name, *_) in enumerate(self.declarations()):
            prior = dist.Normal(0.0, self._prior_width(k, scaling))
            coordinates = [AffineTransform(0.0, self.errors[k] / scaling.spread[k])]
            slopes[name] = sample(name, prior, coordinates)
        return slopes

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        return [
            StatedPrior.normal(name, name, 0, self._prior_width(k, scaling))
            for k, (name, *_) in enumerate(self.declarations())
        ]

    def _prior_width(self, k: int, scaling: Scaling) -> AnyArray:
        return 2 / (self.steps[k] * scaling.spread[k])

    def slopes(self, values: Values, scaling: Scaling) -> AnyArray:
        """Scaled: (K, 1) for one draw, and (K, S, 1) for many."""
        own = [
            values[d.name] * scaling.spread[k] for k, d in enumerate(self.declarations())
        ]
        return namespace(*own).stack(own)[..., None]

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        slopes = self.slopes(values, scaling)
        if self.exact_inputs is None:
            return ingredients._replace(sigma_slopes=slopes)
        factor = width_factor(slopes, self.exact_inputs)
        return ingredients._replace(sigma_68=ingredients.sigma_68 * factor)
