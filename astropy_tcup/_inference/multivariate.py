"""Set up a fit of several outputs, and give its density.

Each output is first set up alone, on the objects that have it. That sizes its priors and
gives its rough fits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from .._model.arrays import Array
from .._model.data import Scaling
from .._model.likelihood import Objects
from .._model.multivariate.model import (
    MultivariateParts,
    multivariate_model,
    prefix,
    with_prefix,
)
from .._model.multivariate.regression import MultivariateRegression
from .._model.multivariate.residuals import by_relation
from .._model.part import Values
from .._model.regression import Regression
from .._model.relation import Curve
from .._model.relation.prior import VARIABLES, RelationPrior
from .._model.relation.variables import Variables
from .._model.scatter.correlation import ScatterCorrelation
from .._model.trees import host_only
from .density import BaseDensity, batches_of, diagnosed_names, is_untraced, starts_of
from .objects.vectors import VectorPrediction, marginal
from .reparameterisation import RelationCoordinates
from .sampler import Mode
from .setup import Setup
from .slices import OBJECTS, fewest_slices, narrow_scatter


@dataclass(frozen=True)
class MultivariateSetup:
    """As `Setup`."""

    regression: MultivariateRegression  # whose parts now have their priors
    outputs: tuple[Setup, ...]  # each on the objects that have it
    resolved: bool = True

    def with_outputs(self, outputs: Sequence[Setup]) -> Self:
        return replace(self, outputs=tuple(outputs))

    @property
    def names(self) -> tuple[str, ...]:
        each = enumerate(self.outputs)
        return tuple(prefix(number) + name for number, own in each for name in own.names)

    @property
    def distance(self) -> Array:
        """(N,), in the output that is furthest from its rough fit."""
        distance = np.zeros(self.regression.measured.shape)
        for number, own in enumerate(self.outputs):
            distance[number, self.regression.measured[number]] = own.distance / own.noise
        return np.asarray(distance.max(axis=0))

    @cached_property
    def observed(self) -> tuple[MultivariateRegression, Objects]:
        return self.regression.observed(self.outputs[self.regression.selected].all_wide)

    def marginal(self, number: int) -> Setup:
        """For the diagnostics of one output."""
        regression = marginal(self.regression, number)
        return replace(self.outputs[number], regression=regression, resolved=self.resolved)


def set_up_outputs(
    regression: MultivariateRegression, setups: tuple[Setup, ...]
) -> MultivariateSetup:
    """From the setup of each output alone."""
    if regression.noisy.size:
        setups = tuple(map(_with_blur, setups))
    outputs = tuple(map(_with_priors, regression.outputs, setups))
    regression = replace(regression, outputs=outputs)
    if not (regression.noisy.size and any(own.curved for own in setups)):
        return MultivariateSetup(regression, setups)
    slices, resolved = _enough_slices(regression, setups)
    return MultivariateSetup(regression.each(slices=slices), setups, resolved)


def _with_blur(alone: Setup) -> Setup:
    """For the prior on the scatter; see sigma_68.py."""
    rough, parts = alone.fits[0], alone.regression.parts
    variance = max(rough.error**2 - np.percentile(rough.data.errors[-1], 25) ** 2, 0)
    width = replace(parts.sigma_68, blur=rough.scaling.spread[-1] * np.sqrt(variance))
    return replace(
        alone, regression=replace(alone.regression, parts=parts._replace(sigma_68=width))
    )


def _with_priors(whole: Regression, alone: Setup) -> Regression:
    """The scatter's width is sized by one output's objects, and other parts by them all."""
    rough = alone.fits[0]._replace(data=whole.data)
    parts = whole.parts.map(lambda part: part.with_priors(rough))
    return replace(whole, parts=parts._replace(sigma_68=alone.regression.parts.sigma_68))


def _enough_slices(
    regression: MultivariateRegression, setups: tuple[Setup, ...]
) -> tuple[int, bool]:
    """A curve may need more than it would alone, since other outputs pin down its input."""
    uncorrelated = ScatterCorrelation(len(setups)).declarations()
    values: Values = {one.name: np.zeros(()) for one in uncorrelated}
    for number, setup in enumerate(setups):
        best = setup.fits[0]
        own = setup.relation.variables.named(best.variables)
        values |= with_prefix(own | narrow_scatter(setup.regression, best), number)
    some = regression.take(slice(None, None, 1 + regression.data.size // OBJECTS))
    some = replace(some, outputs=tuple(own.without_options() for own in some.outputs))

    def log_likelihoods(slices: int) -> Array:
        return VectorPrediction.of(some.each(slices=slices), values).log_probability()

    return fewest_slices(regression.outputs[0], log_likelihoods)


@dataclass(frozen=True, kw_only=True)
class MultivariateDensity(BaseDensity):
    """For several outputs. Each tuple is as the field of `ModelDensity`."""

    parts: MultivariateParts
    relation: tuple[RelationPrior, ...]
    relation_coordinates: tuple[RelationCoordinates, ...]
    variables: tuple[Variables, ...] = host_only()
    untraced: tuple[Curve | None, ...] = host_only()

    @classmethod
    def of(cls, setup: MultivariateSetup) -> Self:
        regression, objects = setup.observed
        batches, order = batches_of(setup, objects)
        each = zip(regression.outputs, setup.outputs, strict=True)
        return cls(
            parts=regression.parts.map(lambda part: part.take(order)),
            objects=batches,
            places=order,
            relation=tuple(own.relation_prior() for own in setup.outputs),
            relation_coordinates=tuple(map(RelationCoordinates.of, setup.outputs)),
            variables=tuple(own.relation.variables for own in setup.outputs),
            untraced=tuple(
                cast(Curve, whole.relation) if is_untraced(own) else None
                for whole, own in each
            ),
        )

    @property
    def relations(self) -> dict[str, tuple[RelationCoordinates, Scaling]]:
        each = enumerate(zip(self.relation_coordinates, self.parts.outputs, strict=True))
        return {prefix(number): (own, parts.scaling) for number, (own, parts) in each}

    def model(self, objects: Any = None) -> Values:
        return multivariate_model(self.parts, self.relation, objects)

    def outside(self, positions: Array) -> Any:
        if not any(self.untraced):
            return None
        values, (measurement, passing) = self.values(positions), self.objects.objects[:2]

        def line(number: int, components: Any) -> Any:
            if (curve := self.untraced[number]) is None:
                return None
            variables = values[prefix(number) + VARIABLES]
            return curve.linearise(
                self.variables[number].parameters_at(variables), components
            )

        views = by_relation(measurement.components, self.parts.features)
        lines = [line(number, view) for number, view in enumerate(views)]
        return lines, passing and line(self.parts.selected, passing.components)

    def values_at(self, setup: MultivariateSetup, positions: Array) -> Values:
        values = self.values(positions)
        for number, own in enumerate(setup.outputs):
            variables = values[prefix(number) + VARIABLES]
            values |= with_prefix(own.relation.variables.named(variables), number)
        return values

    def starting_points(self, setup: MultivariateSetup) -> list[Mode]:
        """The best fit of every output, and then each of the others in turn."""
        best = [own.fits[0] for own in setup.outputs]
        choices = [best] + [
            [*best[:number], fit, *best[number + 1 :]]
            for number, own in enumerate(setup.outputs)
            for fit in own.fits[1:]
        ]
        parts, starts = setup.regression.parts, []
        for fits in choices:
            given = starts_of(parts.shared, fits[0])
            for number, (own, fit) in enumerate(zip(parts.own, fits, strict=True)):
                given |= with_prefix(starts_of(own.all, fit), number)
            starts.append(self.start(setup.outputs, fits, given))
        return starts

    def diagnosed(self, setup: MultivariateSetup) -> tuple[str, ...]:
        sites, names = {name for name, *_ in self.sites}, []
        for number, own in enumerate(setup.outputs):
            start = prefix(number)
            own_sites = {
                name.removeprefix(start) for name in sites if name.startswith(start)
            }
            names += [start + name for name in diagnosed_names(own, own_sites)]
        *shared, correlation = (part.declarations() for part in self.parts.shared)
        names += [one.name for own in shared for one in own if one.name in sites]
        return (*names, *(one.name for one in correlation))

    def _without_curves(self) -> Self:
        return replace(self, relation=tuple(replace(a, curve=None) for a in self.relation))
