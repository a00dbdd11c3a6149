"""The NumPyro model. Read it beside section 2 of Martin & Mortlock 2025.

With the inputs and the output scaled to zero mean and unit variance, the priors are::

    sigma_68          ~ Gamma(1.1, rate 5)                       scatter/sigma_68.py
    nu                ~ InverseGamma(4, 15)                      scatter/student.py
    intercept, slopes ~ Normal(0, 2)                             relation/prior.py

and for each object::

    true x       ~ population                                    population/
    true y       ~ StudentT(nu, relation(true x), sigma)         relation/, scatter/
    measurements ~ Normal(true x and y, errors)                  measurement/

The paper samples every object's true values. We integrate them out in likelihood.py, which
leaves the same posterior for everything else.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpyro

from .data import Scaling
from .likelihood import Ingredients, log_likelihood
from .part import Part, Values
from .population.fixed import Population
from .relation.prior import RelationPrior
from .scatter.base import Scatter
from .scatter.sigma_68 import Sigma68


def model(parts: "Parts", relation: RelationPrior, objects: Any = None) -> Values:
    """The joint distribution of the parameters and the measurements.

    Without ``objects`` it is the prior alone. It returns the values of the parameters.
    """
    values: Values = {}
    scaling = parts.scaling

    # The intrinsic scatter: its width, and the weight of its tails.
    values |= parts.sigma_68.sample(values, scaling)
    values |= parts.scatter.sample(values, scaling)

    # The population of true inputs. The paper fits it beforehand, so by default it has no
    # parameters here.
    values |= parts.population.sample(values, scaling)

    # The relation, beneath any higher level such as the spread between groups.
    for part in parts.hyperpriors:
        values |= part.sample(values, scaling)
    values |= relation.sample()

    # Whatever goes beyond the paper: a background, a varying scatter, groups.
    for part in parts.extensions:
        values |= part.sample(values, scaling)

    # Given the parameters, the objects are independent.
    if objects is not None:
        ingredients = parts.ingredients(values, relation.at(values))
        with numpyro.plate("objects", objects.size):
            numpyro.factor("measurements", objects.apply(log_likelihood, ingredients))
    return values


class Parts(NamedTuple):
    """All of a model but its relation, whose parameters are the user's own."""

    scaling: Scaling
    sigma_68: Sigma68
    scatter: Scatter
    population: Population
    extensions: tuple[Part, ...] = ()
    hyperpriors: tuple[Part, ...] = ()

    @property
    def all(self) -> tuple[Part, ...]:
        """In the order in which their quantities are reported."""
        own = self.sigma_68, self.scatter, self.population
        return (*own, *self.extensions, *self.hyperpriors)

    def find(self, kind: Any) -> Any:
        """The part of this class, or None."""
        return next((part for part in self.all if isinstance(part, kind)), None)

    def map(self, change: Callable[[Any], Any]) -> "Parts":
        """With each part changed."""
        return Parts(
            self.scaling,
            change(self.sigma_68),
            change(self.scatter),
            change(self.population),
            tuple(map(change, self.extensions)),
            tuple(map(change, self.hyperpriors)),
        )

    def ingredients(self, values: Values, relation: Any) -> Ingredients:
        """What the likelihood needs, for these values of the parameters."""
        ingredients = Ingredients(relation)
        for part in self.all:
            ingredients = part.fill(ingredients, values, self.scaling)
        return ingredients
