"""A sampled population that depends on each object's error bars; see error_trend.py.

The population at the typical errors has the priors of joint.py. For a step of one standard
deviation in a covariate, and in the paper's scaled units::

    change in the mean     ~ Normal(0, 2)
    change in the ln width ~ Normal(0, 1)

By default, those widths are multiplied by the `evident_strengths` of the two trends.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import numpyro
import numpyro.distributions as dist

from ..arrays import AnyArray, Array
from ..data import Data, Scaling
from ..part import RoughFit, Values
from ..stated_prior import StatedPrior
from ..trees import host_only, per_object
from .error_trend import MEAN_PRIOR, WIDTH_PRIOR, ErrorTrend, covariates, prior_bases
from .gaussians import Mixture
from .joint import JointPopulation

# No parameter of a user's model can have a dot in its name.
_NAMES = tuple(f"population.{field}" for field in ErrorTrend._fields)
_SITES = tuple(f"population.standard_{field}" for field in ErrorTrend._fields)


def trend_in(values: Values, scaling: Scaling) -> ErrorTrend | None:
    """The scaled trend, if the population is conditional."""
    if _NAMES[0] not in values:
        return None
    return ErrorTrend(values[_NAMES[0]] / scaling.spread[:-1, None], values[_NAMES[1]])


@dataclass(frozen=True, kw_only=True)
class ConditionalPopulation(JointPopulation):
    """Its slopes are kept with the posterior, but are not reported."""

    covariates: AnyArray = per_object()  # (F, N)
    # For the mean and for the width: from slopes with unit normal priors, to the trend's.
    bases: tuple[AnyArray, AnyArray]  # each (J, F)
    strengths: Array = host_only()  # (2,), the factors on those priors
    rough: ErrorTrend = host_only()

    @classmethod
    def with_strengths(cls, data: Data, strengths: Array) -> Self:
        own, rough = covariates(data), ErrorTrend.of(data, strengths)
        bases = prior_bases(own, strengths)
        return cls(covariates=own, bases=bases, strengths=strengths, rough=rough)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        own = super().sample(values, scaling)
        for name, site, basis, unit in zip(
            _NAMES, _SITES, self.bases, _units(scaling.std * scaling.spread), strict=True
        ):
            slopes = np.zeros((len(unit), len(basis)))
            if slopes.size:  # otherwise every object has the same errors
                slopes = numpyro.sample(site, dist.Normal().expand(slopes.shape).to_event())
            slopes = (slopes[..., None] * basis).sum(axis=1)
            own[name] = numpyro.deterministic(name, unit * slopes)
        return own

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        stated, step = super().stated_priors(scaling), "for one sigma of the errors"
        of_mean, of_width = self.strengths * [MEAN_PRIOR, WIDTH_PRIOR]
        for axis, (_, std) in enumerate(scaling.moments()[:-1] if of_mean else ()):
            name = f"change in the population's mean {{}} {step}"
            stated.append(StatedPrior.normal(name, axis, 0, of_mean * std))
        name = f"change in the log of its width {step}"
        return stated + [StatedPrior.normal(name, None, 0, of_width)] * bool(of_width)

    def start(self, rough: RoughFit) -> Values:
        each = zip(_SITES, self.rough, self.bases, _units(rough.scaling.std), strict=True)
        return super().start(rough) | {
            site: slopes / unit @ np.linalg.pinv(basis)
            for site, slopes, basis, unit in each
        }

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        trend = (trend_in(values, scaling) or self.rough).shift_and_factor(self.covariates)
        return super().fill(ingredients, values, scaling)._replace(error_trend=trend)

    def for_objects(self, mixture: Mixture, values: Values, scaling: Scaling) -> Mixture:
        return (trend_in(values, scaling) or self.rough).apply(mixture, self.covariates)


def _units(std: AnyArray) -> tuple[AnyArray, AnyArray]:
    """(K, 1), of the priors on the mean and on the ln width, for axes of this spread."""
    return std[:-1, None], np.ones((len(std) - 1, 1))
