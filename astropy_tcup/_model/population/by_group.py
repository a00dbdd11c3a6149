"""Each group has a population of true inputs of its own.

Groups often lie at different inputs. One population for all would then leave the spread
within each group uncorrected for noise, and the slope too flat. So a group's population is
a typical one, moved and stretched about its mean::

    shift of a group       ~ Normal(0, between)
    ln factor of its width ~ Normal(0, width_spread)

We estimate these beforehand, as the paper does its one population, by empirical Bayes. A
large group then has its own mean and width, and a small one borrows them from the rest.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ..arrays import TINY, AnyArray, Array, membership
from ..data import Data, Scaling
from ..measurement.inputs import all_components
from ..measurement.moments import merged
from ..trees import per_object
from .fixed import Population
from .gaussians import LEAST_STD, Mixture, condition, floored, unknown_extent

_STEPS = 30  # of expectation-maximisation (EM), which starts from the method of moments
_MAX_STEP = 0.5  # in the log of a width


class GroupPopulations(NamedTuple):
    """For K inputs and G groups. A saved fit keeps only the first two fields."""

    shifts: Array  # (K, G)
    factors: Array  # (K, G)
    between: Any = None  # (K, K), scaled, like all that follows
    width_spread: Any = None  # (K,)
    shift_precision: Any = None  # (G, K, K), from each group's own objects
    width_precision: Any = None  # (K, G), likewise, of the ln factors
    shift_cov: Any = None  # (K, K), the error of an average object's shift

    def scaled(self, scaling: Scaling) -> Self:
        """From the data's units."""
        return self._replace(shifts=self.shifts / scaling.spread[:-1, None])

    def restored(self, scaling: Scaling) -> Self:
        """The inverse of `scaled`."""
        return self._replace(shifts=self.shifts * scaling.spread[:-1, None])

    def of_objects(self, index: Array) -> tuple[Array, Array]:
        """The shifts and factors (K, N) for these groups."""
        return self.shifts[:, index], self.factors[:, index]


@dataclass(frozen=True, kw_only=True)
class PopulationByGroup(Population):
    """It is held fixed. Its ``distribution`` is that of a typical group."""

    shifts: AnyArray = per_object()  # (K, N)
    factors: AnyArray = per_object()

    @property
    def fixed(self) -> Mixture:
        assert isinstance(self.distribution, Mixture)
        return self.distribution.for_all_objects().moved(self.shifts, self.factors)

    def extent(self, data: Data) -> Array:
        return np.asarray(self.fixed.combined().extent())


def fit_group_populations(data: Data, index: Array) -> GroupPopulations:
    """For scaled data. It takes each group's population as one Gaussian.

    The means and the two covariances are updated by EM, and the widths by Fisher scoring.
    Arrays here have the objects or the groups on their first axis.
    """
    sizes, size = np.bincount(index), data.size
    members = membership(index)

    def by_group(array: Array) -> Array:
        return (members @ array.reshape(size, -1)).reshape(-1, *array.shape[1:])

    measured = all_components(data, data.inputs, True, unknown_extent(data))
    inputs, count = data.inputs.T, len(sizes)
    means, whole = by_group(inputs) / sizes[:, None], np.atleast_2d(np.cov(inputs.T))
    own = inputs - means[index]
    within = _floored((own.T @ own + whole) / (size - count + 1))
    between, logs = _floored(whole - within), np.zeros_like(means)

    for _ in range(_STEPS):
        # Each object's score and information for its group's mean, whatever its errors.
        covs = _floored(within * np.exp(logs[:, None] + logs[..., None]))
        population = Mixture(np.ones(1), means[index].T[:, None], covs[index].T[:, :, None])
        true = merged(condition(measured, population))
        inverse = np.linalg.inv(covs)[index]
        score = _times(inverse, true.inputs[:, 0].T - means[index])
        information = inverse - inverse @ true.cov[:-1, :-1, 0].T @ inverse

        precision, prior = by_group(information), np.linalg.inv(between)
        error = np.linalg.inv(precision + prior)
        step = _times(error, by_group(score) - (means - means.mean(axis=0)) @ prior)
        means = means + step
        shifts = means - means.mean(axis=0)
        unexplained = shifts.T @ shifts + error.sum(axis=0) * (count - 1) / count
        between = _floored(unexplained / (count - 1))

        # The same for its covariance, less what fitting the mean has used up.
        score -= _times(information, step[index])
        information -= information @ error[index] @ information
        gradient = score[:, None] * score[..., None] - information
        change = covs[index] @ gradient @ covs[index]
        change *= np.exp(-logs[:, None] - logs[..., None])[index]
        within = _floored(within + change.mean(axis=0))
        product = covs[index] @ information
        width_precision = by_group(
            np.einsum("nkk->nk", product) ** 2
            + np.einsum("nkl,nlk,nkk->nk", product, covs[index], information)
        )
        width_score = by_group(np.einsum("nkl,nlk->nk", covs[index], gradient))
        logs, width_spread = _pooled_widths(
            logs, width_score, np.abs(width_precision) + TINY
        )

    shift_cov = np.average(error * np.exp(-logs[:, None] - logs[..., None]), 0, sizes)
    rest = between, width_spread, precision, width_precision.T, shift_cov
    return GroupPopulations(shifts.T, np.exp(logs).T, *rest)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("nij,nj->ni", matrices, vectors))


def _floored(covs: Array) -> Array:
    """As `floored`, for one matrix, or for many on the first axis."""
    return floored(covs.reshape(-1, *covs.shape[-2:]).T).T.reshape(covs.shape)


def _pooled_widths(logs: Array, score: Array, precision: Array) -> tuple[Array, Array]:
    """Shrink each group's ln width (G, K) towards their mean, which is then zero.

    Their spread is the moment estimate of DerSimonian & Laird 1986.
    """
    estimates = logs + np.clip(score / precision, -_MAX_STEP, _MAX_STEP)
    total = precision.sum(axis=0)
    distance = estimates - (precision * estimates).sum(axis=0) / total
    excess = (precision * distance**2).sum(axis=0) - (len(logs) - 1)
    variance = np.maximum(excess, 0) / (total - (precision**2).sum(axis=0) / total + TINY)
    logs = distance * variance * precision / (1 + variance * precision)
    most = -np.log(LEAST_STD)
    return np.clip(logs - logs.mean(axis=0), -most, most), np.sqrt(variance)
