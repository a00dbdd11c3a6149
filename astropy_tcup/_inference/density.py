"""The NumPyro model as a log density of unconstrained coordinates, which a sampler takes.

A position holds the coordinates of each relation, then those of the other sites, and last
those of any random effects, group after group.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

from .._model.arrays import AnyArray, Array, padded
from .._model.data import Scaling
from .._model.likelihood import Objects
from .._model.measurement.inputs import sliced_objects
from .._model.model import Parts, model
from .._model.part import Part, Values, without_prefix
from .._model.regression import random_effects
from .._model.relation.curve import Curve
from .._model.relation.prior import VARIABLES, RelationPrior
from .._model.relation.variables import Variables
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.shared.base import OFFSETS
from .._model.shared.effects import BY_GROUP
from .._model.trees import Tree, compiled_in, host_only
from .batches import Batches, pack
from .effects import EffectCoordinates
from .reparameterisation import RelationCoordinates
from .runtime.compilation import Compiled, on_device, shapes_of
from .sampler import Mode
from .setup import Setup

LOG_PRIOR = "log prior"
_AT_ONCE = 256  # positions in one call of the compiled code


class _Unconstrain(Messenger):
    """A handler that gives each site the value that its coordinates stand for.

    It adds up the log density as the model runs. A site that has a value ``given`` takes
    that, and its coordinates are worked out. One with neither has coordinates of zero.
    """

    def __init__(self, density: "BaseDensity", position: AnyArray, given: Values) -> None:
        super().__init__()
        self._density, self._given = density, given
        self._values: Values = {}
        self.log_density: Any = 0.0
        self.log_jacobian: Any = 0.0
        self.sampled: Values = {}

        first, self._of_relations = 0, {}
        for prefix, (coordinates, _) in density.relations.items():
            self._of_relations[prefix] = position[first : first + len(coordinates.names)]
            first += len(coordinates.names)
        self.coordinates: Values = {}
        for name, shape, _ in density.sites:
            self.coordinates[name] = position[first : first + prod(shape)].reshape(shape)
            first += prod(shape)
        self._of_effects = position[first:]
        self._effects: Values = dict.fromkeys(density.effect_sites)

    def __enter__(self) -> Self:
        super().__enter__()
        return self

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] not in ("sample", "deterministic") or site.get("is_observed"):
            return
        name, density = site["name"], self._density
        # A relation's sites are worked out all at once, and so are the random effects'.
        for prefix, (coordinates, scaling) in density.relations.items():
            sites = (prefix + own for own in coordinates.sites)
            if name in sites and name not in self._values:
                earlier = without_prefix(self._values, prefix)
                values, log_jacobian = coordinates(
                    self._of_relations[prefix], earlier, scaling
                )
                self._values |= {prefix + own: value for own, value in values.items()}
                self.log_jacobian += log_jacobian
        if name in self._effects and self._effects[name] is None:
            assert density.effect_coordinates is not None
            self._effects, log_jacobian = density.effect_coordinates(
                self._of_effects, self._values, density.parts
            )
            self.log_jacobian += log_jacobian
        if name not in self._values:
            is_sampled = site["type"] == "sample"
            self._values[name] = (
                self._constrain(name, site["fn"]) if is_sampled else site["value"]
            )
        site["value"] = self._values[name]

    def _constrain(self, name: str, prior: Any) -> AnyArray:
        transform = biject_to(prior.support)
        own = self.coordinates.get(name, jnp.zeros(transform.inverse_shape(prior.shape())))
        if name in self._given:
            found = transform.inv(self._given[name])
            own = jnp.where(jnp.isfinite(found), found, own)
        value = transform(own := self._effects.get(name, own))
        if name not in self._effects:
            self.coordinates[name], self.sampled[name] = own, value
        self.log_jacobian += jnp.sum(transform.log_abs_det_jacobian(own, value))
        return value

    def postprocess_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample":
            terms = site["fn"].log_prob(site["value"])
            self.log_density += jnp.sum(
                terms if site["scale"] is None else site["scale"] * terms
            )


@dataclass(frozen=True, kw_only=True)
class BaseDensity(Tree, ABC):
    """The `Density` of a model, for one output or for several."""

    parts: Any
    objects: Any  # `Batches`, or None for the prior alone
    places: Array = host_only()  # the object at each place in the batches
    effect_coordinates: EffectCoordinates | None = None
    #: Each of the other sites, with the shapes of its coordinates and of its value.
    sites: tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...] = compiled_in(
        default=()
    )
    #: (2, padded_size): a point, and the slope of a plane through it to add; see
    #: reduction.py.
    correction: AnyArray = None

    @property
    @abstractmethod
    def relations(self) -> dict[str, tuple[RelationCoordinates, Scaling]]:
        """For each relation, by the prefix of its sites' names."""

    @abstractmethod
    def model(self, objects: Any = None) -> Values:
        """Run the NumPyro model."""

    @abstractmethod
    def outside(self, positions: Array) -> Any:
        """The lines of untraced curves, for the measurements and for the cuts, or None."""

    @abstractmethod
    def values_at(self, setup: Any, positions: Array) -> Values:
        """As `values`, with fixed and tied parameters, and without any padding."""

    @abstractmethod
    def starting_points(self, setup: Any) -> list[Mode]:
        """One for each rough fit."""

    @abstractmethod
    def diagnosed(self, setup: Any) -> tuple[str, ...]:
        """The reported quantities that are sampled."""

    @abstractmethod
    def _without_curves(self) -> Self:
        """The prior has no use for their formulae."""

    @property
    def effect_sites(self) -> list[str]:
        """The names of the sites of any random effects."""
        return []

    def with_objects(self, setup: Any, objects: Objects) -> Self:
        """For the same objects, with other components."""
        batches, order = batches_of(setup, objects)
        if not is_untraced(setup):  # the tables keep their lengths, to need no compiling
            batches = jax.tree.map(_as_large, batches, self.objects)
        before = np.unique(self.places, return_index=True)[1][order]
        parts = self.parts.map(lambda part: part.take(before))
        return replace(self, parts=parts, objects=batches, places=order)

    def with_sites(self) -> Self:
        """Run the model once, to see which sites it has."""
        coordinates, values = shapes_of(_prototype, self._prior)
        sites = (
            (name, coordinates[name].shape, values[name].shape) for name in sorted(values)
        )
        density = replace(self, sites=tuple(sites))
        return replace(density, correction=np.zeros((2, density.padded_size)))

    @property
    def n_relation(self) -> int:
        """The number of leading coordinates, which are the relations'."""
        return sum(len(coordinates.names) for coordinates, _ in self.relations.values())

    @property
    def n_dense(self) -> int:
        return self.n_relation + sum(prod(shape) for _, shape, _ in self.sites)

    @property
    def size(self) -> int:
        effects = self.effect_coordinates
        return self.n_dense + (effects.shape[0] * effects.count if effects else 0)

    @property
    def padded_size(self) -> int:
        effects = self.effect_coordinates
        return self.n_dense + (prod(effects.shape) if effects else 0)

    def __call__(self, position: AnyArray, outside: Any = None) -> AnyArray:
        objects = self.objects if outside is None else self.objects.with_lines(*outside)
        with _Unconstrain(self, position, {}) as handler:
            self.model(objects)
        point, slope = self.correction
        correction = jnp.sum(slope * (position - point))
        return handler.log_density + handler.log_jacobian + correction

    def values(self, positions: Array) -> Values:
        """All that the model returns at these positions (S, size), and its `LOG_PRIOR`."""
        return self.run(positions, {}).values

    def start(self, setups: Iterable[Setup], fits: Iterable[Any], given: Values) -> Mode:
        """At a rough fit of each relation, and these values of sites. Others are zero."""
        position, errors = [], []
        for (own, _), setup, fit in zip(self.relations.values(), setups, fits, strict=True):
            position += list(own.roughly(fit.variables))
            errors += [np.hypot(fit.scatter, fit.error) / setup.noise] * len(own.names)
        coordinates = self.run(np.array([position]), given).coordinates
        position += [a for name, *_ in self.sites for a in coordinates[name].ravel()]
        return Mode(
            np.array(position), np.diag(padded(np.array(errors), len(position), 1.0))
        )

    @cached_property
    def _prior(self) -> Self:
        """Without the objects, so that one compilation serves any number of them."""
        parts = self.parts.map(lambda part: part.take(slice(1)))
        return replace(self._without_curves(), parts=parts, objects=None, correction=None)

    @cached_property
    def _program(self) -> Any:
        prior = on_device(self._prior)
        blank = np.zeros((_AT_ONCE, self.padded_size)), np.int64(0), self._given({})
        return Compiled(_run_prior, *blank, prior).bound(prior)

    def _given(self, given: Values) -> Values:
        return {
            name: np.full(shape, given.get(name, np.nan), float)
            for name, _, shape in self.sites
        }

    def run(self, positions: Array, given: Values) -> "_Outcome":
        """Run the model without its data at positions (S, size), or at ``given`` values."""
        results, given = None, self._given(given)
        for first in range(0, len(positions), _AT_ONCE):
            some = padded(positions[first : first + _AT_ONCE], self.padded_size)
            own = self._program(padded(some.T, _AT_ONCE).T, np.int64(len(some)), given)
            results = results or jax.tree.map(
                lambda a: np.empty((len(positions), *a.shape[1:])), own
            )
            for whole, piece in zip(*map(jax.tree.leaves, (results, own)), strict=True):
                whole[first : first + len(some)] = piece[: len(some)]
        assert results is not None
        return results


