"""Replace each object's many Gaussian components by a few with the same moments.

One Gaussian can match their mean and covariance. Along one input, n Gaussians of a given
width can match the first 2 n - 1 moments (Lindsay 1989). Their centres and weights are
those of Gaussian quadrature, for the distribution with that width deconvolved from it. For
a normal distribution, this is Gauss-Hermite quadrature.
"""

import numpy as np
from scipy.special import softmax

from ..arrays import IMPOSSIBLE, TINY, Array, log_normal, log_sum
from .components import Components
from .slices import cut


def merged(components: Components) -> Components:
    """One Gaussian for each object, with the same total weight, mean and covariance."""
    log_weight, values, cov = components
    share = softmax(log_weight, axis=0)
    # Measured from the first component, so that an exact value stays exact.
    mean = values[:, :1] + (share * (values - values[:, :1])).sum(axis=1, keepdims=True)
    spread = (values - mean)[-len(cov) :]
    cov = (share * (cov + spread * spread[:, None])).sum(axis=2, keepdims=True)
    return Components(log_sum(log_weight)[None], mean, cov)


def distance_from_normal(components: Components) -> Array:
    """(N,): the share of the probability that `merged` would move, along the worst input.

    This is the total variation distance, summed on a grid.
    """
    whole, step = merged(components), 0.5
    total, variance = (
        np.einsum("iicn->icn", a.cov)[:-1] + TINY for a in (whole, components)
    )
    means, variance = (components.inputs - whole.inputs) / np.sqrt(total), variance / total
    share, distance = softmax(components.log_weight, axis=0), 0.0
    for point in np.arange(-4, 4 + step, step):
        density = (share * np.exp(log_normal(point - means, variance))).sum(axis=1)
        distance += np.abs(density - np.exp(log_normal(point, 1.0))) * step / 2
    return np.max(distance, axis=0)


def matched(components: Components, index: int, count: int, width: float) -> Components:
    """``count`` Gaussians with the same moments along input ``index``.

    Their ``width`` is a share of the object's standard deviation. If its distribution has
    features that are too sharp for that width, only its lower moments are matched.
    """
    whole, row = merged(components), index - len(components.cov)
    total = whole.cov[index, index] + TINY
    mean = (components.values[row] - whole.values[row]) / np.sqrt(total)
    variance = components.cov[index, index] / total - width**2

    # For a Gaussian, moment k + 1 = mean * moment k + k * variance * moment k - 1.
    moments, before, now = [], 0 * mean, softmax(components.log_weight, axis=0)
    for order in range(2 * count):
        moments.append(now.sum(axis=0))
        before, now = now, mean * now + order * variance * before

    centres, weights = _gaussian_quadrature(np.array(moments))
    log_weight = np.where(weights > TINY, np.log(weights + TINY), IMPOSSIBLE)
    return cut(whole, index, log_weight[:, None], centres[:, None], width)


def _gaussian_quadrature(moments: Array) -> tuple[Array, Array]:
    """Nodes and weights (n, N), from moments (2 n, N) of which the first is 1.

    Chebyshev's algorithm gives the recurrence of the orthogonal polynomials, and the nodes
    are the eigenvalues of its tridiagonal matrix (Gautschi 2004, sections 2.1.7 and 3.1).
    """
    count, size = len(moments) // 2, moments.shape[1]
    matrix = np.zeros((size, count, count))
    before, now, valid = np.zeros_like(moments), moments, np.ones(size, bool)
    alpha, beta = moments[1], np.zeros(size)
    matrix[:, 0, 0] = alpha
    for k in range(1, count):
        before, now = now, np.roll(now, -1, axis=0) - alpha * now - beta * before
        # A negative norm means that no distribution has all of these moments.
        valid &= now[k] > 1e-9 * before[k - 1]
        now = np.where(valid, now, 1.0)
        alpha = valid * (now[k + 1] / now[k] - before[k] / before[k - 1])
        beta = valid * now[k] / before[k - 1]
        matrix[:, k, k], matrix[:, k, k - 1] = alpha, np.sqrt(beta)
    nodes, vectors = np.linalg.eigh(matrix)
    return nodes.T, vectors[:, 0].T ** 2
