"""Fit the coordinates of shared offsets to the posterior; see `Latent`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from .._model.data import Array
from .._model.model import Regression
from .._model.part import Values, constrain
from .._model.products import Product, padded
from .._model.relation.default_prior import STANDARD_WIDTH, Affine
from .._model.shared import OFFSETS, Shared
from .._model.shared.groups import SIGMA_GROUP
from .._model.shared.latent import Latent, Spread
from .modes import Gradient, Mode, find_modes
from .starts import Setup

__all__ = ["centre_offsets"]

_ROUNDS, _COSTLY_ROUNDS = 8, 2  # the second where each needs a large matrix factored
_SETTLED = 0.5  # in sigmas
_PROBE = 0.3  # a step in an output, in its sigmas
_NUDGE = 1e-3  # a step in a variable


class _Objects(NamedTuple):
    """Each object's log likelihood as a parabola in its offset. All are (N,) or (N, D)."""

    best: Array  # the offset that it would have alone
    weight: Array
    effect: Array  # of each of the relation's variables on that offset
    blur: Array  # the share of its variance that is scatter, over sigma_68**2


def centre_offsets(
    setup: Setup, gradient_of: Callable[[Setup], Gradient]
) -> tuple[Setup, list[Mode]]:
    """Look for the modes and place the coordinates in turn, until both are still."""
    assert setup.offsets is not None
    size, shared = setup.regression.variables.size, _shared(setup)
    offsets, (position, _) = setup.offsets, setup.starts[0]
    for count in range(1, _ROUNDS + 1):
        values = _values(setup.regression, position) | {OFFSETS: offsets}
        objects = _parabolas(setup, values)
        latent, matrix = _place(setup, values, objects)
        setup = _with(setup, latent, setup.starts)
        modes = find_modes(gradient_of(setup), setup.starts, size)
        moved = np.linalg.solve(modes[0].frame, modes[0].centre - position)
        position = modes[0].centre
        setup = setup._replace(starts=[(m.centre, m.frame) for m in modes])
        expected = setup.regression.values(np.append(position, 0))[OFFSETS][: shared.count]
        change, offsets = (expected - offsets)[shared.index], expected
        precision = latent.precision[: latent.count]
        pulls = (matrix.T @ (objects.weight * change)) ** 2 / precision
        still = max(np.abs(moved).max(), np.sqrt(pulls.mean())) < _SETTLED
        if still or (latent.mixing is not None and count >= _COSTLY_ROUNDS):
            break
    if latent.widths is not None:
        return setup, modes

    latent = _with_spread(setup, latent, objects, matrix, position)
    if (spread := latent.spread) is None:
        return _with(setup, latent, setup.starts), modes
    unknowns = setup.regression.unknowns
    starts = [
        (spread.stretch(centre, constrain(unknowns, centre)[0], power=-1)[0], frame)
        for centre, frame in setup.starts
    ]
    setup = _with(setup, latent, starts)
    return setup, find_modes(gradient_of(setup), starts, size)


def _shared(setup: Setup) -> Shared:
    assert setup.likelihood.shared is not None
    return setup.likelihood.shared


def _with(setup: Setup, latent: Latent, starts: list[tuple[Array, Array]]) -> Setup:
    return setup._replace(
        regression=replace(setup.regression, latent=latent), starts=starts
    )


def _values(regression: Regression, position: Array) -> Values:
    """As the likelihood takes them."""
    values, variables = regression.values(position), regression.variables
    return values | variables.named(variables.of(values))


