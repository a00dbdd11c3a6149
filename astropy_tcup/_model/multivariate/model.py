"""The NumPyro model for M outputs. Each has the priors of model.py, and for each object::

    true x       ~ population
    true y       ~ MultivariateStudentT(nu, relations(true x), intrinsic covariance)
    measurements ~ Normal(true x and y, errors)

The outputs share the population and nu. The names of their own parameters have a prefix, as
in ``output1_slope``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpyro

from ..likelihood import Ingredients, log_likelihood
from ..model import Parts, model
from ..part import Part, Values, without_prefix
from ..population.depths import Depths
from ..population.fixed import Population
from ..relation.prior import RelationPrior
from ..scatter.correlation import ScatterCorrelation, correlation_name
from ..scatter.normal import NormalScatter
from ..trees import Tree, compiled_in
from .residuals import Features, Outputs


def multivariate_model(
    parts: "MultivariateParts", relations: Sequence[RelationPrior], objects: Any = None
) -> Values:
    """As `model`, with a relation for each output."""
    values: Values = {}

    # What the outputs share: nu, the population of true inputs, and the correlations.
    for part in parts.shared:
        values |= part.sample(values, parts.outputs[0].scaling)

    # Each output's relation, and the width of its scatter.
    for number, own, relation in zip(parts.numbers, parts.own, relations, strict=True):
        with output_scope(number):
            values |= with_prefix(model(own, relation), number)

    if objects is not None:
        each = zip(parts.numbers, relations, strict=True)
        lines = [relation.at(of_output(values, number)) for number, relation in each]
        ingredients = parts.ingredients(values, lines)
        with numpyro.plate("objects", objects.size):
            numpyro.factor("measurements", objects.apply(log_likelihood, ingredients))
    return values


def prefix(number: int) -> str:
    """Of the names of one output's own parameters."""
    return f"output{number}_"


def output_scope(number: int) -> Any:
    """A handler that gives sites that prefix."""
    return numpyro.handlers.scope(prefix=prefix(number), divider="")


def with_prefix(values: Values, number: int) -> Values:
    """One output's values, by their names in the whole model."""
    return {prefix(number) + name: value for name, value in values.items()}


def of_output(values: Values, number: int) -> Values:
    """The values of the whole model, with one output's own under their plain names too."""
    return without_prefix(values, prefix(number))


@dataclass(frozen=True)
class MultivariateParts(Tree):
    """The parts of each output, as if it were fitted alone."""

    outputs: tuple[Parts, ...]
    numbers: tuple[int, ...] = compiled_in()  # their places in the caller's list
    features: Features = compiled_in()
    selected: int = compiled_in()  # the index of the output with a cut, or else 0

    @property
    def shared(self) -> tuple[Part, ...]:
        """Those that are sampled once for all of the outputs."""
        first = self.outputs[0]
        depths = (part for part in first.extensions if isinstance(part, Depths))
        correlation = ScatterCorrelation(len(self.outputs))
        return first.scatter, first.population, *depths, correlation

    @property
    def own(self) -> tuple[Parts, ...]:
        """Each output's other parts."""
        return tuple(
            parts._replace(
                scatter=NormalScatter(),  # these two have no parameters
                population=Population(),
                extensions=tuple(p for p in parts.extensions if not isinstance(p, Depths)),
            )
            for parts in self.outputs
        )

    def map(self, change: Callable[[Any], Any]) -> Self:
        """With each part changed."""
        return replace(self, outputs=tuple(parts.map(change) for parts in self.outputs))

    def ingredients(self, values: Values, relations: Sequence[Any]) -> Ingredients:
        """They are those of the selected output, which hold the `Outputs` of all."""
        views = [of_output(values, number) for number in self.numbers]
        each = tuple(map(Parts.ingredients, self.own, views, relations))
        correlation = [
            [values[correlation_name(j, k)][..., None] for k in self.numbers[:row]]
            for row, j in enumerate(self.numbers)
        ]
        at = self.selected
        selected = self.outputs[at].ingredients(views[at], relations[at])
        return selected._replace(outputs=Outputs(each, correlation, self.features))
