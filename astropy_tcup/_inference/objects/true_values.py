"""Estimate each object's true values, which the sampler has integrated out.

For one draw of the parameters, we choose one of the object's components, and then one of
the normals that make up the scatter. Everything is then Gaussian, so each true value has a
normal distribution, and we take one point from that.

The choices and the points are quasi-random: from draw to draw they cover their ranges
evenly. Medians and intervals then settle with far fewer draws than random ones would need.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri, ndtri_exp

from ..._model.arrays import TINY, Array, choose, log_normal
from ..._model.measurement.components import Components
from ..._model.measurement.moments import distance_from_normal
from ..._model.measurement.outputs import OutputComponents, output_components
from ..._model.measurement.segments import Segment, truncated
from ..._model.part import Values
from ..._model.regression import Prediction, Regression
from ..runtime.progress import Progress
from .evaluation import log_odds_of_outlier, log_terms

VALUES_IN_MEMORY = 4_000_000
# An object's Gaussians are merged into one if that moves less than this share of its
# probability. Its median then shifts by less than the Monte Carlo error.
_NEARLY_NORMAL = 0.01
# The multiples of an irrational number, less their whole parts, cover 0 to 1 evenly.
_IRRATIONAL = np.array([[2**0.5], [(1 + 5**0.5) / 2], [3**0.5], [7**0.5]])


class Uniforms(NamedTuple):
    """The numbers from 0 to 1 that settle one draw. Each field is (N,)."""

    component: Array
    normal: Array  # of those that make up the scatter
    unreported: Array  # the measurement that lies beyond a limit
    background: Array


class TrueValues(NamedTuple):
    """Scaled. The rows are any noisy inputs, the output, and its intrinsic offset."""

    median: Array  # (K + 2, N)
    error: Array  # (K + 2, N), half of the central 68 % interval
    outlier_probability: Array  # (N,)
    background_probability: Array  # (N,)


def summarise_true_values(
    regression: Regression,
    draws: Sequence[Values],
    rng: np.random.Generator,
    progress: Progress,
) -> TrueValues:
    """From one point for every object at each draw of the posterior."""
    # Objects at a like distance from the relation need the same normals for the scatter.
    order = np.argsort(np.abs(regression.moments(draws[0]).residual))
    narrow = _narrow(regression)[order]
    groups = {merge: order[narrow == merge] for merge in np.unique(narrow).tolist()}
    order = np.concatenate(list(groups.values()))
    most = VALUES_IN_MEMORY // (len(draws) * (len(regression.data.values) + 1))
    chunks = [
        chunk
        for merge, rows in groups.items()
        for chunk in replace(regression.take(rows), merge=merge).chunks(most)
    ]
    progress.plan(len(chunks) * len(draws))
    pieces = []
    for chunk in chunks:
        output = output_components(chunk.data, chunk.detail, signed=False)
        given = partial(_given, chunk, output)
        pieces.append(summarise_draws(chunk, given, draws, rng, progress))
    fields = (np.concatenate(own, axis=-1) for own in zip(*pieces, strict=True))
    return TrueValues(*(field[..., np.argsort(order)] for field in fields))


def _narrow(regression: Regression) -> Array:
    """(N,): whether an object's errors are too small to see the population's shape.

    One Gaussian then serves in place of one for each of the population's.
    """
    if regression.parts.population.fixed is None or regression.n_terms == 1:
        return np.zeros(regression.data.size, bool)
    chunks = replace(regression, slices=0).chunks()
    distance = np.concatenate([distance_from_normal(a.components) for a in chunks])
    return distance < _NEARLY_NORMAL


def summarise_draws(
    regression: Any,
    given: Callable[[Values, Uniforms], tuple[Array, Array, Array, Array]],
    draws: Sequence[Values],
    rng: np.random.Generator,
    progress: Progress,
) -> TrueValues:
    """``given`` gives the means and errors at one draw, and the two chances."""
    count, size = len(draws), regression.data.size
    # Each object starts at its own random place, so that their errors are independent.
    starts, first = rng.random((len(_IRRATIONAL), size)), rng.integers(count, size=size)
    sigmas = np.tile(ndtri((np.arange(count) + 0.5) / count), 2)

    points = np.empty((count, len(regression.components.cov) + 1, size))
    chances = np.zeros((2, size))
    for index, draw in enumerate(draws):
        uniforms = starts + index * _IRRATIONAL
        uniforms = Uniforms(*(uniforms - np.floor(uniforms)))
        mean, error, *own = given(draw, uniforms)
        points[index] = mean + error * sigmas[first + index]
        chances += own
        progress.count(1)

    points.sort(axis=0)
    if (data := regression.data).samples is not None:  # a mixture leaks past a hard edge
        ends = data.values + data.samples.ends * np.where(
            data.sampled[:, None], data.plus, 1
        )
        points[:, :-1] = np.clip(points[:, :-1], *ends[:, 1 - points.shape[1] :])
    low, median, high = (_quantile(points, share) for share in ndtr([-1, 0, 1]))
    return TrueValues(median, (high - low) / 2, *np.minimum(chances / count, 1.0))


def _quantile(ordered: Array, share: float) -> Array:
    """As ``np.quantile(method="hazen")``, for points already sorted on the first axis."""
    place = np.clip(share * len(ordered) - 0.5, 0, len(ordered) - 1)
    below, above = ordered[int(place)], ordered[int(np.ceil(place))]
    return np.asarray(below + place % 1 * (above - below))


def _given(
    regression: Regression,
    output: OutputComponents | None,
    draw: Values,
    uniforms: Uniforms,
) -> tuple[Array, Array, Array, Array]:
    """Means and errors, as in `TrueValues`, and the chances of its two kinds of outlier."""
    prediction = regression.predict(draw)
    ingredients = prediction.ingredients
    member = _Gaussian.chosen(prediction, output, uniforms)
    residual = member.measured_residual(uniforms.unreported)
    true, cov = member.true_values(residual)
    share = member.scatter / (member.scatter + member.variance)
    offset, spread = residual * share, member.variance * share
    if member.ends is not None:  # the true input is on one segment of a broken line
        before, (_, true, cov) = true, truncated(Components(0.0, true, cov), member.ends)
        offset = offset + (member.gradient * (true - before)).sum(axis=0)
        spread = (member.gradient * cov * member.gradient[:, None]).sum(axis=(0, 1))
    if ingredients.bias is not None:  # unlike an intercept, it is no part of the truth
        true[-1] -= ingredients.bias
    mean, variance = _with_offset(true, cov, offset, spread)

    background = np.zeros(len(share))
    threshold = 3 * ingredients.scatter.scale * member.width
    beyond = chance_beyond(threshold, mean[-1], variance[-1])
    if ingredients.outliers is not None:
        background = expit(log_odds_of_outlier(regression, prediction, given_output=True))
        measured, limits = regression.all_axes
        outlier = Prediction.of(measured, ingredients.outliers)
        other = _Gaussian.chosen(outlier, limits, uniforms)
        true, cov = other.true_values(other.measured_residual(uniforms.unreported))
        # Its offset is still measured from the relation.
        axes, gradient = slice(-len(member.values), None), member.gradient
        true, cov = true[axes], cov[axes, axes]
        offset = member.residual + (gradient * (true - member.values)).sum(axis=0)
        spread = (gradient * cov * gradient[:, None]).sum(axis=(0, 1))
        own = _with_offset(true, cov, offset, spread)
        beyond += background * (chance_beyond(threshold, own[0][-1], own[1][-1]) - beyond)
        mean, variance = np.where(uniforms.background < background, own, (mean, variance))
    return mean, np.sqrt(variance), beyond, background


def _with_offset(
    true: Array, cov: Array, offset: Array, variance: Array
) -> tuple[Array, Array]:
    """Means and variances (K + 2, N)."""
    variances = np.vstack([np.einsum("iin->in", cov), variance])
    return np.vstack([true, offset]), np.maximum(variances, 0.0)


def chance_beyond(threshold: Array, mean: Array, variance: Array) -> Array:
    """The chance that a normal variable is further than this from zero."""
    width = np.sqrt(variance) + TINY
    return np.asarray(ndtr((mean - threshold) / width) + ndtr((-mean - threshold) / width))


class _Gaussian(NamedTuple):
    """One Gaussian for each object, beside a straight line with normal scatter."""

    values: Array  # (K + 1, N), of any noisy inputs and the output
    cov: Array
    gradient: Array  # (K + 1, N), of the residual with respect to those values
    residual: Array
    variance: Array  # of the residual, without the scatter
    scatter: Array  # a variance
    width: Array  # sigma_68
    side: Array  # as `Data.limit`
    ends: Array | None  # (2, N), of a segment that the true input must lie on

    @classmethod
    def chosen(
        cls,
        prediction: Prediction,
        output: OutputComponents | None,
        uniforms: Uniforms,
    ) -> "_Gaussian":
        """One term of each object's likelihood, in proportion to its size."""
        if output is None or not output.side.any():  # a limit has no closed form
            prediction = prediction.whole or prediction
        ingredients, components, line, residuals, _ = prediction
        count, size = residuals.residual.shape
        objects, pair = np.arange(size), np.zeros(size, int)
        if count > 1 or output is not None:
            terms = log_terms(prediction.exact, ingredients.scatter, output)
            pair = choose(terms.reshape(-1, size), uniforms.component)
        row, component = np.divmod(pair, count)

        def own(array: Array) -> Array:
            whole = np.broadcast_to(array, (*array.shape[:-2], count, size))
            return whole[..., component, objects] if count > 1 else whole[..., 0, :].copy()

        values, cov = own(components.values[-len(components.cov) :]), own(components.cov)
        (residual, variance, width), side = map(own, residuals[1:4]), np.zeros(size)
        if output is not None:
            _, shift, more, side, _ = (field[row, objects] for field in output)
            values[-1] += shift
            cov[-1, -1] = np.maximum(cov[-1, -1] + more, 0.0)
            residual, variance = residual + shift, np.maximum(variance + more, 0.0)

        standard, limits = (residual / width, variance / width**2), side != 0
        log_weight, scatter = ingredients.scatter.mixture(*standard, bool(limits.any()))
        scatter = scatter * width**2
        terms = log_normal(residual, variance + scatter)
        if residuals.segment is not None:
            segment = Segment(*map(own, residuals.segment))
            terms += segment.log_chance(residual, variance + scatter)
        total = variance[limits] + scatter[:, limits]
        terms[:, limits] = log_ndtr((side * residual)[limits] / np.sqrt(total))
        scatter = scatter[choose(terms + log_weight, uniforms.normal), objects]
        slopes = own(line.coefficients)[len(line.coefficients) - len(cov) + 1 :]
        gradient = np.vstack([-slopes, np.ones(size)])
        ends = residuals.segment and own(line.ends)
        return cls(values, cov, gradient, residual, variance, scatter, width, side, ends)

    def measured_residual(self, uniform: Array) -> Array:
        """For a limit, it is that of a measurement which lies beyond the limit."""
        residual = self.residual.copy()
        if (censored := self.side != 0).any():
            width = (self.side * np.sqrt(self.scatter + self.variance))[censored]
            log_share = log_ndtr(residual[censored] / width) + np.log(
                uniform[censored] + TINY
            )
            residual[censored] = width * ndtri_exp(log_share)
        return residual

    def true_values(self, residual: Array) -> tuple[Array, Array]:
        """Their mean and covariance, if the noise and the scatter add up to this."""
        with_residual = (self.cov * self.gradient).sum(axis=1)  # the noise's covariance
        gain = with_residual / (self.scatter + self.variance)
        mean = self.values - gain * residual
        mean[-1] += residual - self.residual
        return mean, self.cov - gain * with_residual[:, None]
