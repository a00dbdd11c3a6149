"""Each object's likelihood, in NumPy, from the data and the parts of the model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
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
    offsets,
)
from ..measurement.flux_shapes import Detail
from ..measurement.inputs import all_components, sliced_objects
from ..measurement.kernel import LEAST_DIFFERENCE, Kernel, output_kernel, passing_kernel
from ..measurement.slices import slice_evenly
from ..part import Part, Values
from ..population.depths import Depths, deepen, edges_of
from ..population.fixed import (
    TABULATED_SLICES,
    Population,
    apply_population,
    apply_sparingly,
)
from ..population.gaussians import condition
from ..population.tabulated import Tabulated
from ..relation import Curve, Relation
from ..scatter.base import LOG_ROOT_2PI, Scatter, normal_log_likelihood
from ..scatter.form import Form
from ..shared import Shared
from .selection import log_kept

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
    depths: Depths | None = None
    shared: Shared | None = None  # with it, the errors in the data are each object's own

    @property
    def parts(self) -> tuple[Part, ...]:
        """All but the relation, whose quantities are the user's own parameters."""
        optional = self.background, self.depths, self.shared
        return (self.scatter, self.form, self.population, *filter(None, optional))

    @property
    def detail(self) -> Detail:
        """How closely a flux's likelihood has to be followed."""
        return "heavy tails" if self.scatter.heavy_tailed else "normal"

    @cached_property
    def kernel(self) -> Kernel | None:
        """Of the outputs, unless they are plain values and limits."""
        return output_kernel(self.data, self.detail)

    @cached_property
    def passing(self) -> Kernel | None:
        """Of the chance of passing the cuts on the output, if there are any."""
        return passing_kernel(self.data, self.detail) if self.data.selected else None

    @cached_property
    def edges(self) -> Array | None:
        """See `edges_of`."""
        return None if self.depths is None else edges_of(self.data, self.depths)

    @cached_property
    def extent(self) -> Array:
        """See `Population.extent`."""
        return self.population.extent(self.data)

    @cached_property
    def size(self) -> int:
        """About the most components that any object has, times the rows of its kernels."""
        rows = np.zeros(1, int)
        if (sliced := sliced_objects(self.data)).any():
            data = self.data
            weak = 0 if data.log_scale is None else np.abs(data.log_scale * data.plus)[:-1]
            order = np.argsort(
                (np.abs(data.limits[:-1]) + np.minimum(weak, 0.5)).sum(axis=0)
            )
            rows = np.append(order[-5:], np.argmin(sliced))
        kernels = (len(k.shift) for k in (self.kernel, self.passing) if k is not None)
        return len(self.components(rows).log_weight) * max(kernels, default=1)

    def take(self, rows: Array) -> Self:
        """For some of the objects, if the relation is pointwise."""
        data, relation = self.data.take(rows), self.relation.take(rows)
        shared = self.shared and self.shared.take(rows)
        return replace(self, data=data, relation=relation, shared=shared)

    def components(self, rows: slice | Array = slice(None)) -> Components:
        """As far as they do not depend on any sampled quantity."""
        features, fixed = self.relation.features[:, rows], self.population.fixed
        data, noisy = self.data.take(rows), self.population.noisy
        components = all_components(data, features, noisy, self.extent)
        # A table cuts an input into slices itself, which a curve needs.
        tabulated = isinstance(fixed, Tabulated)
        if fixed is not None:
            merged = sliced_objects(data) & (not (tabulated and self.slices))
            components = apply_sparingly(components, fixed, merged, self.slices)
        if self.slices and not tabulated:
            components = slice_evenly(components, self.data.noisy_inputs[0], self.slices)
        return components

    def chunks(self, most: int = _CHUNK) -> Iterator[tuple[slice, Components]]:
        """The components of a few objects at a time."""
        length = max(1, min(most, _CHUNK // self.size))
        for start in range(0, self.data.size, length):
            rows = slice(start, start + length)
            yield rows, self.components(rows)

    def at(
        self, values: Values, rows: slice, components: Components
    ) -> tuple[Components, Lines, Offsets]:
        """Finish the components, take off any shared offsets, and apply the relation."""
        parameters = np.array([[values[name] for name in self.names]])
        lines = Lines(*(a[0] for a in self.relation.lines(parameters, components)))
        if self.population.noisy and (mixture := self.population.sampled(values)):
            components = apply_population(components, mixture)
            if isinstance(self.relation, Curve):
                lines = Lines(*(np.tile(a, (len(mixture.weights), 1)) for a in lines))
        if self.depths is not None and self.edges is not None:
            own = self.depths.prepare(values), self.edges[:, rows]
            components = deepen(components, self.depths, *own)
        if self.shared is not None:
            moved = components.values.copy()
            moved[-1] -= self.shared.shifts(values, rows)
            components = components._replace(values=moved)
        return components, lines, offsets(components, lines)

    def misses(self, values: Values) -> Offsets:
        """For the heaviest component of each object: every field is (N,)."""
        pieces = []
        for rows, components in self.chunks():
            distances = self.at(values, rows, components)[2]
            weights = distances.log_weight
            best = weights.argmax(axis=0), np.arange(weights.shape[1])
            pieces.append([field[best] for field in distances])
        return Offsets(*np.concatenate(pieces, axis=1))

    def stretch(self, values: Values, rows: slice, finished: Components) -> Array | float:
        """The width of the scatter over sigma_68, for the components that `at` gives."""
        own, exact = self.form.prepare(values), self.data.inputs[:, None, rows]
        return np.exp(self.form.log_stretch(own, finished, exact))

    def terms(
        self, values: Values, distances: Offsets, side: Array, stretch: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """The log likelihood and the scatter's variance at each node: (nodes, C, N).

        An object's likelihood is the sum over the first two axes. ``side`` is as
        `Data.limit`, for each object or for each component.
        """
        log_weight, residual, variance = distances
        side, shape = np.broadcast_to(side, residual.shape), self.scatter.prepare(values)
        limits = side != 0
        log_prior, scatter = self.scatter.mixture(
            shape, residual / stretch, variance / stretch**2, bool(limits.any()), np
        )
        scatter = scatter * stretch**2
        total = variance + scatter
        terms = normal_log_likelihood(residual, total, censored=False)
        if limits.any():
            margin = (side * residual)[limits]
            terms[:, limits] = normal_log_likelihood(margin, total[:, limits], True)
        terms += log_weight
        terms += log_prior
        return terms, np.broadcast_to(scatter, terms.shape)

    def level(
        self,
        values: Values,
        rows: slice,
        distances: Offsets,
        stretch: Array | float,
        kernel: Kernel | None,
    ) -> Array:
        """The log of the sum of `terms`, with a kernel for all of the objects, or none."""
        if kernel is None:
            terms, _ = self.terms(values, distances, self.data.limit[rows], stretch)
            return np.asarray(log_sum(terms.reshape(-1, terms.shape[-1])))
        kernel = kernel.take(rows)
        side, sign = (a.repeat(len(distances.residual), axis=0) for a in kernel[-2:])
        stretch = np.tile(
            np.broadcast_to(stretch, distances.residual.shape), (len(kernel.side), 1)
        )
        terms, _ = self.terms(values, kernel.apply(distances), side, stretch)
        peak = terms.max(axis=(0, 1))
        total = (np.exp(terms - peak).sum(axis=0) * sign).sum(axis=0)
        return np.asarray(peak + np.log(np.maximum(total, LEAST_DIFFERENCE)))

    def log_likelihood(self, values: Values, rows: slice, components: Components) -> Array:
        """Of each object's scaled output, given its measured inputs, cuts and offset.

        With a background it is of all the axes, and with orthogonal scatter it is of the
        perpendicular distance, in units of the output's spread.
        """
        finished, lines, distances = self.at(values, rows, components)
        arguments = values, rows, distances, self.stretch(values, rows, finished)
        level = self.level(*arguments, self.kernel)
        if self.passing is not None:
            level += log_kept(self.data.take(rows)) - self.level(*arguments, self.passing)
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
