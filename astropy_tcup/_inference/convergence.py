"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021)."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from .._model.arrays import Array
from .sampler import Convergence

_AT_ONCE = 32  # quantities, which keeps the memory small if there are many groups


def diagnose_chains(draws: Array, walkers: int = 1) -> Convergence:
    """Diagnose draws of shape (chains, draws, quantities).

    With ``walkers`` above 1, each chain is an independent ensemble, stored step by
    step. R-hat then compares whole ensembles, and never walkers of one ensemble.
    """
    if draws.shape[-1] > _AT_ONCE:
        blocks = np.array_split(draws, -(-draws.shape[-1] // _AT_ONCE), axis=-1)
        each = (diagnose_chains(block, walkers) for block in blocks)
        rhat, bulk, tail = np.hstack([own[:3] for own in each])
        return Convergence(rhat, bulk, tail)
    low, middle, high = np.percentile(draws, [5, 50, 95], axis=(0, 1))
    scores = _normal_scores(draws)
    folded = _normal_scores(np.abs(draws - middle))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.maximum(*(gelman_rubin(_split(a)) for a in (scores, folded)))
        bulk, *tails = (
            _ess(a.astype(float), walkers) for a in (scores, draws <= low, draws <= high)
        )
    return Convergence(np.where(np.isnan(rhat), np.inf, rhat), bulk, np.minimum(*tails))


def _normal_scores(draws: Array) -> Array:
    flat = draws.reshape(-1, draws.shape[-1])
    scores = np.empty_like(flat)
    for index, column in enumerate(flat.T):
        _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        ranks = np.cumsum(counts) - (counts - 1) / 2
        scores[:, index] = ndtri((ranks - 3 / 8) / (len(column) + 1 / 4))[inverse]
    return scores.reshape(draws.shape)


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _ess(draws: Array, walkers: int) -> Array:
    def of_chains(chains: Array) -> Array:
        size = chains.shape[0] * chains.shape[1]
        # Antithetic chains can give a time near or below zero; Stan caps it so too.
        time = np.maximum(size / effective_sample_size(chains), 1 / np.log10(size))
        return np.nan_to_num(size / time, nan=1.0)

    if walkers == 1:
        return of_chains(_split(draws))
    chains, steps = len(draws), draws.shape[1] // walkers
    if steps < 4:
        return np.ones(draws.shape[-1])
    grid = draws[:, : steps * walkers].reshape(chains, steps, walkers, -1)
    # The ensemble's mean includes the correlations between walkers (Goodman & Weare
    # 2010); the walkers' own series reveal one that is stuck.
    means = grid.mean(axis=2)
    pooled = of_chains(means) * draws.var(axis=(0, 1)) / means.var(axis=(0, 1))
    single = of_chains(grid.swapaxes(1, 2).reshape(chains * walkers, steps, -1))
    return np.fmin(pooled, single)
