"""Give a weighted fit the errors that its weights imply.

A weighted likelihood peaks in the right place, but its width does not know that a few
objects stand for many. The variance of its peak is the sandwich estimate (Binder 1983, Int.
Stat. Rev. 51, 279), so we stretch the draws about their mean to match (Williams & Savitsky
2021, Int. Stat. Rev. 89, 72). That is done in the sampler's coordinates, which keep bounds.

In coordinates in which the draws have unit covariance, the new covariance is::

    (1 - H)  +  mean(w) H  +  sum over objects of  (1 - mean(w) / w) d d

H is the curvature of the weighted log likelihood, and d is how far the fit would move
without one object. So the terms are the prior's share, the error that as many unweighted
objects would leave, and the excess from unequal weights. Equal weights change nothing.

If a few heavy objects happen to lie near the fit, that sum is too small. So in each
direction we take the larger of it and of its expected value, which is the sum over objects
of (w - mean(w)) times each one's share of H (Angrist & Pischke 2009, section 8.1).
"""

from typing import Any

import numpy as np

from .._model.arrays import TINY, Array
from .density import BaseDensity
from .objects.evaluation import pointwise

_MAX_LEVERAGE = 0.5  # beyond which a linear estimate of d means little
_MAX_FALL = 5.0  # in one object's log likelihood, when that of them all falls by about 1


def widened(setup: Any, density: BaseDensity, positions: Array) -> Array:
    """The positions (chains, draws, D), stretched."""
    flat, weights = np.concatenate(positions), setup.regression.data.weights
    mean, size = flat.mean(axis=0), flat.shape[1]
    root = _power(np.atleast_2d(np.cov(flat.T)), 1 / 2)

    # Finite differences of one sigma, along each coordinate and each sum of two.
    first, second = np.triu_indices(size, 1)
    steps = np.vstack([np.eye(size), np.eye(size)[first] + np.eye(size)[second]])
    values = density.values_at(setup, mean + np.vstack([0 * mean, steps, -steps]) @ root)
    draws = [
        dict(zip(values, own, strict=True)) for own in zip(*values.values(), strict=True)
    ]
    bends, excess = np.zeros((2, len(steps))), np.zeros((size, size))
    for chunk in setup.observed[0].guarded().chunks():
        terms = pointwise(chunk, draws, with_inputs=True)
        # A step may take a curve to where it is undefined.
        up, down = np.split(np.maximum(terms[1:] - terms[0], -_MAX_FALL), 2)
        leverage = np.clip(-(up + down)[:size].sum(axis=0), 0, _MAX_LEVERAGE)
        moves = (up - down)[:size] / 2 / (1 - leverage)
        excess += moves * (1 - weights.mean() / (chunk.data.weights + TINY)) @ moves.T
        bends -= [(up + down).sum(1), (up + down) @ (chunk.data.weights - weights.mean())]

    curvature, expected = both = np.eye(size) * bends[:, :size, None]
    mixed = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
    both[:, first, second] = both[:, second, first] = mixed
    curvature = _power(curvature, 1, 0.0, 1.0)  # the prior's is not negative either
    excess += _power(expected - excess, 1)
    cov = np.eye(size) - (1 - weights.mean()) * curvature + excess
    # The excess is noisy, and must not shrink the errors far below the unweighted ones.
    stretch = np.linalg.pinv(root) @ _power(cov, 1 / 2, weights.mean() / 2) @ root
    return np.asarray(mean + (positions - mean) @ stretch)


def _power(matrix: Array, power: float, low: float = 0.0, high: float = np.inf) -> Array:
    """Of a symmetric matrix, with its eigenvalues held within these limits."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.clip(eigenvalues, low, high) ** power @ axes.T)
