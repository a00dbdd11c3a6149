"""Each object's likelihood, in NumPy, from the data and the parts of the model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from ..data import Array, Data, Scaling
from ..measurement.components import (
    Components,
    Lines,
    Offsets,
    measured_components,
    offsets,
)
from ..measurement.slices import slice_evenly
from ..part import Part, Values
from ..population.fixed import TABULATED_SLICES, Population, apply_population
from ..population.tabulated import Tabulated
from ..relation import Curve, Relation
from ..scatter.base import Scatter, normal_log_likelihood

__all__ = ["Likelihood"]

# Each number of slices, and the finer one that it is judged by. With 0, none are cut.
_CURVE_SLICES = {0: 16, 8: 16, 12: 24, 16: 32, 24: 48, 32: 64, 64: 128, 128: 256}
_CURVE_TOLERANCE = 0.003  # mean error in an object's log likelihood
_CHUNK = 20_000  # components in memory at a time


@dataclass(frozen=True)
class Likelihood:
    """Everything is scaled, but for the relation's parameters.

    Its methods take the values at one point of the posterior.
    """

    data: Data
    scaling: Scaling
    names: tuple[str, ...]  # of the relation's parameters
    relation: Relation
    scatter: Scatter
    population: Population
    slices: int = 0  # for a curve's noisy input

    @property
    def parts(self) -> tuple[Part, ...]:
        """All but the relation, whose quantities are the user's own parameters."""
        return self.scatter, self.population

    def components(self, rows: slice = slice(None)) -> Components:
        """As far as they do not depend on any sampled quantity."""
        features, fixed = self.relation.features[:, rows], self.population.fixed
        noisy = self.population.noisy
        components = measured_components(self.data.take(rows), features, noisy)
        if fixed is not None:
            components = apply_population(components, fixed, self.slices)
        if self.slices and not isinstance(fixed, Tabulated):
            components = slice_evenly(components, self.data.noisy_inputs[0], self.slices)
        return components

    def chunks(self, most: int = _CHUNK) -> Iterator[tuple[slice, Components]]:
        """The components of a few objects at a time."""
        length = max(1, min(most, _CHUNK // len(self.components(slice(1)).log_weight)))
        for start in range(0, self.data.size, length):
            rows = slice(start, start + length)
            yield rows, self.components(rows)

    def at(
        self, values: Values, components: Components
    ) -> tuple[Components, Lines, Offsets]:
        """Finish the components, and apply the relation."""
        parameters = np.array([[values[name] for name in self.names]])
        lines = Lines(*(a[0] for a in self.relation.lines(parameters, components)))
        if (mixture := self.population.sampled(values)) is not None:
            components = apply_population(components, mixture)
            if isinstance(self.relation, Curve):
                lines = Lines(*(np.tile(a, (len(mixture.weights), 1)) for a in lines))
        return components, lines, offsets(components, lines)

    def terms(self, values: Values, rows: slice, distances: Offsets) -> tuple[Array, Array]:
        """The log likelihood and the scatter's variance at each node: (nodes, C, N).

        An object's likelihood is the sum over the first two axes.
        """
        log_weight, residual, variance = distances
        limit, shape = self.data.limit[rows], self.scatter.prepare(values)
        limits = np.flatnonzero(limit)
        log_prior, scatter = self.scatter.mixture(
            shape, residual, variance, limits.size > 0, np
        )
        total = variance + scatter
        terms = normal_log_likelihood(residual, total, censored=False)
        if limits.size:
            margin = limit[limits] * residual[:, limits]
            terms[..., limits] = normal_log_likelihood(margin, total[..., limits], True)
        terms += log_weight
        terms += log_prior
        return terms, np.broadcast_to(scatter, terms.shape)

    def log_likelihood(self, values: Values, rows: slice, components: Components) -> Array:
        """Of each object's scaled output, given its measured inputs."""
        terms, _ = self.terms(values, rows, self.at(values, components)[2])
        peak = terms.max(axis=(0, 1))
        return peak + np.log(np.exp(terms - peak).sum(axis=(0, 1)))

    def resolved(self, values: Values) -> tuple[Self, bool]:
        """With enough slices to follow the curve near these values, and if any were."""
        if not isinstance(self.relation, Curve) or not self.population.noisy:
            return self, True
        rows = slice(None, None, max(1, self.data.size // 300))
        least = TABULATED_SLICES if isinstance(self.population.fixed, Tabulated) else 0

        @cache
        def level(count: int) -> Array:
            sliced = replace(self, slices=count)
            return sliced.log_likelihood(values, rows, sliced.components(rows))

        for count, finer in _CURVE_SLICES.items():
            if count >= least:
                change = np.minimum(np.abs(level(finer) - level(count)), 1.0)
                if change.mean() < _CURVE_TOLERANCE:
                    return replace(self, slices=count), True
        return replace(self, slices=finer), False