@dataclass(frozen=True, kw_only=True)
class ModelDensity(BaseDensity):
    """For one output."""

    parts: Parts
    relation: RelationPrior
    relation_coordinates: RelationCoordinates
    variables: Variables = host_only()
    untraced: Curve | None = host_only()  # a curve that only NumPy can evaluate

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """Any random effects still need their coordinates; see centring.py."""
        regression, objects = setup.observed
        batches, order = batches_of(setup, objects)
        return cls(
            parts=regression.parts.map(lambda part: part.take(order)),
            objects=batches,
            places=order,
            relation=setup.relation_prior(),
            relation_coordinates=RelationCoordinates.of(setup),
            variables=setup.relation.variables,
            untraced=cast(Curve, regression.relation) if is_untraced(setup) else None,
        )

    @property
    def relations(self) -> dict[str, tuple[RelationCoordinates, Scaling]]:
        return {"": (self.relation_coordinates, self.parts.scaling)}

    @property
    def effect_sites(self) -> list[str]:
        return [site for part in random_effects(self.parts) for site in part.sites]

    def model(self, objects: Any = None) -> Values:
        return model(self.parts, self.relation, objects)

    def outside(self, positions: Array) -> Any:
        if self.untraced is None:
            return None
        parameters = self.variables.parameters_at(self.values(positions)[VARIABLES])
        measurements = self.objects.objects[:2]
        return tuple(
            m and self.untraced.linearise(parameters, m.components) for m in measurements
        )

    def values_at(self, setup: Setup, positions: Array) -> Values:
        values = without_padding(setup, self.values(positions))
        return values | setup.relation.variables.named(values[VARIABLES], values)

    def starting_points(self, setup: Setup) -> list[Mode]:
        parts = setup.regression.parts.all
        return [self.start([setup], [fit], starts_of(parts, fit)) for fit in setup.fits]

    def diagnosed(self, setup: Setup) -> tuple[str, ...]:
        return diagnosed_names(setup, {name for name, *_ in self.sites})

    def _without_curves(self) -> Self:
        return replace(self, relation=replace(self.relation, curve=None))


