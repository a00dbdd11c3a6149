"""Posterior samples of an object, as a mixture of a few Gaussians.

A posterior is the likelihood times the prior under which it was sampled. So the samples,
weighted by 1 / prior, trace the likelihood of the object's true values. We fit a mixture to
them by expectation-maximisation (EM), which keeps their mean and covariance, and choose
its size by the Bayesian information criterion (BIC).

For speed, EM works on cells that each hold the moments of some neighbouring samples
(Verbeek, Nunnink & Vlassis 2006, Data Min. Knowl. Discov. 13, 291).
"""

from typing import NamedTuple

import numpy as np

from ..arrays import IMPOSSIBLE, TINY, Array

#: Of one object. Each one adds a term to its likelihood.
MAX_GAUSSIANS = 8
_HALVINGS = 7  # which make 128 cells
_STEPS = 60  # of EM
_FOR_GAPS = 256  # samples that are looked at; see `_floors`
_ROUNDING = 1e-10  # of a variance
_AT_ONCE = 500_000  # samples


class SampleMixture(NamedTuple):
    """For N objects on D axes. Each axis has a mean of 0 and a variance of 1."""

    correlation: Array  # (D, D, N), of all the samples
    log_weight: Array  # (C, N)
    means: Array  # (D, C, N)
    covs: Array  # (D, D, C, N)
    #: (N,), by how much twice as many Gaussians would raise a sample's mean log density.
    misfit: Array


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size, along the last axis."""
    return np.asarray(weights.sum(axis=-1) ** 2 / (weights**2).sum(axis=-1))


def fit_mixtures(standard: Array, weights: Array) -> SampleMixture:
    """The samples (D, N, S) are standardised, and each object's weights sum to 1."""
    length = max(1, _AT_ONCE // weights.shape[1])
    rows = (slice(first, first + length) for first in range(0, len(weights), length))
    pieces = [_fit(standard[:, own].swapaxes(0, 1), weights[own]) for own in rows]
    return SampleMixture(*(np.concatenate(a, axis=-1) for a in zip(*pieces, strict=True)))


def _fit(standard: Array, weights: Array) -> SampleMixture:
    """From here on, the objects are the first axis: the samples are (N, D, S)."""
    size, n_axes = standard.shape[:2]
    correlation = (standard * weights[:, None]) @ standard.mT
    variances, axes = np.linalg.eigh(correlation)
    roots = np.sqrt(np.where(variances > 1e-12, variances, 0.0))[:, None]
    whitening = (axes / np.where(roots > 0, roots, np.inf)) @ axes.mT
    cells, count = _cells(whitening @ standard, weights), effective_size(weights)
    floors = whitening * _floors(standard)[:, None] @ whitening

    # Double the number of Gaussians for as long as that is worth its price. Four are always
    # tried, since two may start on the wrong axis.
    price = (1 + n_axes) * (2 + n_axes) / 4 * np.log(count) / count
    best = np.zeros((size, MAX_GAUSSIANS, cells.shape[1]))
    scores, rows, misfit = np.full(size, -np.inf), np.arange(size), np.zeros(size)
    for number in (2**power for power in range(MAX_GAUSSIANS.bit_length() + 1)):
        moments, score = _em(cells[rows], count[rows], floors[rows], number)
        gain = score - number * price[rows] - scores[rows]
        if number > MAX_GAUSSIANS:
            misfit[rows] = np.maximum(gain, 0.0)
            break
        better = rows[gain > 0]
        best[better, :number] = moments[gain > 0]
        scores[better] = (score - number * price[rows])[gain > 0]
        rows = rows if number < 4 else better

    share, means, covs = _gaussians(best, n_axes)
    root = ((axes * roots) @ axes.mT)[:, None]
    means, covs = (root @ means[..., None])[..., 0], root @ covs @ root
    log_weight = np.where(share > 1e-6, np.log(share), IMPOSSIBLE)
    correlation[:, *np.diag_indices(n_axes)] = 1.0
    return SampleMixture(correlation.T, log_weight.T, means.T, covs.T, misfit)


def _floors(samples: Array) -> Array:
    """(N, D): a variance to add to every Gaussian while it is fitted.

    Samples from a grid repeat their values, and a Gaussian could collapse onto one of
    those. So its peak density is kept below one over the typical gap between values.
    """
    gaps = np.diff(np.sort(samples[..., :: 1 + samples.shape[-1] // _FOR_GAPS]))
    gaps = np.ma.median(np.ma.masked_equal(gaps, 0), axis=-1).filled(0)
    return np.asarray(np.minimum(gaps, 1) ** 2 / (2 * np.pi))


def _cells(samples: Array, weights: Array) -> Array:
    """(N, 1 + D + D**2, cells): the weighted sums of 1, x and x x in each cell.

    Each halving cuts every cell at its mean, along the axes in turn. Unlike the median, the
    mean falls in the gap between two peaks.
    """
    (size, n_axes, length), weights = samples.shape, weights.ravel()
    values = samples.swapaxes(0, 1).reshape(n_axes, -1)
    weighted, cell = values * weights, np.arange(size).repeat(length)
    for level in range(_HALVINGS):
        axis = level % n_axes
        means = np.bincount(cell, weighted[axis]) / (np.bincount(cell, weights) + TINY)
        cell = 2 * cell + (values[axis] > means[cell])
    terms = [weights, *weighted, *(a * b for a in weighted for b in values)]
    sums = [np.bincount(cell, term, size << _HALVINGS) for term in terms]
    return np.reshape(sums, (len(terms), size, -1)).swapaxes(0, 1)


def _gaussians(moments: Array, n_axes: int) -> tuple[Array, Array, Array]:
    """Weights (N, C), means (N, C, D) and covariances (N, C, D, D), from their sums."""
    share = moments[..., 0] + TINY
    means, squares = np.split(moments[..., 1:] / share[..., None], [n_axes], axis=-1)
    covs = squares.reshape(*means.shape, n_axes) - means[..., None] * means[..., None, :]
    return share, means, covs + _ROUNDING * np.eye(n_axes)


def _em(cells: Array, count: Array, floors: Array, number: int) -> tuple[Array, Array]:
    """The sums (N, number, terms) within each Gaussian, and a sample's mean log density."""
    moments = (
        cells.reshape(*cells.shape[:2], number, 2**_HALVINGS // number).sum(axis=-1).mT
    )
    averages, n_axes = cells / (cells[:, :1] + TINY), floors.shape[-1]
    for _ in range(_STEPS if number > 1 else 1):
        share, means, covs = _gaussians(moments, n_axes)
        # One with few samples is widened, so that it cannot collapse onto them.
        few = (1 + share * count[:, None]) ** -3.0
        covs += floors[:, None] + few[..., None, None] * np.eye(n_axes)
        # A Gaussian's log density is linear in 1, x and x x, so a cell's mean of it is too.
        precision = np.linalg.inv(covs)
        linear = (precision * means[..., None, :]).sum(axis=-1)
        constant = (
            np.log(share) - (np.linalg.slogdet(covs)[1] + (linear * means).sum(-1)) / 2
        )
        quadratic = -precision.reshape(*share.shape, n_axes**2) / 2
        log_p = np.concatenate([constant[..., None], linear, quadratic], axis=-1) @ averages
        peak = log_p.max(axis=1, keepdims=True)
        chances = np.exp(np.maximum(log_p - peak, -50))  # smaller numbers are slow
        total = chances.sum(axis=1, keepdims=True)
        moments = chances @ (cells / total).mT
    return moments, (cells[:, :1] * (peak + np.log(total))).sum(axis=(1, 2))
