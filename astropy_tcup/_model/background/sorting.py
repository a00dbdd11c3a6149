"""Sort objects roughly into members and background, given a relation."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, stdtr

from ..data import Array, Scaling
from ..measurement.components import Components, log_sum
from ..population.deconvolution import improve
from ..population.gaussians import Mixture, condition
from ..scatter.base import LOG_ROOT_2PI
from .cloud import CENTRE_PRIOR, LOG_WIDTH_PRIOR, MAX_FRACTION, Cloud

__all__ = ["Sorted", "Sorter", "tempered"]

_STEPS = 25
_NU = 5.0  # of the members, if their scatter has heavy tails
_LOG_T_PEAK = np.log(8 / (3 * np.pi * np.sqrt(_NU)))


class Sorted(NamedTuple):
    """One account of which objects belong to the relation."""

    chance: Array  # (N,), of being a member
    cloud: Cloud
    score: float  # roughly, the log of its evidence


def _likeliest_widths(counts: Array | float, squares: Array, noise: Array | float) -> Array:
    """Under the background's prior, for sums of squares in the paper's units."""
    log_widths = np.linspace(-7, 3, 201).reshape(-1, *[1] * squares.ndim)
    total = np.exp(2 * log_widths) + noise
    cost = np.maximum(counts - 1, 0) * np.log(total) + squares / total
    best = (cost + (log_widths / LOG_WIDTH_PRIOR) ** 2).argmin(axis=0)
    return np.asarray(np.exp(log_widths.ravel()[best]))


def tempered(population: Mixture, count: float, scaling: Scaling) -> Mixture:
    """With a Gaussian of few objects as wide as the background would be in its place.

    Otherwise a tight clump would suit the members better for its inputs alone.
    """
    counts, unit = count * population.weights, scaling.std[:-1, None] ** 2
    variances = np.einsum("iim->im", population.covs) / unit
    extra = _likeliest_widths(counts, counts * variances, 0.0) ** 2 - variances
    extra = np.maximum(extra, 0) * unit * (counts < counts.max())
    return population._replace(covs=population.covs + np.eye(len(extra))[..., None] * extra)


class Sorter(NamedTuple):
    """Expectation-maximisation of all but the relation. Everything is scaled."""

    measured: Components  # from `matched_components`, with the blur among the errors
    limit: Array
    scaling: Scaling
    population: Mixture  # of all the objects
    robust: bool

    def sort(self, residual: Array, variance: Array, chance: Array) -> Sorted:
        """From these chances of being a member, for these residuals and their errors."""
        inputs, noise = self.measured.values[:-1, 0], self.measured.cov[:-1, :-1, 0]
        population, level = self.population, -np.inf
        # A limit that is met says little of the scatter.
        counted = (self.limit == 0) | (self.limit * residual < 0)
        scatter = np.average(residual**2, weights=chance * counted + 1e-300) + 1e-20
        for _ in range(_STEPS):
            cloud = self._cloud(1 - chance)
            population = improve(population, inputs, noise, chance)
            population = tempered(population, chance.sum(), self.scaling)
            total = variance + scatter
            member = np.log1p(-cloud.fraction) + self._log_member(residual, total)
            member += log_sum(condition(self.measured, population).log_weight)
            other = cloud.pointwise(self.measured, self.limit)
            chance = expit(member - other)

            share = (_NU + 1) / (_NU + residual**2 / total) if self.robust else 1.0
            weights = chance * counted * (total.min() / total) ** 2 + 1e-300
            excess = np.average(share * residual**2 - variance, weights=weights)
            scatter = max(excess, scatter / 4, 1e-20)
            before, level = level, np.logaddexp(member, other).sum()
            if abs(level - before) < 0.1:
                break
        cost = self._cost(population, chance.sum(), cloud)
        return Sorted(chance, cloud, float(level - cost))

    def _log_member(self, residual: Array, variance: Array) -> Array:
        sigmas, limits = residual / np.sqrt(variance), self.limit != 0
        margin = (sigmas * self.limit)[limits]
        if self.robust:
            level = _LOG_T_PEAK - (_NU + 1) / 2 * np.log1p(sigmas**2 / _NU)
            below = np.log(stdtr(_NU, margin) + 1e-300)
        else:
            level, below = -(sigmas**2) / 2 - LOG_ROOT_2PI, log_ndtr(margin)
        level -= np.log(variance) / 2
        level[limits] = below
        return level

    def _cloud(self, weights: Array) -> Cloud:
        """Near its posterior's peak, for objects of these weights."""
        values, count = self.measured.values[:, 0], weights.sum()
        mean, std = self.scaling.mean, self.scaling.std
        noise = np.median(np.einsum("iicn->in", self.measured.cov), axis=1)
        centre = (values @ weights + 1e-3 * mean) / (count + 1e-3)
        squares = (values - centre[:, None]) ** 2 @ weights
        widths = std * _likeliest_widths(count, squares / std**2, noise / std**2)
        fraction = np.clip(count / len(weights), 1e-3 / len(weights), MAX_FRACTION)
        return Cloud(fraction, centre, widths)

    def _cost(self, population: Mixture, members: float, cloud: Cloud) -> float:
        """The Occam factor of each Gaussian: one that holds no object costs nothing."""
        std, count = self.scaling.std, cloud.fraction * len(self.limit)

        def occam(counts: Array | float, widths: Array) -> float:
            centres = np.log1p(counts * (CENTRE_PRIOR / widths) ** 2)
            return float((np.minimum(counts, 1) * centres + np.log1p(counts)).sum() / 2)

        widths = np.sqrt(np.einsum("iim->im", population.covs)) / std[:-1, None]
        ratio = cloud.width / std
        prior = np.sum((np.log(ratio) / LOG_WIDTH_PRIOR) ** 2) / 2
        counts = members * population.weights
        minor = np.minimum(counts, 1) * (counts < counts.max())
        prior += np.sum(minor * (np.log(widths) / LOG_WIDTH_PRIOR) ** 2) / 2
        prior -= 4 * np.log1p(-cloud.fraction)
        return occam(counts, widths) + occam(count, ratio) + prior
