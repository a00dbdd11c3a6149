"""A data set together with the model for it: all that a fit needs, or a saved fit knows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from .arrays import IMPOSSIBLE, Array
from .background import Background
from .data import Data, Scaling
from .likelihood import (
    Ingredients,
    Measurement,
    Objects,
    Residuals,
    residuals_of,
    true_inputs,
)
from .measurement.components import Components, Linearisation, single_gaussians
from .measurement.flux import as_normal
from .measurement.flux_shapes import Detail
from .measurement.inputs import all_components, sliced_objects
from .measurement.outputs import OutputComponents, output_components, passing_output
from .measurement.segments import truncated
from .measurement.slices import slice_evenly
from .model import Parts
from .part import Values
from .population.edges import HardEdges
from .population.fixed import apply_population
from .population.tabulated import Tabulated
from .relation import Curve, Relation
from .selection import log_kept
from .shared.base import Shared
from .shared.effects import RandomEffects

_CHUNK = 20_000  # components in memory at a time, after a fit


class Moments(NamedTuple):
    """Averages over each object's components. The last axis of each is (N,)."""

    residual: Array
    variance: Array  # of the residual, without the intrinsic scatter
    scatter: Array  # the square of that scatter's width
    features: Array  # (F, N)
    defined: Array  # whether the relation has a value anywhere near the object


class Prediction(NamedTuple):
    """The first two steps of the likelihood, for one set of values of the parameters."""

    ingredients: Ingredients
    components: Components
    line: Linearisation
    residuals: Residuals
    # For a broken line, those are Gaussians with the moments of each component's share of a
    # segment. This has the whole components, and the segments that they must lie on.
    whole: "Prediction | None" = None

    @classmethod
    def of(cls, components: Components, ingredients: Ingredients) -> Self:
        line = ingredients.linearise(components)
        components, line = true_inputs(components, line, ingredients)
        *arrays, segment = residuals_of(components, line, ingredients)
        own = Residuals._make([*np.broadcast_arrays(*arrays), segment])
        whole = cls(ingredients, components, line, own)
        if segment is None:
            return whole
        return cls(
            ingredients, truncated(components, line.ends), line, own.truncated(), whole
        )

    @property
    def exact(self) -> Residuals:
        """Those from which to work out the likelihood."""
        return (self.whole or self).residuals

    @property
    def weights(self) -> Array:
        """(C, N), of the components. Each object's sum to 1."""
        return np.asarray(softmax(self.residuals.log_weight, axis=0))

    def moments(self) -> Moments:
        weights, (log_weight, residual, variance, width, _) = self.weights, self.residuals
        mean = (weights * residual).sum(axis=0)
        variance = (weights * (variance + (residual - mean) ** 2)).sum(axis=0)
        features = (weights * self.components.values[:-1]).sum(axis=1)
        defined = log_weight.max(axis=0) > IMPOSSIBLE / 2
        return Moments(mean, variance, (weights * width**2).sum(axis=0), features, defined)


def random_effects(parts: Parts) -> list[Any]:
    """The parts whose random effects are sampled, once they have their priors."""
    return [p for p in parts.extensions if isinstance(p, RandomEffects) and p.n_sampled]


