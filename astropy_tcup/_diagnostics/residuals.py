"""Residuals that are independent unit normals if the model is right, whatever its options.

Each is the normal quantile of the chance of a lower measurement, given the object's inputs,
its cuts and any shared offset (Dunn & Smyth 1996). For a limit it is drawn from the range
that the limit allows. Taken at one draw of the posterior, they have the same distribution
as at the true values (Johnson 2007), so a replica of the data is just more unit normals.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, exprel, log_ndtr, ndtri_exp

from .._model.data import Array, Data
from .._model.likelihood.correlated import turned_residuals
from .._model.likelihood.pointwise import Likelihood
from .._model.likelihood.true_values import choose
from .._model.measurement.components import Components, Offsets, log_sum, matched_components
from .._model.measurement.flux import as_normal
from .._model.measurement.kernel import beyond_kernel
from .._model.measurement.truncated import draw_between, log_between, moments_between
from .._model.part import Values
from .._model.scatter.normal import Normal
from .._model.scatter.orthogonal import Orthogonal
from .._model.shared import Integrated

__all__ = ["BEYOND", "Residuals", "quantile_residuals"]

_MOST = 30.0  # sigmas
_TRIES = 8  # of a soft cut's place, for a limit
_EDGE_DRAWS = 4
#: The R numbers of objects that may have strayed beyond an edge.
BEYOND = (0, 3)


class Residuals(NamedTuple):
    """For S draws and N objects. The fields without S do not depend on the outputs."""

    scores: Array  # (S, N); the score of an object in the background is a random one
    edges: Array  # (2, R, N), likewise for the lowest and highest outputs, with no cut
    inputs: Array  # (K, N), scaled: the true ones that are expected
    lever: Array  # (N,), how fast a score falls as the relation rises
    share: Array  # (N,), of a residual's variance that is the scatter
    member: Array  # (N,), the chance that an object with these inputs is on the relation
    stray: Array  # (N,), the chance that it is not, given its output too


class _Prediction(NamedTuple):
    """Of some objects' outputs, at one draw."""

    likelihood: Likelihood
    draw: Values
    data: Data
    distances: Offsets
    stretch: Array | float
    inputs: Array
    mean: Array
    width: Array
    share: Array

    def sigmas(self, edge: Array) -> Array:
        """The normal quantile of the chance of a measurement below each edge."""
        if not (finite := np.isfinite(edge)).any():
            return edge
        place = np.where(finite, edge, self.data.output)
        side = np.where(place < self.mean, 1.0, -1.0)  # the nearer tail keeps its digits
        kernel = beyond_kernel(self.data, self.likelihood.detail, place, side)
        own = self.draw, slice(None), self.distances, self.stretch, kernel
        level = np.clip(self.likelihood.level(*own), -1e8, -1e-12)
        return np.where(finite, side * ndtri_exp(level), edge)


def quantile_residuals(
    likelihood: Likelihood, draws: list[Values], rng: np.random.Generator
) -> Residuals:
    """For these draws of the posterior."""
    ends = _extremes(likelihood)
    pieces = [
        _of_chunk(likelihood, draws, ends, rows, components, rng)
        for rows, components in likelihood.chunks()
    ]
    found = Residuals(*(np.concatenate(a, axis=-1) for a in zip(*pieces, strict=True)))
    if isinstance(likelihood.shared, Integrated):
        return found._replace(scores=_decorrelated(likelihood, draws))
    return found


def _extremes(likelihood: Likelihood) -> Array:
    """(2, R). They are infinite where the fit knows of an edge, or we cannot judge."""
    data, ordered = likelihood.data, np.sort(likelihood.data.output)
    known = np.array([(data.limit > 0).any(), (data.limit < 0).any()])
    if data.cuts is not None:
        known |= [np.isfinite(ends[-1]).any() for ends in data.cuts[:2]]
    known |= likelihood.form.turns or isinstance(likelihood.shared, Integrated)
    ends = [ordered.take(BEYOND, mode="clip"), ordered[::-1].take(BEYOND, mode="clip")]
    return np.where(known[:, None], [[-np.inf], [np.inf]], ends)


def _decorrelated(likelihood: Likelihood, draws: list[Values]) -> Array:
    """Of all ways to whiten, this leaves each score most like its own object's residual."""
    assert isinstance(likelihood.shared, Integrated)
    variances, axes = likelihood.shared.spectrum
    turned, scatter = turned_residuals(likelihood, draws)
    return np.asarray(turned / np.sqrt(variances + scatter) @ axes.T)


