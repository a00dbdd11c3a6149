"""A population that is a mixture of Gaussians, and how it updates a measurement.

For a measured input m with error covariance E, and a Gaussian of mean mu and covariance V,
the true input is normal with::

    mean       = m - E (E + V)^-1 (m - mu)
    covariance = E - E (E + V)^-1 E

and the Gaussian's weight is multiplied by Normal(m | mu, E + V).
"""

from typing import NamedTuple

import numpy as np

from ..arrays import LOG_ROOT_2PI, AnyArray, Array, namespace
from ..data import Data, Scaling
from ..measurement.components import Components

#: Of a Gaussian, in units of the inputs' spread. Without a floor, one could collapse onto a
#: single exact point and have an infinite likelihood.
LEAST_STD = 0.01


class Mixture(NamedTuple):
    """A population of K true inputs, as M Gaussians."""

    weights: AnyArray  # (M,)
    means: AnyArray  # (K, M)
    covs: AnyArray  # (K, K, M)

    def for_all_objects(self) -> "Mixture":
        """With the last axis that an ingredient of the likelihood has."""
        return Mixture(*(field[..., None] for field in self))

    def moved(self, shift: AnyArray, factor: AnyArray) -> "Mixture":
        """Stretched about its mean and shifted, by these (K, N) for each object."""
        (weights, means, covs), shift, factor = self, shift[:, None], factor[:, None]
        mean = (weights * means).sum(axis=1, keepdims=True)
        means = mean + shift + factor * (means - mean)
        return Mixture(weights, means, factor * factor[:, None] * covs)

    def combined(self) -> "Mixture":
        """The populations of all the objects, as one with no axis for them."""
        size = self.means.shape[-1]
        whole = (np.broadcast_to(a, (*a.shape[:-1], size)) for a in self)
        weights, means, covs = (a.reshape(*a.shape[:-2], -1) for a in whole)
        return Mixture(weights / size, means, covs)

    def moments(self) -> tuple[AnyArray, AnyArray]:
        """Each input's mean and variance. There may be a leading axis of draws."""
        weights = self.weights[..., None, :]
        mean = (weights * self.means).sum(axis=-1)
        own = (self.covs * np.eye(self.means.shape[-2])[..., None]).sum(axis=-2)
        return mean, (weights * (own + (self.means - mean[..., None]) ** 2)).sum(axis=-1)

    def extent(self) -> AnyArray:
        """(2, K), the least and the greatest inputs within 7 sigma of any Gaussian."""
        margin = 7 * np.sqrt(np.einsum("kkm->km", self.covs))
        return np.stack(
            [(self.means - margin).min(axis=1), (self.means + margin).max(axis=1)]
        )

    def scaled(self, scaling: Scaling) -> "Mixture":
        """From the data's units. There may be a leading axis of draws."""
        centre, spread = scaling.centre[:-1, None], scaling.spread[:-1, None]
        covs = self.covs / spread / spread[:, None]
        return Mixture(self.weights, (self.means - centre) / spread, covs)

    def restored(self, scaling: Scaling) -> "Mixture":
        """The inverse of `scaled`."""
        centre, spread = scaling.centre[:-1, None], scaling.spread[:-1, None]
        covs = self.covs * spread * spread[:, None]
        return Mixture(self.weights, self.means * spread + centre, covs)


def unknown_extent(data: Data) -> Array:
    """As `Mixture.extent`, for a population that is not yet known."""
    margin = 20 * np.maximum(data.inputs.std(axis=1), 1.0)
    return np.stack([data.inputs.min(axis=1) - margin, data.inputs.max(axis=1) + margin])


def floored(covs: Array) -> Array:
    """Covariances (K, K, M) that are at least `LEAST_STD` wide in every direction."""
    if len(covs) == 1:
        return np.maximum(covs, LEAST_STD**2)
    variances, axes = np.linalg.eigh(covs.T)
    floor = np.maximum(LEAST_STD**2, 1e-12 * variances[:, -1:])
    return np.einsum("mik,mk,mjk->ijm", axes, np.maximum(variances, floor), axes)


def variance_floor(data: Data) -> Array:
    """For each scaled axis, a variance to add to every Gaussian that is sampled.

    Rounded data repeat their values, and a Gaussian could collapse onto one of those. So
    its peak density is kept below one over the typical gap between distinct values.
    """
    widths = []
    for values in data.values:
        distinct, index = np.unique(values, return_inverse=True)
        gaps = np.pad(np.diff(distinct), 1, constant_values=np.inf)
        gap = np.median(np.minimum(gaps[:-1], gaps[1:])[index])
        widths.append(np.clip(gap / np.sqrt(2 * np.pi), LEAST_STD, 1.0))
    return np.maximum(np.square(widths) - data.errors.min(axis=1) ** 2, 0.0)


def whiten(cov: AnyArray, vectors: AnyArray) -> tuple[AnyArray, AnyArray]:
    """inv(cholesky(cov)) @ vectors, and log det cov, for many small matrices at once.

    ``cov`` is (K, K, ...) and ``vectors`` is (K, V, ...). Elimination across the whole
    batch is many times faster than a LAPACK call for each matrix.
    """
    xp, rows, log_det = namespace(cov, vectors), [], 0.0
    for _ in range(len(cov)):
        root = xp.sqrt(cov[0, 0])
        row, column = vectors[0] / root, cov[1:, 0] / root
        log_det = log_det + 2 * xp.log(root)
        cov = cov[1:, 1:] - column[:, None] * column[None]
        vectors = vectors[1:] - column[:, None] * row[None]
        rows.append(row)
    return xp.stack(rows), log_det


def condition(measured: Components, population: Mixture) -> Components:
    """Update each component by each Gaussian, with the Gaussians varying slowest.

    The weights then sum to the density of the measured inputs. The population may have a
    last axis that runs over the objects.
    """
    xp = namespace(*measured, *population)
    n_inputs, n_gaussians = population.means.shape[:2]
    weights, means, covs = (
        a.reshape(*a.shape[:ndim], 1, -1)
        for a, ndim in zip(population, (1, 2, 3), strict=True)
    )
    shape = (n_gaussians, *measured.log_weight.shape)
    values = xp.broadcast_to(measured.values[:, None], (len(measured.values), *shape))
    noise = xp.broadcast_to(measured.cov[:, :, None], (*measured.cov.shape[:2], *shape))
    exact, noisy = values[: -n_inputs - 1], values[-n_inputs - 1 :]

    vectors = xp.concatenate([(noisy[:-1] - means)[:, None], noise[:-1]], axis=1)
    white, log_det = whiten(noise[:-1, :-1] + covs, vectors)
    distance, gain = white[:, 0], white[:, 1:]
    log_weight = measured.log_weight + xp.log(weights) - n_inputs * LOG_ROOT_2PI
    log_weight = log_weight - (log_det + (distance**2).sum(axis=0)) / 2
    # An error in the output that is correlated with the inputs' is updated along with them.
    values = xp.concatenate([exact, noisy - (gain * distance[:, None]).sum(axis=0)])
    cov = noise - sum(row[:, None] * row[None] for row in gain)
    return Components(
        *(a.reshape(*a.shape[:-3], -1, shape[-1]) for a in (log_weight, values, cov))
    )