def _parabolas(setup: Setup, values: Values) -> _Objects:
    variables, size = setup.regression.variables, setup.likelihood.data.size
    shifts = _shared(setup).shifts(values)
    likelihood = replace(setup.likelihood, shared=Shared(np.arange(size)))
    values = values | {OFFSETS: shifts}
    _, residual, variance = likelihood.misses(values)
    width = likelihood.scatter.width(values)
    stretch = likelihood.form.stretch_at(values, likelihood.data.inputs)
    total = variance + (width * stretch) ** 2 + (1e-6 * setup.noise) ** 2

    step, levels = _PROBE * np.sqrt(total), np.zeros((3, size))
    for rows, components in likelihood.chunks():
        for level, side in zip(levels, (-1, 0, 1), strict=True):
            moved = values | {OFFSETS: shifts + side * step}
            level[rows] = likelihood.log_likelihood(moved, rows, components)
    score = (levels[2] - levels[0]) / (2 * step)
    curvature = (2 * levels[1] - levels[0] - levels[2]) / step**2
    # In a heavy tail the curvature has the wrong sign, and a step must not overshoot.
    least = np.abs(score) / np.maximum(np.abs(residual), 2 * np.sqrt(total))
    weight = np.fmax(np.fmax(curvature, least), 1e-12 / total)

    centre = variables.of(values)
    effect = np.zeros((size, len(centre)))
    most = np.inf if variables.bounds is None else variables.bounds[1]
    for index, nudge in enumerate(
        np.diag(np.where(centre + _NUDGE > most, -_NUDGE, _NUDGE))
    ):
        moved = likelihood.misses(values | variables.named(centre + nudge)).residual
        effect[:, index] = (moved - residual) / nudge[index]
    return _Objects(
        shifts + np.nan_to_num(score) / weight, weight, effect, stretch**2 / total
    )


def _place(setup: Setup, values: Values, objects: _Objects) -> tuple[Latent, Any]:
    """The coordinates, with no `Spread` in effect, and the matrix of their directions."""
    matrix, widths, mixed = _shared(setup).directions(objects.weight)
    squares, size = (matrix * matrix).T, setup.regression.variables.size
    precision = squares @ objects.weight + 1e-300
    blur = squares @ (objects.weight * objects.blur) / precision
    both = np.column_stack([objects.best, objects.effect]) * objects.weight[:, None]
    mean, *slopes = (matrix.T @ both).T / precision
    slopes = np.reshape(slopes, (size, len(mean)))
    rest = 1 - blur * setup.likelihood.scatter.width(values) ** 2
    same = Affine(np.zeros(size), np.eye(size))
    # It has no effect yet, but the same compiled program then serves to the end.
    spread = Spread(same.base, same, same, same.base, 1.0, 1.0)
    latent = Latent(
        padded(mean - setup.regression.variables.of(values) @ slopes),
        padded(slopes),
        padded(precision),
        padded(np.maximum(rest, 1e-12), value=1.0),
        padded(blur),
        None if widths is None else padded(widths),
        Product.of(matrix) if mixed else None,
        len(mean),
        spread if widths is None and size else None,
    )
    return latent, matrix


def _with_spread(
    setup: Setup, latent: Latent, objects: _Objects, matrix: Any, position: Array
) -> Latent:
    """For groups whose width is sampled."""
    variables, count = setup.regression.variables, latent.count
    if not variables.size:
        return replace(latent, spare=count - 1)
    width = setup.regression.values(position)[SIGMA_GROUP.name]
    slopes, variance = latent.slopes[:, :count], 1 / latent.precision[:count]
    own, prior = objects.effect - matrix @ slopes.T, variables.default.to_standard.matrix
    between = slopes / (width**2 + variance) @ slopes.T
    total = between + (own.T * objects.weight) @ own + prior.T @ prior / STANDARD_WIDTH**2
    # What the user's own prior holds is not stretched.
    held = [variables.parameters.priors[owner] is not None for owner in variables.owners]
    total += np.diag(np.diag(total) * np.where(held, 1e6, 1e-10) + 1e-100)
    share, axes = eigh(between, total)
    zeros, share = np.zeros(len(share)), np.clip(share, 0, 1)
    knee = np.sqrt(np.average(variance, weights=(width**2 / (width**2 + variance)) ** 2))
    maps = Affine(zeros, axes.T @ total), Affine(zeros, axes)
    spread = Spread(position[: variables.size], *maps, share, knee, width)
    return replace(latent, spread=spread, spare=count - max(share.sum(), 1.0))
