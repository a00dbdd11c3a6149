"""Whether the residuals bend, and whether the bulk of them slope against the fit."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .._model.data import Array, robust_spread
from .._model.population.outskirts import far_out
from .evidence import Finding, chance_above, chance_beyond, least, signed_ranks
from .noise import Noise

__all__ = ["curvature", "leverage", "wiggles"]

_SHARES = (0.65, 0.25, 0.1)  # of the first degrees that the model lacks
_CROSSED = 5  # inputs, up to which their products are tried
_MOST = 0.4  # the share of the objects that may be far out
_OFF = 2.5  # sigmas from the others' plane, beyond which an object is named


def _apart(columns: Array, basis: Array) -> tuple[Array, list[int]]:
    """What each column adds to an orthonormal basis, and which columns add anything."""
    kept, start = [], basis.shape[1]
    for index, column in enumerate(columns.T):
        rest = column - basis @ (column @ basis)
        if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(column):
            rest -= basis @ (rest @ basis)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(index)
    return basis[:, start:], kept


def _terms(inputs: Array, most: int) -> Iterator[tuple[int, int, Array]]:
    """The degree, the input and the values of simple shapes. A long tail is drawn in."""
    yield 0, 0, np.ones(inputs.shape[1])
    yield from ((1, axis, row) for axis, row in enumerate(inputs))
    soft = [np.arcsinh(row / (2 * robust_spread(row) or 1.0)) for row in inputs]
    soft = [np.interp(row, [row.min(), row.max()], [-1, 1]) for row in soft]
    for degree in range(2, most + 1):
        for axis, row in enumerate(soft):
            yield degree, axis, np.cos(degree * np.arccos(row))
        if degree == 2 and len(soft) <= _CROSSED:
            yield from (
                (2, a, soft[a] * soft[b]) for a, b in combinations(range(len(soft)), 2)
            )


def curvature(
    noise: Noise,
    inputs: Array,
    curves: Array,
    count: int,
    rows: Array | slice = slice(None),
) -> Finding:
    """Among these rows, whether they follow a shape that the model cannot.

    ``curves`` (N, J) are differences between draws of the relation, which has ``count``
    free parameters.
    """
    most = count + 3 if len(inputs) == 1 else 3
    degrees, axes, terms = map(np.array, zip(*_terms(inputs, most), strict=True))
    white, distances = noise.whiten(np.hstack([curves, terms.T]), rows)
    fitted = np.linalg.svd(white[:, : curves.shape[1]], full_matrices=False)[0][:, :count]
    shapes, kept = _apart(white[:, curves.shape[1] :], fitted)
    if not kept:
        return Finding(1.0)
    _, level, counts = np.unique(degrees[kept], return_inverse=True, return_counts=True)
    shapes, level = shapes[:, level < len(_SHARES)], level[level < len(_SHARES)]
    sigmas = shapes.T @ distances
    chances, weights = chance_beyond(sigmas), np.array(_SHARES)[level] / counts[level]
    best = kept[np.argmin(chances / weights)]
    kind = "bend" if degrees[best] > 1 else "tilt"
    effect = shapes @ sigmas.mean(axis=1)
    return Finding(least(chances, weights), kind, int(axes[best]), effect=effect)


def wiggles(
    scores: Array, values: Array, moves: Array, count: int, rng: np.random.Generator
) -> float:
    """The p-value of a likeness between neighbours in these values: a narrow feature.

    Neighbours also move together from one draw to the next, in the ``count`` directions of
    ``moves`` (N, J). Those are taken off, since they dominate if the errors are too large.
    """
    basis = np.linalg.svd(moves, full_matrices=False)[0][:, :count]
    ranks = signed_ranks(scores - scores @ basis @ basis.T)
    ordered = ranks[:, np.lexsort((rng.random(len(values)), values))]
    likeness = (ordered[:, 1:] * ordered[:, :-1]).sum(axis=1) / np.sqrt(len(values))
    return float(chance_above(likeness, 0.6))


def leverage(noise: Noise, inputs: Array, matrix: Array, scores: Array) -> Finding:
    """For a plane whose free variables have this effect (K + 1, D) on its coefficients.

    The objects that are far out are chosen by their inputs and errors alone. They decide
    the slope if the rest disagree with the fit, and would agree with a fit of their own.
    """
    level = np.linalg.svd(matrix[1:])[2][np.linalg.matrix_rank(matrix[1:]) :]
    design = np.vstack([np.ones(inputs.shape[1]), inputs]).T @ matrix
    design = np.hstack([design @ level.T, design])  # first, whatever moves no slope
    nothing, size = np.zeros((len(design), 0)), len(design)
    pull = (_apart(design * noise.lever[:, None], nothing)[0] ** 2).sum(axis=1)
    far = far_out(inputs[matrix[1:].any(axis=1)])
    far = (far & (far.mean() <= _MOST)) | (pull > max(0.2, 3 * matrix.shape[1] / size))
    if not (far.any() and size - far.sum() >= matrix.shape[1] + 3):
        return Finding(1.0)

    white, distances = noise.whiten(design, ~far)
    turns, kept = _apart(white, nothing[~far])
    slopes = turns[:, np.array(kept) >= len(level)]
    if not slopes.size:  # the rest cannot measure a slope, so they cannot disagree
        return Finding(1.0)
    own = slopes.T @ distances
    # The same trend, less all that the whole sample could have fitted.
    trend = np.zeros((size, slopes.shape[1]))
    trend[~far] = design[~far] @ np.linalg.lstsq(white, slopes)[0]
    white, everyone = noise.whiten(np.hstack([design, trend]))
    contrasts, kept = _apart(white, nothing)
    contrasts = contrasts[:, np.array(kept) >= design.shape[1]]
    if not contrasts.size:
        return Finding(1.0)
    chance = max(
        least(chance_beyond(own, 1.0)), least(chance_beyond(contrasts.T @ everyone))
    )

    design, mean = design * noise.lever[:, None], scores.mean(axis=0)
    miss = mean - design @ np.linalg.lstsq(design[~far], mean[~far])[0]
    off = far & (np.abs(miss) > _OFF * robust_spread(miss[~far]))
    return Finding(chance, "off", rows=off) if off.any() else Finding(chance, rows=far)
