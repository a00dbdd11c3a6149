"""As `Regression`, for several outputs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from ..arrays import Array
from ..error_function import ErrorFunction
from ..likelihood import Ingredients, Measurement, Objects
from ..measurement.components import Components
from ..measurement.flux import with_plain_output
from ..measurement.vectors import OutputVectors, output_vectors
from ..observed import observed
from ..part import Values
from ..regression import Regression, in_chunks
from ..selection import log_kept
from .model import MultivariateParts, of_output


@dataclass(frozen=True)
class MultivariateRegression:
    """Each output's regression has all N objects, with a stand-in for any missing value."""

    outputs: tuple[Regression, ...]
    measured: Array  # (M, N), false where a value is missing
    correlation: Array | None  # (K + M, K + M, N), of the errors
    numbers: tuple[int, ...]  # see `MultivariateParts`

    effects = ()  # groups are refused

    @property
    def data(self) -> Any:
        """The inputs, with the first output."""
        return self.outputs[0].data

    @property
    def noisy(self) -> Array:
        return self.outputs[0].noisy

    @property
    def selected(self) -> int:
        """The index of the output with a cut, or else 0."""
        return int(np.argmax([output.data.selected for output in self.outputs]))

    @cached_property
    def parts(self) -> MultivariateParts:
        counts = [len(output.relation.features) for output in self.outputs]
        features = tuple(pairwise(accumulate(counts, initial=0)))
        if self.noisy.size:  # they are 1 and the inputs, for every relation
            features = features[:1] * len(counts)
        parts = tuple(output.parts for output in self.outputs)
        return MultivariateParts(parts, self.numbers, features, self.selected)

    @cached_property
    def components(self) -> Components:
        """Of the true inputs alone. Their row for an output is zero."""
        first, data = self.outputs[0], self.data
        if not self.noisy.size:
            features = [output.relation.features for output in self.outputs]
            zeros = np.zeros((1, data.size))
            return Components(
                zeros, np.vstack([*features, zeros])[:, None], zeros[None, None]
            )
        blank = with_plain_output(data).with_output(0 * data.output).with_output_errors(0.0)
        return replace(first, data=blank).components

    def vectors(self, signed: bool = True) -> OutputVectors:
        """The measured outputs. ``signed`` is as in `output_components`."""
        data = [  # an error that is a function is added by the likelihood
            own.data.with_output_errors(0.0) if own.parts.find(ErrorFunction) else own.data
            for own in self.outputs
        ]
        detail = self.outputs[0].detail
        return output_vectors(data, self.measured, self.correlation, detail, signed)

    @cached_property
    def output(self) -> OutputVectors:
        """The same, as the likelihood takes them."""
        return self.vectors().with_points()

    @cached_property
    def n_terms(self) -> int:
        """About the most terms that the likelihood of any one object has."""
        some = self.take(slice(None, None, 1 + self.data.size // 200))
        return len(some.components.log_weight) * len(some.output.log_weight)

    def each(self, **changes: Any) -> Self:
        """With these fields of every output's regression changed."""
        return replace(self, outputs=tuple(replace(a, **changes) for a in self.outputs))

    def take(self, rows: Array | slice) -> Self:
        """For some of the objects."""
        return replace(
            self,
            outputs=tuple(output.take(rows) for output in self.outputs),
            measured=self.measured[:, rows],
            correlation=None if self.correlation is None else self.correlation[..., rows],
        )

    def chunks(self, most: float = np.inf) -> Iterator[Self]:
        """For a few objects at a time, to save memory."""
        return in_chunks(self, most)

    def guarded(self) -> Self:
        """See `Curve.guarded`."""
        return replace(self, outputs=tuple(output.guarded() for output in self.outputs))

    def objects(self, selected: Objects | None = None) -> Objects:
        """The chance of passing any cuts is taken from the ``selected`` output's."""
        constant = np.zeros(self.data.size)
        for output, measured in zip(self.outputs, self.measured, strict=True):
            # A density has a unit, but the probability of a limit has none.
            log_unit = np.log(output.scaling.spread[-1]) * (output.data.limit == 0)
            constant += np.where(measured, log_kept(output.data) - log_unit, 0.0)
        objects = Objects(
            Measurement.of(self.components, self.output), log_constant=constant
        )
        objects = objects._replace(weights=self.data.weights)
        if self.data.cuts is None and not self.outputs[self.selected].data.selected:
            return objects
        own = selected or self.outputs[self.selected].objects()
        return objects._replace(passing=own.passing, passing_power=own.passing_power)

    def observed(self, wide: bool) -> tuple[Self, Objects]:
        """As the function of that name, for one output."""
        outputs, objects = zip(
            *(observed(a, wide, True) for a in self.outputs), strict=True
        )
        regression = replace(self, outputs=outputs)
        return regression, regression.objects(objects[self.selected])

    def ingredients(self, values: Values) -> Ingredients:
        """For one draw, in NumPy."""
        relations = [
            output.relation_at(of_output(values, number))
            for output, number in zip(self.outputs, self.numbers, strict=True)
        ]
        return self.parts.ingredients(values, relations)

    def linearised(self, values: Values) -> tuple[Ingredients, Any, Any]:
        """See `Regression.linearised`."""
        ingredients, selected = self.ingredients(values), self.outputs[self.selected]
        outputs = ingredients.outputs
        lines = outputs.linearise(self.components)
        passing = selected.passing and ingredients.linearise(selected.components)
        each = tuple(own._replace(relation=None) for own in outputs.each)
        outputs = replace(outputs, each=each)
        return ingredients._replace(relation=None, outputs=outputs), lines, passing
