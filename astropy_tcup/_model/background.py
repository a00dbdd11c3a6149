"""A background of objects that do not follow the relation.

Each object is an outlier with some chance, and is then drawn from one broad Gaussian in all
of the axes. This is the mixture model of Hogg, Bovy & Lang 2010 (arXiv:1008.4686, section
3), extended to the inputs. In the paper's scaled units, the priors are::

    background_fraction ~ Beta(1, 5), below a half
    centre              ~ Normal(0, 2)
    ln width            ~ Normal(0, 0.7)
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import transforms

from .arrays import AnyArray, namespace
from .data import Scaling
from .likelihood import Ingredients
from .part import Declaration, Part, RoughFit, Values
from .population.gaussians import Mixture, variance_floor
from .relation.linear import Coefficients
from .scatter.normal import Normal
from .sites import sample
from .stated_prior import StatedPrior
from .trees import host_only

FRACTION = Declaration("background_fraction", r"$f_\mathrm{bg}$")
#: The standard deviations of the priors. A width may well be half or twice the data's.
CENTRE_PRIOR, LOG_WIDTH_PRIOR = 2.0, 0.7
#: Above a half, the background and the relation could swap roles.
MAX_FRACTION = 0.5
FRACTION_PRIOR = 1.0, 5.0  # of a beta distribution
# No parameter of a user's model can have a dot in its name.
_CENTRE, _WIDTH = "background.centre", "background.width"
_STANDARD_CENTRE, _LOG_WIDTH = "background.standard_centre", "background.log_width"


class OutlierComponent(NamedTuple):
    """The background's Gaussian, in scaled units."""

    fraction: AnyArray
    centre: AnyArray  # (K + 1,)
    width: AnyArray  # (K + 1,)

    def ingredients(self, error_trend: Any = None) -> Ingredients:
        """It is a level relation with normal scatter, and a population of its own.

        Error bars come from the instrument, so that population follows them in the same
        way as the members' does.
        """
        centre, width = self.centre[:, None], self.width[:, None]
        covs = np.eye(len(width) - 1)[..., None] * width[:-1] ** 2
        height = namespace(centre).concatenate([centre[-1:], 0 * centre[:-1]])
        population = Mixture(np.ones(1), centre[:-1], covs).for_all_objects()
        population = population.moved(*error_trend) if error_trend else population
        return Ingredients(Coefficients(height), width[-1], Normal(), population)


@dataclass(frozen=True)
class Background(Part):
    """Its centre and widths are not reported, since they mean nothing if it is empty."""

    n_components: int | None = host_only(default=None)  # the user's, for the members
    count: AnyArray = None  # of the objects
    floor: AnyArray = None  # (K + 1,), see `variance_floor`

    def declarations(self) -> tuple[Declaration, ...]:
        return (FRACTION,)

    def with_priors(self, rough: RoughFit) -> Self:
        return replace(self, count=float(rough.data.size), floor=variance_floor(rough.data))

    def sample(self, values: Values, scaling: Scaling) -> Values:
        # The number of outliers n is roughly Poisson, so 3 cbrt(n) is near a unit normal.
        coordinates = [
            transforms.AffineTransform(3, 1),
            transforms.SoftplusTransform(),
            transforms.PowerTransform(3),
            transforms.AffineTransform(0.0, -1 / (3**3 * self.count * MAX_FRACTION)),
            transforms.ExpTransform(),
            transforms.AffineTransform(MAX_FRACTION, -MAX_FRACTION),  # levels it off
        ]
        a, b = FRACTION_PRIOR
        prior = dist.Beta(a, jnp.array(b, float))
        fraction = sample(FRACTION.name, prior, coordinates, (0, MAX_FRACTION))
        with numpyro.plate("background.axes", len(self.floor)):
            centre = numpyro.sample(_STANDARD_CENTRE, dist.Normal(0.0, CENTRE_PRIOR))
            log_width = numpyro.sample(_LOG_WIDTH, dist.Normal(0.0, LOG_WIDTH_PRIOR))
        centre = scaling.centre + scaling.spread * (scaling.mean + scaling.std * centre)
        width = scaling.spread * jnp.sqrt(
            (scaling.std * jnp.exp(log_width)) ** 2 + self.floor
        )
        return {FRACTION.name: fraction, _CENTRE: centre, _WIDTH: width}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        a, b = FRACTION_PRIOR
        fraction = StatedPrior.of(FRACTION.name, None, "Beta", a=a, b=b)
        stated = [fraction._replace(bounds=(-np.inf, MAX_FRACTION))]
        for axis, (mean, std) in enumerate(scaling.moments()):
            width = {"median": std, "sd of the log": LOG_WIDTH_PRIOR}
            stated += [
                StatedPrior.normal("background's mean {}", axis, mean, CENTRE_PRIOR * std),
                StatedPrior.of("background's width in {}", axis, "LogNormal", **width),
            ]
        return stated

    def start(self, rough: RoughFit) -> Values:
        assert rough.members is not None
        (fraction, centre, width), scaling = rough.members.outliers, rough.scaling
        return {
            FRACTION.name: np.clip(fraction, 0.5 / self.count, MAX_FRACTION * 2 / 3),
            _STANDARD_CENTRE: (centre - scaling.mean) / scaling.std,
            _LOG_WIDTH: np.log(width / scaling.std),
        }

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        centre = (values[_CENTRE] - scaling.centre) / scaling.spread
        fraction, width = values[FRACTION.name], values[_WIDTH] / scaling.spread
        own = OutlierComponent(fraction, centre, width).ingredients(ingredients.error_trend)
        return ingredients._replace(outlier_fraction=fraction[None], outliers=own)
