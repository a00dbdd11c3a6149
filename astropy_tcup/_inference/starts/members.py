"""Find which objects may follow the relation, before a fit with a background.

A clump of outliers can draw every fit of all the objects towards itself. So the relation is
also fitted without each clump of inputs. For each rough fit, expectation-maximisation (EM)
sorts the objects into members and outliers, and the sortings are ranked by their evidence.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._model.arrays import TINY, Array, log_normal, log_sum
from ..._model.background import (
    CENTRE_PRIOR,
    LOG_WIDTH_PRIOR,
    MAX_FRACTION,
    OutlierComponent,
)
from ..._model.data import Scaling
from ..._model.measurement.components import single_gaussians
from ..._model.part import Members, Values
from ..._model.population.deconvolution import deconvolve, improve_population
from ..._model.population.gaussians import Mixture, condition, variance_floor
from ..._model.population.outskirts import far_out
from ..._model.regression import Moments, Prediction, Regression
from ..._model.relation.misfit import UNDEFINED, fit_scatter
from .rough import RoughRelation

_MAX_GAUSSIANS = 4  # each number of them needs its own compilation

# The price of each of the members' Gaussians, in units of the BIC's. An empty background
# would stand in for one that was left out, so it is cheap then. If the background is in
# use, doubtful members must not be able to buy one. docs/calibration.rst has the coverage
# that they give.
_IF_EMPTY, _IF_IN_USE = 0.7, 2
# The sampler has one population for the members, so we must choose one. A clump that is
# wrongly set aside costs only precision, but one that is wrongly kept tilts the relation.
# So a sorting must be 20 times as likely for each further Gaussian that its members need.
_DOUBT = np.log(20)
_MAX_SORTINGS, _HOPELESS = 3, 15  # the second is in log evidence, below the best
_EM_STEPS = 25  # at most, since a sorting only starts the sampler

_NU = 5  # of the members, if their scatter has heavy tails


class _Sorting(NamedTuple):
    rough: RoughRelation
    fit: Array
    rows: Array  # to which the relation was fitted
    chance: Array  # (N,), of being a member
    outliers: OutlierComponent
    log_evidence: float  # roughly


def find_members(
    regression: Regression,
    fit_rows: Callable[[Array], RoughRelation],
    moments: Callable[[Values], Moments],
    size: int | None,
) -> tuple[RoughRelation, list[Members]]:
    """A relation that suits the likeliest members, and the members for each of its fits.

    ``size`` is the number of Gaussians in their population, if the user chose it.
    """
    sorter = _Sorter(regression, fit_rows, moments, size)
    sortings = _contenders(
        [one for rows in sorter.subsets() for one in sorter.sortings(rows)]
    )
    sortings = _contenders([sorter.refit(one) for one in sortings])
    best, fits, members = sortings[0].rough, [], []
    for rough, fit, _, chance, outliers, _ in sortings:
        fits.append(best.variables.locate(rough.variables.to_parameters(fit)))
        members.append(
            Members(chance > 0.5, sorter.population(chance > 0.5, size), outliers)
        )
        size = len(members[0].population.weights)
    return replace(best, fits=fits), members


def _contenders(sortings: list[_Sorting]) -> list[_Sorting]:
    """The best few that differ by at least one object, and by a third of their outliers."""
    kept: list[_Sorting] = []
    for one in sorted(sortings, key=lambda sorting: -sorting.log_evidence):
        allowed = (3 + np.sum(1 - one.chance)) * 0.3
        distinct = all(np.abs(one.chance - other.chance).sum() > allowed for other in kept)
        if distinct and not (kept and one.log_evidence < kept[0].log_evidence - _HOPELESS):
            kept.append(one)
    return kept[:_MAX_SORTINGS]


class _Sorter:
    """Everything here is scaled."""

    def __init__(
        self,
        regression: Regression,
        fit_rows: Callable[[Array], RoughRelation],
        moments: Callable[[Values], Moments],
        size: int | None,
    ) -> None:
        self._data, self._scaling = regression.data, regression.scaling
        self._fit_rows, self._moments = fit_rows, moments
        self._nu = _NU if regression.parts.scatter.heavy_tailed else None
        self._divisible = regression.relation.pointwise
        measured, floor = single_gaussians(self._data), np.diag(variance_floor(self._data))
        self._measured = measured._replace(cov=measured.cov + floor[..., None, None])
        self._inputs = self._measured.inputs[:, 0], self._measured.cov[:-1, :-1, 0]
        self._all = np.ones(self._data.size, bool)
        self._whole_population = self._deconvolve(self._all, size)
        self._whole = fit_rows(self._all)

    def _deconvolve(self, rows: Array, size: int | None) -> Mixture:
        price = _IF_IN_USE if np.sum(~rows) >= 3 else _IF_EMPTY
        return deconvolve(
            self._inputs[0][:, rows],
            self._inputs[1][..., rows],
            size,
            _MAX_GAUSSIANS,
            price,
            weights=self._data.take(rows).weights,
        )

    def population(self, members: Array, size: int | None) -> Mixture:
        """That of the members, or of all the objects if they are too few."""
        rows = members if members.sum() >= max(size or 0, 3) else self._all
        known = rows.all() and size in (None, len(self._whole_population.weights))
        population = self._whole_population if known else self._deconvolve(rows, size)
        return _with_outliers_prior(population, rows.sum(), self._scaling)

    def _enough(self, rows: Array) -> bool:
        """Whether these could be the members, and can be fitted alone."""
        spare = np.sum(rows & (self._data.limit == 0)) - self._whole.variables.size
        return bool(self._divisible and rows.mean() > 1 - MAX_FRACTION and spare > 1)

    def subsets(self) -> list[Array]:
        """All the objects, the bulk of the inputs, and all but each clump of them."""
        clump = condition(self._measured, self._whole_population).log_weight.argmax(axis=0)
        subsets = [self._all]
        for rows in (
            ~far_out(self._data.inputs),
            *(clump != one for one in np.unique(clump)),
        ):
            if self._enough(rows) and not any((rows == seen).all() for seen in subsets):
                subsets.append(rows)
        return subsets

    def sortings(self, rows: Array) -> list[_Sorting]:
        """One for each rough fit of these rows, and one in which all may be members."""
        rough = self._whole if rows.all() else self._fit_rows(rows)
        sortings = [self._sort(rough, fit, rows, None) for fit in rough.fits]
        return (
            [*sortings, self._sort(rough, rough.fits[0], rows, rows)]
            if rows.all()
            else sortings
        )

    def refit(self, sorting: _Sorting) -> _Sorting:
        """With the relation fitted to the members alone."""
        rows = sorting.chance > 0.5
        if (rows == sorting.rows).all() or not self._enough(rows):
            return sorting
        rough = self._whole if rows.all() else self._fit_rows(rows)
        trials = (self._sort(rough, fit, rows, sorting.chance) for fit in rough.fits)
        return max(trials, key=lambda trial: trial.log_evidence)

    def _sort(
        self, rough: RoughRelation, fit: Array, rows: Array, start: Array | None
    ) -> _Sorting:
        """EM of all but the relation, from a start or else from sigma clipping."""
        moments, limit = self._moments(rough.variables.named(fit)), self._data.limit
        residual = np.where(moments.defined, moments.residual, UNDEFINED)
        counted = limit * residual <= 0  # a limit that is met says little of the scatter
        if start is None:
            sigma = 2 * np.percentile(np.abs(residual[rows & (limit == 0)]), 40)
            allowed = 2.5 * np.maximum(sigma, np.sqrt(moments.variance))
            start = rows & (
                np.abs(residual) * counted <= allowed + self._scaling.resolution
            )
        chance, population, log_p = start.astype(float), self._whole_population, -np.inf
        scatter = np.average(residual**2, weights=chance * counted + TINY, keepdims=True)
        for _ in range(_EM_STEPS):
            outliers = self._outliers(1 - chance)
            population = improve_population(population, *self._inputs, chance)
            population = _with_outliers_prior(population, chance.sum(), self._scaling)
            scatter = fit_scatter(
                residual, moments.variance, chance * counted, self._nu, scatter
            )
            variance = moments.variance + scatter + self._scaling.resolution**2
            member = np.log1p(-outliers.fraction) + _log_t(
                residual, variance, limit, self._nu
            )
            member += log_sum(condition(self._measured, population).log_weight)
            own = Prediction.of(self._measured, outliers.ingredients()).residuals
            other = _log_t(own.residual[0], (own.variance + own.width**2)[0], limit, None)
            other += np.log(outliers.fraction) + own.log_weight[0]
            chance = special.expit(member - other)
            before, log_p = log_p, np.logaddexp(member, other).sum()
            if abs(log_p - before) < 0.1:
                break
        log_evidence = log_p - self._occam_factor(population, chance.sum(), outliers)
        return _Sorting(rough, fit, rows, chance, outliers, float(log_evidence))

    def _outliers(self, weights: Array) -> OutlierComponent:
        """Near the peak of its posterior, for objects of these weights."""
        values, count, std = self._measured.values[1:, 0], weights.sum(), self._scaling.std
        noise = np.median(np.einsum("iicn->in", self._measured.cov), axis=1)
        least = 1e-3  # objects, so that an empty background is still defined
        centre = (values @ weights + least * self._scaling.mean) / (count + least)
        squares = (values - centre[:, None]) ** 2 @ weights
        widths = std * _likeliest_widths(count, squares / std**2, noise / std**2)
        return OutlierComponent(
            min(max(count, least) / len(weights), MAX_FRACTION), centre, widths
        )

    def _occam_factor(
        self, population: Mixture, members: float, outliers: OutlierComponent
    ) -> float:
        """Minus its logarithm, for all of the Gaussians. An empty one costs nothing."""

        def cost(counts: Array | float, widths: Array, has_prior: Array | float) -> float:
            centres = np.log1p(counts * (CENTRE_PRIOR / widths) ** 2)
            prior = has_prior * (np.log(widths) / LOG_WIDTH_PRIOR) ** 2
            return float(
                (np.minimum(counts, 1) * centres + np.log1p(counts) + prior).sum() / 2
            )

        std, counts = self._scaling.std, members * population.weights
        widths = np.sqrt(np.einsum("iim->im", population.covs)) / std[:-1, None]
        total = cost(counts, widths, np.minimum(counts, 1) * (counts < counts.max()))
        total += cost(outliers.fraction * self._data.size, outliers.width / std, 1)
        total += _DOUBT * np.minimum(counts, 1).sum()
        return total - 4 * np.log1p(-outliers.fraction)


def _log_t(residual: Array, variance: Array, limit: Array, nu: float | None) -> Array:
    """The log density of Student's t or a normal, or for a limit its log probability."""
    margin = (limit * residual / np.sqrt(variance))[limit != 0]
    if nu is None:
        log_p, below = log_normal(residual, variance), special.log_ndtr(margin)
    else:
        log_p = -(nu + 1) / 2 * np.log1p(residual**2 / variance / nu)
        log_p -= np.log(nu * variance) / 2 + special.betaln(0.5, nu / 2)
        below = np.log(special.stdtr(nu, margin) + TINY)
    log_p[limit != 0] = below
    return log_p


def _likeliest_widths(counts: Array | float, squares: Array, noise: Array | float) -> Array:
    """Under the background's prior, for sums of squares in standardised units."""
    log_widths = np.linspace(-7, 3, 201).reshape(-1, *[1] * squares.ndim)
    total = np.exp(2 * log_widths) + noise
    cost = np.maximum(counts - 1, 0) * np.log(total) + squares / total
    best = (cost + (log_widths / LOG_WIDTH_PRIOR) ** 2).argmin(axis=0)
    return np.asarray(np.exp(log_widths.ravel()[best]))


def _with_outliers_prior(population: Mixture, count: float, scaling: Scaling) -> Mixture:
    """With each minor Gaussian at least as wide as the background would be in its place.

    Otherwise a tight clump would suit the members better for its inputs alone.
    """
    counts, unit = count * population.weights, scaling.std[:-1, None] ** 2
    variances = np.einsum("iim->im", population.covs) / unit
    extra = _likeliest_widths(counts, counts * variances, 0.0) ** 2 - variances
    extra = np.maximum(extra, 0) * unit * (counts < counts.max())
    return population._replace(covs=population.covs + np.eye(len(extra))[..., None] * extra)