def starts_of(parts: Iterable[Part], fit: Any) -> Values:
    """The values of their sites at a rough fit."""
    return {name: value for part in parts for name, value in part.start(fit).items()}


def diagnosed_names(setup: Setup, sites: set[str]) -> tuple[str, ...]:
    """Of one output's free parameters, and of what its parts report and sample."""
    parts, parameters = setup.regression.parts, setup.relation.variables.parameters
    sampled = sites | {
        one.name for part in parts.hyperpriors for one in part.declarations()
    }
    sampled |= {SIGMA_68.name} if parts.sigma_68.fixed is None else set()
    declared = (one.name for part in parts.all for one in part.declarations())
    free = parameters.free | np.isin(parameters.names, parameters.varied)
    names = np.array(parameters.names)[free].tolist()
    return (*names, *(name for name in declared if name in sampled))


def without_padding(setup: Setup, values: Values) -> Values:
    """For only the groups that exist."""
    own = (name for name in values if name == OFFSETS or name.startswith(BY_GROUP))
    return values | {
        name: values[name][..., : setup.regression.effects[0].count] for name in own
    }


def is_untraced(setup: Any) -> bool:
    """Whether there is a curve that JAX cannot evaluate."""
    return any(own.curved and not own.formula for own in setup.outputs)


def batches_of(setup: Any, objects: Objects) -> tuple[Batches, Array]:
    """Pack the objects, with enough padding that most data sets share one compilation.

    An untraced curve gets no padding, since NumPy would have to evaluate it there too.
    """
    regression, scatter = setup.regression, setup.outputs[0].regression.parts.scatter
    curved = any(own.curved for own in setup.outputs) and regression.noisy.size
    sliced = curved or sliced_objects(regression.data).any()
    rows = 0 if is_untraced(setup) else 1024 if sliced else 96
    return pack(objects, setup.distance, scatter.heavy_tailed, rows)


def _as_large(array: Array, other: Array) -> Array:
    """Padded with zeros to at least the shape of the other."""
    more = np.maximum(np.subtract(other.shape, array.shape), 0)
    return np.pad(array, [(0, count) for count in more]) if more.any() else array


class _Outcome(NamedTuple):
    values: Values
    coordinates: Values  # of the sites that have their own


def _prototype(density: BaseDensity) -> tuple[Values, Values]:
    with _Unconstrain(density, jnp.zeros(density.padded_size), {}) as handler:
        density.model()
    return handler.coordinates, handler.sampled


def _run_prior(
    positions: jax.Array, count: jax.Array, given: Values, density: BaseDensity
) -> _Outcome:
    @jax.jit
    def run(position: jax.Array) -> _Outcome:
        with _Unconstrain(density, position, given) as handler:
            values = density.model()
        return _Outcome(values | {LOG_PRIOR: handler.log_density}, handler.coordinates)

    def store(row: jax.Array, tables: Any) -> Any:
        update = jax.lax.dynamic_update_index_in_dim
        return jax.tree.map(lambda a, b: update(a, b, row, 0), tables, run(positions[row]))

    shapes = jax.eval_shape(run, positions[0])
    empty = jax.tree.map(lambda a: jnp.zeros((len(positions), *a.shape)), shapes)
    return jax.lax.fori_loop(0, count, store, empty)