def in_chunks(regression: Any, most: float) -> Iterator[Any]:
    """A regression for each run of at most this many objects."""
    length = int(max(1, min(most, _CHUNK // regression.n_terms)))
    if length >= regression.data.size:
        yield regression
        return
    for start in range(0, regression.data.size, length):
        yield regression.take(slice(start, start + length))


@dataclass(frozen=True)
class Regression:
    """The data are scaled. With shared errors, theirs are only each object's own."""

    data: Data
    names: tuple[str, ...]  # of the relation's parameters
    relation: Relation
    parts: Parts
    noisy: Array  # the indices of the inputs that have errors
    extent: Array  # see `Population.extent`
    slices: int = 0  # into which a curve's noisy input is cut
    merge: bool = False  # whether to merge each object's Gaussians; see `apply_population`

    @property
    def scaling(self) -> Scaling:
        return self.parts.scaling

    @property
    def shared(self) -> Any:
        """The part for errors that objects share, or None."""
        return self.parts.find(Shared)

    @property
    def edges(self) -> HardEdges | None:
        """Those at which the population is truncated, if any."""
        edges: HardEdges | None = self.parts.find(HardEdges)
        return edges

    @property
    def effects(self) -> list[Any]:
        """The parts whose random effects are sampled."""
        return random_effects(self.parts)

    @property
    def detail(self) -> Detail:
        """How closely the likelihood of a flux has to be followed."""
        return "heavy tails" if self.parts.scatter.heavy_tailed else "normal"

    @cached_property
    def components(self) -> Components:
        """As far as they depend on no parameter."""
        data, fixed = self.data, self.parts.population.fixed
        own = all_components(data, self.relation.features, self.noisy.size > 0, self.extent)
        own = self.edges.reweighted(own) if self.edges else own
        # A tabulated population cuts an input into slices itself, which a curve can use.
        sliced = isinstance(fixed, Tabulated) and self.slices > 0
        if fixed is not None:
            narrow = (sliced_objects(data) | self.merge) & (not sliced)
            own = apply_population(own, fixed, self.slices, narrow, self.edges)
        return (
            slice_evenly(own, self.noisy[0], self.slices)
            if self.slices and not sliced
            else own
        )

    @cached_property
    def output(self) -> OutputComponents | None:
        """The components of the outputs, unless all are plain detections."""
        return output_components(self.data, self.detail)

    @cached_property
    def passing(self) -> OutputComponents | None:
        """The same for "the output passed its cuts", if it has any."""
        return passing_output(self.data, self.detail) if self.data.selected else None

    @cached_property
    def all_axes(self) -> tuple[Components, OutputComponents | None]:
        """Each object as one Gaussian, and its limit if it is one, for a background."""
        return single_gaussians(self.data), output_components(
            as_normal(self.data), self.detail
        )

    @cached_property
    def n_terms(self) -> int:
        """About the most terms that the likelihood of any one object has."""
        data, rows = self.data, np.zeros(1, int)
        if (sliced := sliced_objects(data)).any():  # limits and faint fluxes need the most
            faintness = np.minimum(np.abs(data.log_scales * data.plus), 0.5)
            order = np.argsort((np.abs(data.limits) + faintness)[:-1].sum(axis=0))
            rows = np.append(order[-5:], np.argmin(sliced))
        outputs = (len(own.shift) for own in (self.output, self.passing) if own is not None)
        return len(self.take(rows).components.log_weight) * max(outputs, default=1)

    def take(self, rows: Array | slice) -> Self:
        """For some of the objects."""
        parts = self.parts.map(lambda part: part.take(rows))
        return replace(
            self, data=self.data.take(rows), relation=self.relation.take(rows), parts=parts
        )

    def chunks(self, most: float = np.inf) -> Iterator[Self]:
        """For a few objects at a time, to save memory."""
        return in_chunks(self, most)

    def guarded(self) -> Self:
        """See `Curve.guarded`."""
        curve = self.relation
        return replace(self, relation=curve.guarded()) if isinstance(curve, Curve) else self

    def without_options(self) -> Self:
        """With the paper's parts alone, for a rough fit that has no values for the rest."""
        kept = tuple(filter(None, [self.edges]))  # they belong to the population
        return replace(self, parts=self.parts._replace(extensions=kept, hyperpriors=()))

    def objects(self) -> Objects:
        """For the likelihood in the data's units, with any cuts judged object by object."""
        data, spread = self.data, self.scaling.spread
        background = self.parts.find(Background) is not None
        # A density has a unit, but the probability of a limit has none.
        constant = log_kept(data) - np.log(spread[-1]) * (data.limit == 0)
        return Objects(
            Measurement.of(self.components, self.output),
            self.passing and Measurement.of(self.components, self.passing),
            self.passing and np.ones(data.size),
            Measurement.of(*self.all_axes) if background else None,
            constant,
            data.weights,
        )

    def relation_at(self, values: Values) -> Any:
        """The relation as an ingredient, for one draw."""
        return self.relation.at(np.array([values[name] for name in self.names]))

    def ingredients(self, values: Values) -> Ingredients:
        """For one draw, in NumPy."""
        return self.parts.ingredients(values, self.relation_at(values))

    def linearised(self, values: Values) -> tuple[Ingredients, Any, Any]:
        """The same for compiled code, which cannot call the user's model.

        The relation is taken out. It is given as lines, for the measurements and the cuts.
        """
        ingredients = self.ingredients(values)
        line = ingredients.linearise(self.components)
        return ingredients._replace(relation=None), line, self.passing and line

    def predict(self, values: Values) -> Prediction:
        """For one draw."""
        return Prediction.of(self.components, self.ingredients(values))

    def moments(self, values: Values) -> Moments:
        """For one draw, and any number of objects."""
        pieces = (chunk.predict(values).moments() for chunk in self.chunks())
        return Moments(*(np.concatenate(a, axis=-1) for a in zip(*pieces, strict=True)))
