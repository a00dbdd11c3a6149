"""A fit of several outputs, and each of its outputs as a fit of its own."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._inference.objects.vectors import marginal
from .._inference.run import Run
from .._inputs.data.observations import Observations
from .._inputs.multivariate import MultivariateCall
from .._inputs.parts import make_multivariate
from .._model.arrays import Array
from .._model.multivariate.model import prefix, with_prefix
from .._model.multivariate.regression import MultivariateRegression
from .._model.part import Declaration, Values
from .._model.regression import Regression
from .._model.scatter.base import Scatter
from .._model.scatter.correlation import ScatterCorrelation, correlation_name
from .record import Record, make_record


@dataclass(frozen=True, eq=False)
class MultivariateRecord:
    """Each output's record has all the objects, its own draws and the shared ones."""

    outputs: tuple[Record, ...]
    error_correlation: Array | None  # (K + M, K + M, N)
    correlations: Values  # the draws of the scatter's

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def regression(self) -> MultivariateRegression:
        regressions = [own.regression for own in self.outputs]
        observations = [own.observations for own in self.outputs]
        return make_multivariate(regressions, observations, self.error_correlation)

    @property
    def correlation(self) -> ScatterCorrelation:
        """The part of the model."""
        return ScatterCorrelation(len(self.outputs))

    def output(self, number: int) -> "OutputRecord":
        """The record behind one of the fitted models."""
        own, draws = self.outputs[number], dict(self.correlations)
        for index, other in enumerate(self.outputs):
            draws |= with_prefix(other.draws, index)
        same: dict[str, Any] = own.__getstate__() | {"draws": draws | own.draws}
        return OutputRecord(**same, whole=self, number=number)


@dataclass(frozen=True, eq=False, kw_only=True)
class OutputRecord(Record):
    """It has the objects whose output was measured. Its draws line up with the others'.

    It reports its own parameters by their plain names, and the others' with a prefix.
    """

    whole: MultivariateRecord
    number: int

    @cached_property
    def observations(self) -> Observations:
        return self.template.observations.without_missing()

    @cached_property
    def regression(self) -> Regression:
        return marginal(self.whole.regression, self.number)

    @property
    def fitted_together(self) -> MultivariateRegression:
        return self.whole.regression

    @property
    def all_observations(self) -> Observations:
        return self.template.observations

    @property
    def scatter(self) -> Scatter:
        return self.whole.outputs[0].scatter

    @cached_property
    def _sources(self) -> dict[str, tuple[Record, str]]:
        """For each name, the record of its output and the name that it has there."""
        own = self.whole.outputs[self.number]
        shared = {one.name for one in self.scatter.declarations()}
        return {name: (own, name) for name in own.declarations} | {
            prefix(number) + name: (other, name)
            for number, other in enumerate(self.whole.outputs)
            for name in other.declarations
            if other is not own and name not in shared
        }

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        """Each symbol says which output it belongs to."""
        declared, shared = {}, self.scatter.declarations()
        for name, (record, plain) in self._sources.items():
            declared[name] = own = record.declarations[plain]
            if own not in shared:
                label = record.observations.labels[-1].replace("_", " ")
                symbol = f"{own.symbol or plain.replace('_', ' ')} ({label})"
                declared[name] = own._replace(name=name, symbol=symbol)
        return declared | {one.name: one for one in self.whole.correlation.declarations()}

    @property
    def own_names(self) -> list[str]:
        others = (k for k in range(len(self.whole.outputs)) if k != self.number)
        correlations = (correlation_name(self.number, other) for other in others)
        return [*self.whole.outputs[self.number].declarations, *correlations]

    def quantity(self, name: str) -> Array:
        if name not in self._sources:
            return np.copy(self.whole.correlations[name])
        record, plain = self._sources[name]
        return record.quantity(plain)

    def sharing(self) -> dict[str, Any]:
        """``n_outputs``, the number of this ``output``, and how many objects lack it."""
        missing = self.all_observations.data.size - self.observations.data.size
        count = len(self.whole.outputs)
        return {"n_outputs": count, "output": self.number, "n_missing": missing}


def make_multivariate_record(call: MultivariateCall, run: Run) -> MultivariateRecord:
    """Keep a call and its outcome."""
    count = len(call.outputs)
    names = [one.name for one in ScatterCorrelation(count).declarations()]
    apart = tuple(map(prefix, range(count)))
    outputs = []
    for number, own in enumerate(call.outputs):
        record = make_record(own, run.of_output(number))
        draws = record.draws.items()
        kept = {k: a for k, a in draws if not (k.startswith(apart) or k in names)}
        outputs.append(replace(record, draws=kept))
    correlations = {name: run.values[name] for name in names}
    return MultivariateRecord(tuple(outputs), call.regression.correlation, correlations)