def _of_chunk(
    likelihood: Likelihood,
    draws: list[Values],
    ends: Array,
    rows: slice,
    components: Components,
    rng: np.random.Generator,
) -> Residuals:
    data = likelihood.data.take(rows)
    scores, edges = np.empty((len(draws), data.size)), []
    # Heavy tails are seldom measured as far as an edge, so they are no evidence of one.
    core, total = replace(likelihood, scatter=Normal()), None
    for index, draw in enumerate(draws):
        own = _predict(likelihood, draw, rows, components, data)
        scores[index], lever = _scores(own, rng)
        member, stray = np.ones(data.size), np.zeros(data.size)
        if likelihood.background is not None:
            level = likelihood.level(
                draw, rows, own.distances, own.stretch, likelihood.kernel
            )
            member, stray = (
                expit(
                    sign * np.subtract(*likelihood.origins(draw, rows, components, given))
                )
                for sign, given in ((1, None), (-1, level))
            )
            left = rng.random(data.size) < stray
            scores[index, left] = rng.standard_normal(left.sum())
        found = np.vstack([own.inputs, lever, own.share, member, stray]) / len(draws)
        total = found if total is None else total + found
        if index % -(-len(draws) // _EDGE_DRAWS) == 0:
            normal = own._replace(likelihood=core)
            edges.append([normal.sigmas(np.full(data.size, end)) for end in ends.flat])
    assert total is not None
    return Residuals(
        scores, np.mean(edges, axis=0).reshape(*ends.shape, -1), total[:-4], *total[-4:]
    )


def _predict(
    likelihood: Likelihood, draw: Values, rows: slice, components: Components, data: Data
) -> _Prediction:
    finished, lines, distances = likelihood.at(draw, rows, components)
    distances = distances._replace(
        log_weight=distances.log_weight - log_sum(distances.log_weight)
    )
    weight, stretch = np.exp(distances.log_weight), likelihood.stretch(draw, rows, finished)
    residual = (weight * distances.residual).sum(axis=0)
    known = (weight * (distances.variance + (distances.residual - residual) ** 2)).sum(
        axis=0
    )
    scatter = (weight * (likelihood.scatter.width(draw) * stretch) ** 2).sum(axis=0)
    normal, scale = as_normal(data), data.log_scales[-1]
    mean = normal.output - residual
    if scale.any():  # a flux's error in logarithms is taken where it is expected to be
        growth = np.exp(np.minimum(scale * (data.output - mean), 99))
        error = np.minimum(data.plus[-1] * growth, 1 / (np.abs(scale) + 1e-100))
        known = np.maximum(known + (scale != 0) * (error**2 - normal.plus[-1] ** 2), 0.0)
    if (blank := (data.limit != 0) & (data.plus[-1] == 0)).any():
        known += (
            blank * np.median(likelihood.data.plus[-1, likelihood.data.limit == 0]) ** 2
        )

    inputs, total = data.inputs, known + scatter
    if len(finished.cov) > 1:
        inputs = (weight * finished.values[-len(finished.cov) : -1]).sum(axis=1)
    if isinstance(likelihood.form, Orthogonal):  # take off what follows the residual
        slopes = lines.coefficients[1:, 0, 0]
        turned = slopes * likelihood.form.aspect**2
        cov = matched_components(data).cov[:-1, :, 0]
        moved = np.einsum("ijn,j->in", cov, np.append(-slopes, 1.0))
        moved -= scatter * (turned / (1 + turned @ slopes))[:, None]
        inputs = inputs - moved * residual / total
    own = distances, stretch, inputs, mean, np.sqrt(total), scatter / total
    return _Prediction(likelihood, draw, data, *own)


def _scores(own: _Prediction, rng: np.random.Generator) -> tuple[Array, Array]:
    """The scores and their levers."""
    data, lever = own.data, 1 / own.width
    ends = np.array([[-np.inf], [np.inf]]).repeat(data.size, axis=1)
    if data.selected:
        ends = np.array([own.sigmas(end) for end in _hard_cuts(own, rng)])
    low, high = ends
    value = np.clip(own.sigmas(data.output), low, high)
    if data.limit.any():
        limits = data.limit != 0
        start, stop = np.where(data.limit > 0, [low, value], [value, high])[:, limits]
        with np.errstate(invalid="ignore"):
            value[limits] = np.fmax(draw_between(start, stop, rng), start)
    if not data.selected:
        return np.clip(value, -_MOST, _MOST), lever

    with np.errstate(invalid="ignore", divide="ignore"):
        below, above = log_between(low, value), log_between(value, high)
        nearer = np.minimum(below, above) - np.logaddexp(below, above)
        lever *= np.sqrt(np.fmax(moments_between(ends)[1], 1e-4))
    # An object may lie right on a cut, by rounding or because the cut was read off the
    # sample. That does not make it an outlier.
    cut = np.isfinite(np.where(below < above, low, high))
    least = np.where(cut, -np.log(2.0 * own.likelihood.data.size), log_ndtr(-_MOST))
    return np.where(below < above, 1, -1) * ndtri_exp(np.fmax(nearer, least)), lever


def _hard_cuts(own: _Prediction, rng: np.random.Generator) -> Array:
    """(2, N). A soft cut is a hard one at a random place, which is drawn given the data."""
    data, cuts = own.data, own.data.cuts
    assert cuts is not None
    ends = np.stack([cuts.above[-1], cuts.below[-1]])
    if not (soft := cuts.width > 0).any():
        return ends
    value, scale, width = data.output[soft], cuts.log_scale[soft], cuts.width[soft]
    gaps = ends[:, soft] - value
    gaps *= exprel(scale * np.nan_to_num(gaps, posinf=0, neginf=0)) / width
    low, high = gaps[:, None].repeat(_TRIES, axis=1)
    shifts = draw_between(-high, -low, rng)
    moved = (gaps[:, None] + shifts) * width
    with np.errstate(invalid="ignore", divide="ignore"):  # a width may be in the flux
        logs = np.log(np.maximum(1 + scale * moved, 0.0)) / scale
    tries = value + np.where(scale != 0, logs, moved)
    # A limit's own value is unknown, and favours the places that leave it more room.
    limit, mean, spread = data.limit[soft], own.mean[soft], own.width[soft]
    room = np.where(limit < 0, value, tries[0]), np.where(limit > 0, value, tries[1])
    with np.errstate(invalid="ignore"):
        chance = log_between(*((np.array(room) - mean) / spread))
    chosen = choose(np.where(limit != 0, np.fmax(chance, -1e300), 0.0), rng)
    ends[:, soft] = tries[:, chosen, np.arange(len(value))]
    return ends
