"""An object is a few weighted Gaussian components."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..data import AnyArray, Array, Data
from .split_normal import split_normal_mixture

__all__ = [
    "IMPOSSIBLE",
    "Components",
    "Lines",
    "Mixture",
    "Offsets",
    "condition",
    "measured_components",
    "offsets",
    "whiten",
]

#: The log of zero, kept finite so that gradients are too.
IMPOSSIBLE = -1e300


class Components(NamedTuple):
    """What is known of N objects' true values, before the relation is applied.

    The relation is linear in F features. The last K of them are the noisy inputs;
    K is 0 when every input is exact.
    """

    log_weight: AnyArray  # (C, N)
    values: AnyArray  # (F + 1, C, N), the features and then the output
    cov: AnyArray  # (K + 1, K + 1, C, N), of the last K + 1 values

    def normalised(self) -> "Components":
        total = logsumexp(self.log_weight, axis=0)
        return self._replace(log_weight=self.log_weight - total)


class Mixture(NamedTuple):
    """A population of true inputs, as M Gaussians."""

    weights: AnyArray  # (M,)
    means: AnyArray  # (K, M)
    covs: AnyArray  # (K, K, M)


class Lines(NamedTuple):
    """The relation near each component. Every field broadcasts against (C, N)."""

    coefficients: AnyArray  # (F, C, N)
    variance: AnyArray = 0.0  # added by curvature within the component
    log_weight: AnyArray = 0.0  # IMPOSSIBLE where the relation is undefined


class Offsets(NamedTuple):
    """Each component's distance from the relation. Every field is (C, N)."""

    log_weight: AnyArray
    residual: AnyArray
    variance: AnyArray  # of the residual, without the intrinsic scatter


def measured_components(data: Data, features: Array, noisy: bool) -> Components:
    """The measurements alone: one component, or several for asymmetric errors."""
    rows = slice(None) if noisy else slice(-1, None)
    minus, plus = data.minus[rows], data.plus[rows]
    log_weight = np.zeros((1, data.size))
    shift, width = np.zeros_like(plus)[:, None], plus[:, None]
    for row in np.flatnonzero((minus != plus).any(axis=1)):
        log_share, row_shift, row_width = split_normal_mixture(minus[row], plus[row])
        before, parts = len(log_weight), len(log_share)
        log_weight = (log_share[:, None] + log_weight).reshape(-1, data.size)
        shift, width = np.tile(shift, (parts, 1)), np.tile(width, (parts, 1))
        shift[row] = row_shift.repeat(before, axis=0)
        width[row] = row_width.repeat(before, axis=0)

    values = np.vstack([features, data.output])[:, None].repeat(len(log_weight), 1)
    values[-len(shift) :] += shift
    correlation = np.eye(len(width))[..., None]
    if data.correlation is not None:
        correlation = data.correlation[rows, rows]
    cov = correlation[:, :, None] * width[:, None] * width[None]
    return Components(np.maximum(log_weight, IMPOSSIBLE), values, cov)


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


def offsets(components: Components, lines: Lines, xp: ModuleType = np) -> Offsets:
    """Apply the relation to the components."""
    values, cov = components.values, components.cov
    residual = values[-1] - (lines.coefficients * values[:-1]).sum(axis=0)
    variance = cov[-1, -1] + lines.variance
    if n_noisy := len(cov) - 1:
        slopes = lines.coefficients[-n_noisy:]
        lever = (cov[:-1, :-1] * slopes).sum(axis=1) - 2 * cov[:-1, -1]
        variance = xp.maximum(variance + (slopes * lever).sum(axis=0), 0.0)
    return Offsets(components.log_weight + lines.log_weight, residual, variance)
