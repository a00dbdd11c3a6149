"""Fit the coordinates of random effects to the posterior; see effects.py.

The objects' parabolas (see parabolas.py) add up to a normal likelihood for each group. They
depend on the mode, and the mode on the coordinates, so the two are found in turn until both
settle.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._model.arrays import TINY, Array, membership
from .._model.part import Values
from .._model.products import Product
from .._model.regression import random_effects
from .._model.relation.prior import VARIABLES
from .._model.shared.covariance import Correlated
from .._model.shared.effects import Information
from .._model.shared.inputs import GroupInputs
from .density import ModelDensity, without_padding
from .effects import (
    EffectCoordinates,
    Leverage,
    common_scatter,
    joint_prior,
    with_padding,
    with_rows,
)
from .parabolas import Parabola, Parabolas
from .reparameterisation import NonCentring
from .sampler import Mode
from .setup import Setup

_ROUNDS, _COSTLY_ROUNDS = 8, 3  # the second where each needs a large matrix factored
_SETTLED = 0.5  # sigmas
_LEAST = 1e-12  # as a share of a variance or a weight


class _Point(NamedTuple):
    """Values of the parameters, and the effects (J, G) that are among them."""

    values: Values
    effects: Array
    prior_variances: Array  # (J, G)
    variances: Array  # (J, G), given the other parameters


def centre_effects(
    setup: Setup,
    density: ModelDensity,
    find_modes: Callable[[ModelDensity, list[Mode] | None], list[Mode]],
) -> tuple[ModelDensity, list[Mode]]:
    """The density with coordinates for its random effects, and its modes."""
    density, modes = _held_at_rough_fit(setup, density), None
    point = _point(setup, density, density.starting_points(setup)[0].centre)
    costly = isinstance(setup.regression.shared, Correlated)
    for _ in range(_COSTLY_ROUNDS if costly else _ROUNDS):
        approximation = _Approximation(setup, point)
        density = approximation.applied_to(density)
        before, modes = modes, find_modes(density, modes)
        centre, root, _ = modes[0]
        point = _point(setup, density, centre)
        if before is not None:
            moved = np.abs(np.linalg.solve(root, centre - before[0].centre)).max(initial=0)
            if max(moved, approximation.distance(point.effects)) < _SETTLED:
                break
    assert modes is not None
    return density, modes


def _held_at_rough_fit(setup: Setup, density: ModelDensity) -> ModelDensity:
    """With coordinates that are zero there, as if it were measured almost exactly.

    They already have every part that later ones will, so nothing is compiled twice.
    """
    rough = np.vstack([part.rough_effects for part in setup.regression.effects])
    exact = Information.of_estimates(rough, np.full_like(rough, 1 / _LEAST))
    nothing, ones = Information(*(0 * a for a in exact)), np.ones(rough.shape[1])
    zeros, leverage = np.zeros((setup.relation.variables.size, *rough.shape)), None
    if density.parts.find(GroupInputs):
        leverage = Leverage(rough, 0 * rough, zeros)
    coordinates = EffectCoordinates.padded(nothing, zeros, ones, 0 * ones, exact, leverage)
    effects, length = random_effects(density.parts), coordinates.shape[1]
    parts = density.parts.map(
        lambda part: with_padding(part, length) if any(part is a for a in effects) else part
    )
    funnels = tuple(
        NonCentring(zeros[:, 0, 0], zeros[:, 0, 0], ones[0], ones[0], site)
        for part in effects
        for site in part.spreads
    )
    relation = replace(density.relation_coordinates, non_centring=funnels)
    return replace(
        density, parts=parts, relation_coordinates=relation, effect_coordinates=coordinates
    ).with_sites()


def _point(setup: Setup, density: ModelDensity, position: Array) -> _Point:
    """At these dense coordinates, with the effects at their conditional mean."""
    coordinates = density.effect_coordinates
    assert coordinates is not None
    values = {name: own[0] for name, own in density.values(position[None]).items()}
    prior = joint_prior(density.parts, values)
    mean, root, _ = coordinates.conditional(prior, values, density.parts)
    root = (prior.factor[:, :, None] * root).sum(axis=1)
    arrays = prior(mean), (prior.factor**2).sum(axis=1) + 0 * mean, (root**2).sum(axis=1)
    values = without_padding(setup, values)
    return _Point(values, *(array[:, : coordinates.count] for array in arrays))


class _Approximation:
    """A normal likelihood for each group's effects, from the parabolas at one point."""

    def __init__(self, setup: Setup, point: _Point) -> None:
        self._setup, self._point, regression = setup, point, setup.regression
        self._parabolas = parabolas = Parabolas(setup, point.values, point.effects)
        shared = regression.shared
        # How much of each group's effects an object has (N, G), and its own ones (J, N).
        self._directions: Any
        if isinstance(shared, Correlated):  # rotated, so that the data measure each alone
            information = (shared.factor.T * parabolas.output.weight) @ shared.factor
            self._directions = shared.factor @ np.linalg.eigh(information)[1]
            self._present = shared.of_objects(point.values, regression.scaling)[None]
        else:
            index = regression.effects[0].index
            self._directions = membership(index).T
            self._present = point.effects[:, index]
        self._squares = self._directions * self._directions

    def distance(self, effects: Array) -> float:
        """From its own effects to these, as an rms in sigmas."""
        change = effects @ self._directions.T - self._present
        both = self._parabolas.output, self._parabolas.scatter
        total = sum(own.weight @ (own.design * change).sum(axis=0) ** 2 for own in both)
        return float(np.sqrt(total / effects.size))

    def _information(self, parabola: Parabola) -> Information:
        step, weight, design, _ = parabola
        products = (weight * design * design[:, None]).reshape(-1, len(weight))
        precision = (products @ self._squares).reshape(len(design), len(design), -1)
        best = step + (design * self._present).sum(axis=0)
        return Information(precision, (weight * best * design) @ self._directions)

    def _with_design(self, rows: Array) -> Array:
        """(D, J, G): the weighted sum over each group of the design times these rows."""
        _, weight, design, _ = self._parabolas.output
        sums = [(weight * design * row) @ self._directions for row in rows]
        return np.reshape(sums, (len(rows), *self._point.effects.shape))

    def applied_to(self, density: ModelDensity) -> ModelDensity:
        """With the coordinates that it leads to."""
        regression, parabolas, point = self._setup.regression, self._parabolas, self._point
        outputs, others = map(self._information, (parabolas.output, parabolas.scatter))
        for part, rows in with_rows(regression.effects):
            if part.known is not None:
                others.precision[rows, rows] += part.known.precision
                others.pull[rows] += part.known.pull
        variables, precision = point.values[VARIABLES], np.einsum("jjg->jg", outputs[0])
        cross, leverage = -self._with_design(parabolas.output.by_variable), None
        outputs = outputs._replace(pull=outputs.pull - np.tensordot(variables, cross, 1))
        if regression.parts.find(GroupInputs):
            slopes = self._with_design(parabolas.change_in_design()) / (precision + TINY)
            leverage = Leverage(
                point.effects, 1 - np.tensordot(variables, slopes, 1), slopes
            )

        weight, width = (
            parabolas.output.weight,
            common_scatter(point.values, regression.parts),
        )
        share = (weight * parabolas.share) @ self._squares / (weight @ self._squares + TINY)
        share *= width > 0
        falling = np.maximum(1 - share, _LEAST), share / (width**2 + TINY)
        coordinates = EffectCoordinates.padded(outputs, cross, *falling, others, leverage)

        funnels = [
            self._funnel(site, row, cross[:, row], precision[row])
            for part, rows in with_rows(regression.effects)
            for row, site in enumerate(part.spreads, rows.start)
        ]
        relation = replace(
            density.relation_coordinates, non_centring=tuple(own for own, _ in funnels)
        )
        return replace(
            density,
            parts=density.parts.map(self._rotated),
            relation_coordinates=relation,
            effect_coordinates=replace(
                coordinates, spare_groups=tuple(n for _, n in funnels)
            ),
        )

    def _rotated(self, part: Any) -> Any:
        if not isinstance(part, Correlated):
            return part
        return replace(part, mixing=Product.of(self._directions))

    def _funnel(
        self, site: str, row: int, cross: Array, precision: Array
    ) -> tuple[NonCentring, float]:
        """How the relation's errors follow one effect's spread, and the spare groups.

        ``cross`` (D, G) and ``precision`` (G,) are that effect's.
        """
        rough, point, output = self._setup.relation, self._point, self._parabolas.output
        slopes, square = cross / (precision + TINY), point.prior_variances[row]
        # The information on the relation from within the groups, and from between them.
        own = output.by_variable + slopes @ self._directions.T * output.design[row]
        within = (own * output.weight) @ own.T
        # A group's other effects add to the error of this one.
        marginal = np.maximum(1 / point.variances[row] - 1 / square, _LEAST * precision)
        errors = 1 / (np.minimum(precision, marginal) + TINY)
        between = slopes / (square + errors) @ slopes.T
        prior = rough.prior.to_standard.matrix
        total = between + within + prior.T @ prior
        # What the user's own prior holds does not follow the width.
        held = np.where(rough.variables.default, _LEAST, 1 / _LEAST)
        total += np.diag(np.diag(total) * held + TINY)
        error = (
            np.average(errors / square, weights=(square / (square + errors)) ** 2) ** 0.5
        )
        share, width = np.diag(between) / np.diag(total), point.values[site]
        used = np.trace(np.linalg.solve(total, between))
        funnel = NonCentring(point.values[VARIABLES], share, width * error, width, site)
        return funnel, len(precision) - max(used, 1.0)
