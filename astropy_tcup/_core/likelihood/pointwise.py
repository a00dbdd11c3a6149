"""Data, relation and population together: the source of every object's components."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data import Array, Data, Scaling
from ..measurement.components import (
    Components,
    Lines,
    Mixture,
    Offsets,
    condition,
    measured_components,
    offsets,
)
from ..measurement.slices import Tabulated, slice_by_population, slice_evenly
from ..population.fixed import Population
from ..relation.linear import Curve, Relation
from ..scatter.quadrature import node_terms

__all__ = ["Analysis", "Draw", "true_values"]

_POPULATION_SLICES = 16
_CURVE_SLICES = (8, 16, 32, 64, 128, 256)
_CURVE_TOLERANCE = 0.003  # mean error in an object's log likelihood
_CHUNK = 20_000  # components in memory at a time


class Draw(NamedTuple):
    """One point of the posterior. The parameters alone are in the data's units."""

    parameters: Array  # (P,)
    sigma_68: float
    nu: float | None  # None for normal scatter
    population: Mixture | None = None  # if it is sampled


def true_values(
    measured: Components, population: Population, slices: int = 0
) -> Components:
    """Combine measurements with a population of true inputs."""
    if isinstance(population, Tabulated):
        count = max(slices, _POPULATION_SLICES)
        return slice_by_population(measured, population, count).normalised()
    return condition(measured, population).normalised()


@dataclass(frozen=True)
class Analysis:
    """Everything is scaled."""

    data: Data
    scaling: Scaling
    relation: Relation
    population: Population | None  # None if the inputs are exact
    joint: bool = False  # the population is sampled, and the one here is its start
    slices: int = 0  # for a curve's noisy input

    def components(self, rows: slice = slice(None)) -> Components:
        """The part that does not depend on any sampled parameter."""
        features = self.relation.features[:, rows]
        noisy = self.population is not None
        parts = measured_components(self.data.take(rows), features, noisy)
        if self.population is not None and not self.joint:
            parts = true_values(parts, self.population, self.slices)
        if self.slices and not isinstance(self.population, Tabulated):
            parts = slice_evenly(parts, self.data.noisy_inputs[0], self.slices)
        return parts

    def chunks(self, most: int = _CHUNK) -> Iterator[tuple[slice, Components]]:
        """The components of a few objects at a time."""
        length = max(1, min(most, _CHUNK // len(self.components(slice(1)).log_weight)))
        for start in range(0, self.data.size, length):
            rows = slice(start, start + length)
            yield rows, self.components(rows)

    def at(self, draw: Draw, parts: Components) -> tuple[Components, Lines, Offsets]:
        """Finish the components for one draw, and apply the relation."""
        lines = Lines(*(a[0] for a in self.relation.lines(draw.parameters[None], parts)))
        if draw.population is not None:
            parts = true_values(parts, draw.population)
            if isinstance(self.relation, Curve):
                copies = (len(draw.population.weights), 1)
                lines = Lines(*(np.tile(a, copies) for a in lines))
        return parts, lines, offsets(parts, lines)

    def log_likelihood(self, draw: Draw, rows: slice, parts: Components) -> Array:
        """Of each object's scaled output, given its measured inputs."""
        distances = self.at(draw, parts)[2]
        terms, _ = node_terms(distances, self.data.limit[rows], draw.sigma_68, draw.nu)
        peak = terms.max(axis=(0, 1))
        return peak + np.log(np.exp(terms - peak).sum(axis=(0, 1)))

    def resolved(self, draw: Draw) -> tuple["Analysis", bool]:
        """With enough slices to follow the curve near this draw, and if any were."""
        if not isinstance(self.relation, Curve) or self.population is None:
            return self, True
        rows = slice(None, None, max(1, self.data.size // 300))
        before, chosen = None, self
        least = _POPULATION_SLICES if isinstance(self.population, Tabulated) else 0
        for count in (count for count in _CURVE_SLICES if count >= least):
            finer = replace(self, slices=count)
            after = finer.log_likelihood(draw, rows, finer.components(rows))
            if before is not None:
                change = np.minimum(np.abs(after - before), 1.0)
                if change.mean() < _CURVE_TOLERANCE:
                    return chosen, True
            before, chosen = after, finer
        return chosen, False
