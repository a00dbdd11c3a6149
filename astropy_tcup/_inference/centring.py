"""Fit the coordinates of shared offsets to the posterior; see `OffsetCoordinates`.

We approximate each object's log likelihood by a parabola in its offset. The parabolas
depend on the mode, and the mode on the coordinates, so the two are found in turn until both
settle.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._model.arrays import TINY, Array, padded, padded_length
from .._model.part import Values
from .._model.products import Product
from .._model.regression import Regression
from .._model.relation.prior import VARIABLES
from .._model.scatter.sigma_68 import LEAST_WIDTH, SIGMA_68
from .._model.shared.base import OFFSETS, Shared
from .._model.shared.groups import SIGMA_GROUP, Grouped
from .density import ModelDensity
from .objects.evaluation import log_outputs
from .reparameterisation import NonCentring, OffsetCoordinates
from .sampler import Mode
from .setup import Setup

_ROUNDS, _COSTLY_ROUNDS = 8, 3  # the second where each needs a large matrix factored
_SETTLED = 0.5  # sigmas
_NUDGE = 1e-3  # in a variable, for a finite difference
_LEAST = 1e-12  # as a share of a variance or a weight


class _Parabolas(NamedTuple):
    """Each field is (N,) or (N, D), in scaled units."""

    best: Array  # the offset that the object would have alone
    weight: Array
    effect: Array  # of each of the relation's variables on that offset
    scatter: Array  # the share of its variance that is scatter, over sigma_68**2


def centre_offsets(
    setup: Setup,
    density: ModelDensity,
    find_modes: Callable[[ModelDensity, list[Mode] | None], list[Mode]],
) -> tuple[ModelDensity, list[Mode]]:
    """The density with coordinates for its offsets, and its modes."""
    regression, best, shared = setup.regression, setup.fits[0], setup.regression.shared
    unit = regression.scaling.spread[-1]
    # The first round knows only the rough fit, and so leaves out any other options.
    parts = regression.parts._replace(extensions=(shared,))
    values = {VARIABLES: best.variables, SIGMA_68.name: parts.sigma_68.fixed}
    for part in (parts.sigma_68, parts.scatter, *parts.hyperpriors):
        values |= part.start(best)
    offsets, current, modes = best.offsets, replace(regression, parts=parts), None
    for count in range(1, _ROUNDS + 1):
        parabolas = _parabolas(setup, current, values | {OFFSETS: unit * offsets})
        density, directions = _centred(setup, density, values, parabolas)
        before, modes = modes, find_modes(density, modes)
        centre, root, _ = modes[0]
        values = {name: own[0] for name, own in density.values(centre[None]).items()}
        change = values[OFFSETS][: shared.count] / unit - offsets
        offsets, current = offsets + change, regression
        if before is not None:
            moved = np.abs(np.linalg.solve(root, centre - before[0].centre)).max()
            pulls = (directions.T @ (parabolas.weight * change[shared.index])) ** 2
            pulls /= (directions * directions).T @ parabolas.weight + TINY
            costly = count >= _COSTLY_ROUNDS and not isinstance(shared, Grouped)
            if costly or max(moved, np.sqrt(pulls.mean())) < _SETTLED:
                break
    assert modes is not None
    return density, modes


def _parabolas(setup: Setup, regression: Regression, values: Values) -> _Parabolas:
    variables, centre = setup.relation.variables, values[VARIABLES]
    values = values | variables.named(centre)
    moments = regression.moments(values)
    variance = moments.variance + moments.scatter + _LEAST * setup.noise**2
    step = np.sqrt(variance) / 3

    pieces, first = [], 0
    for chunk in regression.chunks():
        prediction = chunk.predict(values)
        own = step[first : (first := first + chunk.data.size)]
        pieces.append([log_outputs(chunk, prediction, side * own) for side in (-1, 0, 1)])
    below, here, above = np.hstack(pieces)
    score, curvature = (above - below) / (2 * step), (2 * here - below - above) / step**2
    # In a heavy tail the curvature has the wrong sign, and a step must not overshoot.
    least = np.abs(score) / np.maximum(np.abs(moments.residual), 2 * np.sqrt(variance))
    weight = np.fmax(np.fmax(curvature, least), _LEAST / variance)

    effect = np.zeros((len(weight), len(centre)))
    nudges = np.where(centre + _NUDGE > variables.bounds[1], -_NUDGE, _NUDGE)
    for index, nudge in enumerate(np.diag(nudges)):
        moved = regression.moments(values | variables.named(centre + nudge))
        effect[:, index] = (moved.residual - moments.residual) / nudge[index]
    best = (
        regression.shared.of_objects(values, regression.scaling)
        + np.nan_to_num(score) / weight
    )
    return _Parabolas(
        best, weight, effect, moments.scatter / variance / _scaled(values, regression) ** 2
    )


def _scaled(values: Values, regression: Regression) -> float:
    return max(float(values[SIGMA_68.name] / regression.scaling.spread[-1]), LEAST_WIDTH)


def _centred(
    setup: Setup, density: ModelDensity, values: Values, parabolas: _Parabolas
) -> tuple[ModelDensity, Any]:
    """The density, and the effect (N, R) on the objects of each sampled offset."""
    shared, (best, weight, effect, scatter) = setup.regression.shared, parabolas
    widths: Any
    if isinstance(shared, Grouped):
        directions = csr_array((np.ones(len(best)), (np.arange(len(best)), shared.index)))
        widths = None if shared.widths is None else padded(shared.widths)
        changes = {"widths": widths}
    else:  # rotate them so that the data measure each independently
        directions = (
            shared.factor @ np.linalg.eigh((shared.factor.T * weight) @ shared.factor)[1]
        )
        widths = padded(np.ones(directions.shape[1]))
        changes = {"mixing": Product.of(directions)}
    squares, count = (directions * directions).T, directions.shape[1]
    precision = squares @ weight + TINY
    scatter = squares @ (weight * scatter) / precision
    table = (
        directions.T @ (np.column_stack([best, effect]) * weight[:, None])
    ).T / precision
    mean, slopes = table[0] - values[VARIABLES] @ table[1:], table[1:]
    rest = np.maximum(1 - scatter * _scaled(values, setup.regression) ** 2, _LEAST)
    arrays = (
        padded(mean),
        padded(slopes),
        padded(precision),
        padded(rest, value=1.0),
        padded(scatter),
    )
    coordinates = OffsetCoordinates(*arrays, widths, count)

    relation = density.relation_coordinates
    if widths is None:
        own = effect - directions @ slopes.T
        funnel, spare = _funnel(setup, values, slopes, precision, (own.T * weight) @ own)
        relation = replace(relation, non_centring=funnel)
        coordinates = replace(coordinates, spare_groups=spare)

    def with_padding(part: Any) -> Any:
        own = isinstance(part, Shared)
        return replace(part, n_sampled=padded_length(count), **changes) if own else part

    parts = density.parts.map(with_padding)
    density = replace(
        density, parts=parts, relation_coordinates=relation, offset_coordinates=coordinates
    )
    return density.with_sites(), directions


def _funnel(
    setup: Setup, values: Values, slopes: Array, precision: Array, within: Array
) -> tuple[NonCentring, float]:
    """How the relation's errors follow sigma_group, and the number of spare groups.

    ``within`` is the information on the relation that comes from within the groups.
    """
    variables, unit = setup.relation.variables, setup.regression.scaling.spread[-1]
    square = (values[SIGMA_GROUP.name] / unit) ** 2
    between = slopes / (square + 1 / precision) @ slopes.T
    prior = setup.relation.prior.to_standard.matrix
    total = between + within + prior.T @ prior
    # What the user's own prior holds does not follow the width.
    total += np.diag(
        np.diag(total) * np.where(variables.default, _LEAST, 1 / _LEAST) + TINY
    )
    error = (
        np.average(1 / precision, weights=(square / (square + 1 / precision)) ** 2) ** 0.5
    )
    share, width = np.diag(between) / np.diag(total), values[SIGMA_GROUP.name]
    used = np.trace(np.linalg.solve(total, between))
    funnel = NonCentring(values[VARIABLES], share, unit * error, width, SIGMA_GROUP.name)
    return funnel, len(precision) - max(used, 1.0)
