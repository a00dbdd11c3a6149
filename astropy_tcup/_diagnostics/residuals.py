"""Quantile residuals, which are independent unit normals if the model is right.

An object's score is the normal quantile of the chance of a lower measurement, given its
inputs, its cuts and any shared offset (Dunn & Smyth 1996). For a limit it is drawn from the
range that the limit allows. Taken at one draw of the posterior, the scores have the same
distribution as at the true values (Johnson 2007), whatever the fit's options. So a replica
of the data is just more unit normals.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, ndtri_exp

from .._inference.objects.correlated import rotated_residuals
from .._inference.objects.evaluation import log_odds_of_outlier, log_probability
from .._inference.runtime.shield import float64
from .._model.arrays import IMPOSSIBLE, TINY, Array, choose, log_sum
from .._model.data import Data
from .._model.measurement.components import single_gaussians
from .._model.measurement.flux import MAX_EXPONENT, as_normal
from .._model.measurement.outputs import censored_output
from .._model.measurement.truncated import draw_between, log_between, moments_between
from .._model.part import Values
from .._model.regression import Prediction, Regression
from .._model.scatter.normal import Normal
from .._model.scatter.orthogonal import Orthogonal, aspect
from .._model.selection import cut_distances
from .._model.shared.covariance import Diagonalised
from .._record.record import Record

#: The R numbers of objects that may have strayed beyond a sharp edge of the sample.
STRAYS = (0, 3)
# These limit the time that a check takes. The effort is the terms times the draws.
_EFFORT, _FEWEST_DRAWS, _MOST_DRAWS, _EDGE_DRAWS = 120_000, 10, 100, 4
_MOST = 30  # sigmas, within which a chance does not underflow
_TRIES = 8  # of a soft cut's place, for a limit


class QuantileResiduals(NamedTuple):
    """For S draws and N objects."""

    scores: Array  # (S, N); the score of an object in the background is a random one
    edges: Array  # (2, R, N), the scores that the lowest and highest outputs would have
    inputs: Array  # (K, N), scaled: the true ones that are expected
    weight: Array  # (N,), how fast a score falls as the relation rises
    share: Array  # (N,), of a residual's variance that is the scatter
    member: Array  # (N,), the chance that an object with these inputs is on the relation
    stray: Array  # (N,), the chance that it is not, given its output too


@float64()
def residuals_of(
    record: Record, rng: np.random.Generator
) -> tuple[list[Values], QuantileResiduals]:
    """Some draws of a fit, and their residuals."""
    regression = record.regression
    cost = regression.data.size * regression.n_terms * (1 + record.scatter.heavy_tailed)
    draws = record.single_draws(
        record.spaced(np.clip(_EFFORT // cost, _FEWEST_DRAWS, _MOST_DRAWS))
    )
    return draws, quantile_residuals(regression, draws, rng)


def quantile_residuals(
    regression: Regression, draws: list[Values], rng: np.random.Generator
) -> QuantileResiduals:
    """For these draws of the posterior."""
    ends = _extremes(regression)
    pieces = [
        _of_chunk(regression.data, chunk, draws, ends, rng) for chunk in regression.chunks()
    ]
    found = QuantileResiduals(
        *(np.concatenate(a, axis=-1) for a in zip(*pieces, strict=True))
    )
    if not isinstance(regression.shared, Diagonalised):
        return found
    # Of all ways to whiten, this leaves each score most like its own object's residual.
    variances, axes = regression.shared.spectrum
    rotated, scatter = rotated_residuals(regression, draws)
    return found._replace(scores=rotated / np.sqrt(variances + scatter) @ axes.T)


def _extremes(regression: Regression) -> Array:
    """(2, R). They are infinite where the fit knows of an edge, or we cannot judge."""
    data, ordered = regression.data, np.sort(regression.data.output)
    known = np.array([(data.limit > 0).any(), (data.limit < 0).any()])
    if data.cuts is not None:
        known |= [np.isfinite(ends[-1]).any() for ends in data.cuts[:2]]
    known |= regression.parts.find(Orthogonal | Diagonalised) is not None
    ends = [ordered.take(STRAYS, mode="clip"), ordered[::-1].take(STRAYS, mode="clip")]
    return np.where(known[:, None], [[-np.inf], [np.inf]], ends)


def _of_chunk(
    whole: Data,
    chunk: Regression,
    draws: list[Values],
    ends: Array,
    rng: np.random.Generator,
) -> QuantileResiduals:
    size, edges, total = chunk.data.size, [], np.zeros(())
    scores = np.empty((len(draws), size))
    for index, draw in enumerate(draws):
        own = _Expected(whole, chunk, prediction := chunk.predict(draw))
        scores[index], weight = own.scores(rng)
        member, stray = np.ones(size), np.zeros(size)
        if prediction.ingredients.outliers is not None:
            member = expit(-log_odds_of_outlier(chunk, prediction, given_output=False))
            stray = expit(log_odds_of_outlier(chunk, prediction, given_output=True))
            left = rng.random(size) < stray
            scores[index, left] = rng.standard_normal(left.sum())
        averaged = np.vstack([own.inputs, weight, own.share, member, stray])
        total = total + averaged / len(draws)
        if index % -(-len(draws) // _EDGE_DRAWS) == 0:
            # Heavy tails are seldom measured as far as an edge, so they are no evidence of
            # one.
            edges.append([own.quantile(np.full(size, end), Normal()) for end in ends.flat])
    mean_edges = np.mean(edges, axis=0).reshape(*ends.shape, -1)
    return QuantileResiduals(scores, mean_edges, total[:-4], *total[-4:])


class _Expected:
    """The distribution of some objects' measured outputs, at one draw."""

    def __init__(self, whole: Data, regression: Regression, prediction: Prediction) -> None:
        data = regression.data
        residual, known, scatter, features, _ = prediction.moments()
        self._data, self._detail, self._count = data, regression.detail, whole.size
        log_weight = prediction.residuals.log_weight
        self._scatter = prediction.ingredients.scatter
        self._residuals = prediction.residuals._replace(
            log_weight=log_weight - log_sum(log_weight)
        )

        normal, scale = as_normal(data), data.log_scales[-1]
        self._mean = normal.output - residual
        if scale.any():  # a flux's error in logarithms is taken where it is expected to be
            growth = np.exp(np.minimum(scale * (data.output - self._mean), MAX_EXPONENT))
            error = np.minimum(data.plus[-1] * growth, 1 / (np.abs(scale) + TINY))
            known = np.maximum(
                known + (scale != 0) * (error**2 - normal.plus[-1] ** 2), 0.0
            )
        if (blank := (data.limit != 0) & (data.plus[-1] == 0)).any():
            known += blank * np.median(whole.plus[-1, whole.limit == 0]) ** 2
        self._width, self.share = np.sqrt(known + scatter), scatter / (known + scatter)

        self.inputs = (
            data.inputs if prediction.components.exact else features[-len(data.inputs) :]
        )
        if regression.parts.find(Orthogonal):  # take off what follows the residual
            slopes = prediction.line.coefficients[1:, 0, 0]
            turned = slopes * aspect(regression.scaling) ** 2
            moved = np.einsum(
                "ijn,j->in", single_gaussians(data).cov[:-1, :, 0], np.append(-slopes, 1)
            )
            moved -= scatter * (turned / (1 + turned @ slopes))[:, None]
            self.inputs = self.inputs - moved * residual / self._width**2

    def quantile(self, edge: Array, scatter: Any = None) -> Array:
        """The normal quantile of the chance of a measurement below each edge."""
        if not (finite := np.isfinite(edge)).any():
            return edge
        place = np.where(finite, edge, self._data.output)
        side = np.where(place < self._mean, 1.0, -1.0)  # the nearer tail keeps its digits
        output = censored_output(self._data, self._detail, place, side)
        log_p = log_probability(self._residuals, scatter or self._scatter, output)
        return np.where(finite, side * ndtri_exp(np.clip(log_p, -1e8, -1e-12)), edge)

    def scores(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The scores, and their `QuantileResiduals.weight`."""
        data, weight = self._data, 1 / self._width
        ends = np.array([[-np.inf], [np.inf]]).repeat(data.size, axis=1)
        if data.selected:
            ends = np.array([self.quantile(end) for end in self._sharp_cuts(rng)])
        low, high = ends
        value = np.clip(self.quantile(data.output), low, high)
        if (limits := data.limit != 0).any():
            start, stop = np.where(data.limit > 0, [low, value], [value, high])[:, limits]
            with np.errstate(invalid="ignore"):
                value[limits] = np.fmax(draw_between(start, stop, rng), start)
        if not data.selected:
            return np.clip(value, -_MOST, _MOST), weight

        with np.errstate(invalid="ignore", divide="ignore"):
            below, above = log_between(low, value), log_between(value, high)
            nearer = np.minimum(below, above) - np.logaddexp(below, above)
            weight *= np.fmax(np.sqrt(moments_between(ends)[1]), 1 / 100)
        # An object may lie right on a cut, by rounding or because the cut was read off the
        # sample. That does not make it an outlier.
        cut = np.isfinite(np.where(below < above, low, high))
        least = np.where(cut, -np.log(2 * self._count), log_ndtr(-_MOST))
        return np.where(below < above, 1, -1) * ndtri_exp(np.fmax(nearer, least)), weight

    def _sharp_cuts(self, rng: np.random.Generator) -> Array:
        """(2, N). A soft cut is a sharp one at a random place, drawn given the data."""
        assert self._data.cuts is not None
        ends = np.stack([self._data.cuts.above[-1], self._data.cuts.below[-1]])
        if not (soft := self._data.cuts.width > 0).any():
            return ends
        data = self._data.take(soft)
        assert data.cuts is not None
        gaps = cut_distances(data)[:, None].repeat(_TRIES, axis=1)
        scale = data.cuts.log_scale
        moved = (gaps + draw_between(-gaps[1], -gaps[0], rng)) * data.cuts.width
        with np.errstate(invalid="ignore", divide="ignore"):  # a width may be in the flux
            logs = np.log(np.maximum(1 + scale * moved, 0.0)) / scale
        tries = data.output + np.where(scale != 0, logs, moved)
        # A limit's own value is unknown, and favours the places that leave it more room.
        room = np.where([[data.limit < 0], [data.limit > 0]], data.output, tries)
        with np.errstate(invalid="ignore"):
            chance = log_between(*((room - self._mean[soft]) / self._width[soft]))
        chance = np.where(data.limit != 0, np.fmax(chance, IMPOSSIBLE), 0.0)
        chosen = choose(chance, rng.random(data.size))
        ends[:, soft] = tries[:, chosen, np.arange(data.size)]
        return ends
