"""A population that is a mixture of Gaussians, and how it updates a measurement."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..data import AnyArray, Scaling
from ..measurement.components import Components

__all__ = ["Mixture", "condition", "whiten"]


class Mixture(NamedTuple):
    """A population of true inputs, as M Gaussians."""

    weights: AnyArray  # (M,)
    means: AnyArray  # (K, M)
    covs: AnyArray  # (K, K, M)

    def moments(self) -> tuple[AnyArray, AnyArray]:
        """Each input's mean and variance. There may be a leading axis of draws."""
        weights = self.weights[..., None, :]
        mean = (weights * self.means).sum(axis=-1)
        own = (self.covs * np.eye(self.means.shape[-2])[..., None]).sum(axis=-2)
        return mean, (weights * (own + (self.means - mean[..., None]) ** 2)).sum(axis=-1)

    def extent(self, sigmas: float = 7.0) -> AnyArray:
        """(2, K), the least and the greatest inputs that are not vanishingly rare."""
        reach = sigmas * np.sqrt(np.einsum("kkm->km", self.covs))
        return np.stack(
            [(self.means - reach).min(axis=1), (self.means + reach).max(axis=1)]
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


def whiten(
    cov: AnyArray, vectors: AnyArray, xp: ModuleType = np
) -> tuple[AnyArray, AnyArray]:
    """Return inv(cholesky(cov)) @ vectors and log det cov, batched over last axes.

    ``cov`` is (K, K, ...) and ``vectors`` is (K, V, ...). Elimination across the
    whole batch is many times faster than a LAPACK call for each small matrix.
    """
    rows, log_det = [], 0.0
    for _ in range(len(cov)):
        root = xp.sqrt(cov[0, 0])
        row, column = vectors[0] / root, cov[1:, 0] / root
        log_det = log_det + 2 * xp.log(root)
        cov = cov[1:, 1:] - column[:, None] * column[None]
        vectors = vectors[1:] - column[:, None] * row[None]
        rows.append(row)
    return xp.stack(rows), log_det


def condition(measured: Components, population: Mixture, xp: ModuleType = np) -> Components:
    """Update each component by each Gaussian of the population.

    The population's index varies slowest in the result. The weights are not
    normalised: they sum to the density of the measured inputs.
    """
    n_inputs, n_gaussians = population.means.shape[:2]
    # The population may have a last axis too, with a copy for each object.
    weights, means, covs = (
        a.reshape(*a.shape[:ndim], 1, -1)
        for a, ndim in zip(population, (1, 2, 3), strict=True)
    )
    shape = (n_gaussians, *measured.log_weight.shape)
    values = xp.broadcast_to(measured.values[:, None], (len(measured.values), *shape))
    noise = xp.broadcast_to(measured.cov[:, :, None], (*measured.cov.shape[:2], *shape))
    exact, noisy = values[: -n_inputs - 1], values[-n_inputs - 1 :]

    distance = noisy[:-1] - means
    white, log_det = whiten(
        noise[:-1, :-1] + covs,
        xp.concatenate([distance[:, None], noise[:-1]], axis=1),
        xp,
    )
    distance, gain = white[:, 0], white[:, 1:]
    log_weight = measured.log_weight + xp.log(weights)
    log_weight = log_weight - (log_det + (distance**2).sum(axis=0)) / 2
    # Written as corrections to the noise, so that an exact value stays exact.
    values = xp.concatenate([exact, noisy - (gain * distance[:, None]).sum(axis=0)])
    cov = noise - sum(row[:, None] * row[None] for row in gain)
    return Components(
        *(a.reshape(*a.shape[:-3], -1, shape[-1]) for a in (log_weight, values, cov))
    )
