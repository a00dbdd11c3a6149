"""Each object's likelihood, in NumPy, from the data and the parts of the model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import numpy as np

from ..background.cloud import Background
from ..data import Array, Data, Scaling
from ..measurement.components import (
    Components,
    Lines,
    Offsets,
    log_sum,
    matched_components,
    measured_components,
    offsets,
)
from ..measurement.slices import slice_evenly
from ..part import Part, Values
from ..population.fixed import TABULATED_SLICES, Population, apply_population
from ..population.gaussians import condition
from ..population.tabulated import Tabulated
from ..relation import Curve, Relation
from ..scatter.base import LOG_ROOT_2PI, Scatter, normal_log_likelihood
from ..scatter.form import Form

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
    form: Form = field(default_factory=Form)
    background: Background | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        """All but the relation, whose quantities are the user's own parameters."""
        parts = self.scatter, self.form, self.population, self.background
        return tuple(part for part in parts if part is not None)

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
        if self.population.noisy and (mixture := self.population.sampled(values)):
            components = apply_population(components, mixture)
            if isinstance(self.relation, Curve):
                lines = Lines(*(np.tile(a, (len(mixture.weights), 1)) for a in lines))
        return components, lines, offsets(components, lines)

    def misses(self, values: Values) -> Offsets:
        """For the heaviest component of each object: every field is (N,)."""
        pieces = []
        for _, components in self.chunks():
            distances = self.at(values, components)[2]
            weights = distances.log_weight
            best = weights.argmax(axis=0), np.arange(weights.shape[1])
            pieces.append([field[best] for field in distances])
        return Offsets(*np.concatenate(pieces, axis=1))

    def stretch(self, values: Values, rows: slice, finished: Components) -> Array | float:
        """The width of the scatter over sigma_68, for the components that `at` gives."""
        own, exact = self.form.prepare(values), self.data.inputs[:, None, rows]
        return np.exp(self.form.log_stretch(own, finished, exact))

    def terms(
        self, values: Values, rows: slice, distances: Offsets, stretch: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """The log likelihood and the scatter's variance at each node: (nodes, C, N).

        An object's likelihood is the sum over the first two axes.
        """
        log_weight, residual, variance = distances
        limit, shape = self.data.limit[rows], self.scatter.prepare(values)
        limits = np.flatnonzero(limit)
        log_prior, scatter = self.scatter.mixture(
            shape, residual / stretch, variance / stretch**2, limits.size > 0, np
        )
        scatter = scatter * stretch**2
        total = variance + scatter
        terms = normal_log_likelihood(residual, total, censored=False)
        if limits.size:
            margin = limit[limits] * residual[:, limits]
            terms[..., limits] = normal_log_likelihood(margin, total[..., limits], True)
        terms += log_weight
        terms += log_prior
        return terms, np.broadcast_to(scatter, terms.shape)

    def log_likelihood(self, values: Values, rows: slice, components: Components) -> Array:
        """Of each object's scaled output, given its measured inputs.

        With a background it is of all the axes, and with orthogonal scatter it is of the
        perpendicular distance, in units of the output's spread.
        """
        finished, lines, distances = self.at(values, components)
        terms, _ = self.terms(values, rows, distances, self.stretch(values, rows, finished))
        level = log_sum(terms.reshape(-1, terms.shape[-1]))
        if self.background is not None:
            return np.logaddexp(*self.origins(values, rows, components, level))
        return level + self.form.log_factor(lines.coefficients[:, 0, 0], np)

    def origins(
        self, values: Values, rows: slice, components: Components, level: Array | None
    ) -> tuple[Array, Array]:
        """The log density of each object as a member, and as one of the background.

        ``level`` is a member's log likelihood given its inputs, or None to leave out the
        output altogether.
        """
        assert self.background is not None
        cloud, population = self.background.cloud(values), self.population.sampled(values)
        assert population is not None
        data = self.data.take(rows)
        measured = matched_components(data)
        own = components if self.population.noisy else measured
        member = np.log1p(-cloud.fraction) + log_sum(condition(own, population).log_weight)
        if level is None:
            other = cloud.given_inputs(measured)[0].log_weight[0]
        else:
            member, other = member + level, cloud.pointwise(measured, data.limit)
        constant = len(data.inputs) * LOG_ROOT_2PI
        return member - constant, other - constant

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
