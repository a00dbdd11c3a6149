"""The true input of a new object, of which only the output was measured.

    p(true x | y)  is proportional to  prior(true x)  p(y | true x)

As in the likelihood, we write every factor as a sum of Gaussians. The prior is cut into
slices within which the relation is straight, the scatter is a mixture of normals, and the
measurement has its components. Each term of the product gives a normal true x. We choose a
term by its weight, and draw from it. All is in scaled units, and for one posterior draw.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from ..._model.arrays import TINY, Array, log_sum
from ..._model.scatter.base import Shape

_LEAST_VARIANCE = 1e-20  # for an exact output, where a relation with no scatter is flat
_NEGLIGIBLE = 1e-3  # a bound on the probability that is left out at any one step
_AT_ONCE = 60_000  # terms of all the objects together, which then stay in the cache


class Slices(NamedTuple):
    """G Gaussian slices of the prior. Every field is (G,), or (S, G) for many draws."""

    log_weight: Array
    mean: Array  # of the true input
    error: Array  # its standard deviation
    height: Array  # the mean of the relation
    rise: Array  # of the relation, over one such standard deviation
    variance: Array  # added to the output by any curvature, and by a group's offset
    width: Array  # of the intrinsic scatter
    dx_dy: Array  # the direction of the scatter; 0 unless it is orthogonal


class MeasuredOutputs(NamedTuple):
    """The components of n measured outputs. Every field is (n, C)."""

    log_weight: Array
    value: Array
    variance: Array

    def take(self, rows: Array | slice) -> "MeasuredOutputs":
        return MeasuredOutputs(*(field[rows] for field in self))


class Joint(NamedTuple):
    """The true input and output of a new object, as T Gaussians. Every field is (T,)."""

    log_weight: Array
    x: Array
    y: Array
    x_variance: Array
    y_variance: Array
    covariance: Array

    @classmethod
    def of(cls, slices: Slices, scatter: Shape, outputs: MeasuredOutputs) -> Self:
        """Each slice with each normal of the scatter, out to where these outputs lie."""
        own = slices.rise**2 + slices.variance + _LEAST_VARIANCE
        ends = np.array([[outputs.value.min()], [outputs.value.max()]])
        furthest = np.abs(ends - slices.height).max(axis=0) / slices.width
        least = (own + outputs.variance.min()) / slices.width**2
        log_share, normals = scatter.mixture(furthest, least, tail=False)
        normals = normals * slices.width**2
        fields = np.broadcast_arrays(
            slices.log_weight + log_share,
            slices.mean,
            slices.height,
            slices.error**2 + slices.dx_dy**2 * normals,
            own + normals,
            slices.error * slices.rise + slices.dx_dy * normals,
        )
        return cls(*map(np.ravel, fields))

    def below(self, outputs: MeasuredOutputs, places: Array) -> Array:
        """For one object, the chance that its true input is below each of some places."""
        weight, residual, total = (own.ravel() for own in self._weights(outputs))
        at = np.flatnonzero(weight > _NEGLIGIBLE / len(weight))
        mean, variance = self._given(at % len(self.x), residual[at], total[at])
        return np.asarray(ndtr((places - mean) / np.sqrt(variance + TINY)) @ weight[at])

    def draw(self, outputs: MeasuredOutputs, count: int, rng: np.random.Generator) -> Array:
        """True inputs (count, n). It is quickest if the outputs are sorted."""
        if (
            outputs.value.size * max(len(self.x), count) <= _AT_ONCE
            or len(outputs.value) == 1
        ):
            return self._draw(outputs, count, rng).T
        middle = len(outputs.value) // 2
        halves = outputs.take(slice(middle)), outputs.take(slice(middle, None))
        return np.hstack([self._near(own).draw(own, count, rng) for own in halves])

    def _near(self, outputs: MeasuredOutputs) -> "Joint":
        """Without the Gaussians that cannot matter for any of these outputs."""
        apart = np.array([[outputs.value.min()], [outputs.value.max()]]) - self.y
        nearest, furthest = np.clip(0.0, *apart), np.abs(apart).max(axis=0)
        narrow, wide = (self.y_variance + end(outputs.variance) for end in (np.min, np.max))
        most = self.log_weight - nearest**2 / (2 * wide) - np.log(narrow) / 2
        least = self.log_weight - furthest**2 / (2 * narrow) - np.log(wide) / 2
        kept = np.flatnonzero(most >= log_sum(least) + np.log(_NEGLIGIBLE / len(most)))
        return Joint(*(field[kept] for field in self))

    def _draw(
        self, outputs: MeasuredOutputs, count: int, rng: np.random.Generator
    ) -> Array:
        weight, residual, total = self._weights(outputs)
        # Object i has the cumulative weights from i to i + 1. Evenly spaced places there
        # are quick to look up, and are shuffled at the end.
        objects, length = np.arange(len(weight))[:, None], weight[0].size
        places = objects + (np.arange(count) + rng.random(objects.shape)) / count
        chosen = np.searchsorted(weight.cumsum(), places)
        chosen = np.clip(chosen, objects * length, (objects + 1) * length - 1)
        own = residual.take(chosen), total.take(chosen)
        mean, variance = self._given(chosen % len(self.x), *own)
        inputs = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        return rng.permuted(inputs, axis=1) if count > 1 else inputs

    def _weights(self, outputs: MeasuredOutputs) -> tuple[Array, Array, Array]:
        """(n, C, T): of the terms, with their residuals and total variances."""
        log_weight, value, variance = (field[..., None] for field in outputs)
        residual, total = value - self.y, variance + self.y_variance
        log_weight = log_weight + self.log_weight - residual**2 / (2 * total)
        log_weight -= log_weight.max(axis=(1, 2), keepdims=True)
        weight = np.exp(log_weight) / np.sqrt(total)
        return weight / weight.sum(axis=(1, 2), keepdims=True), residual, total

    def _given(self, at: Array, residual: Array, total: Array) -> tuple[Array, Array]:
        """The true input's mean and variance within some Gaussians, given the residual."""
        gain = (covariance := self.covariance[at]) / total
        variance = np.maximum(self.x_variance[at] - gain * covariance, 0.0)
        return self.x[at] + gain * residual, variance
