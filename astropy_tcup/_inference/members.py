"""Find which objects may belong to the relation, before a fit with a background.

A clump of interlopers can draw every fit of all the objects towards itself. So the
relation is also fitted without each clump of inputs, and the accounts are compared.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model.background.cloud import MAX_FRACTION, blur_of
from .._model.background.sorting import Sorted, Sorter, tempered
from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.measurement.components import matched_components
from .._model.part import Split
from .._model.population.deconvolution import deconvolve
from .._model.population.fixed import Population
from .._model.population.gaussians import Mixture, condition
from .._model.population.outskirts import far_out
from .._model.relation import Curve
from .._model.relation.variables import Variables

__all__ = ["find_members"]

_MAX_GAUSSIANS = 4
# The price of each, in units of BIC's. An empty background would stand in for one that was
# left out. A busy one cannot, and doubtful members must not buy one that vouches for them.
_IF_EMPTY, _IF_BUSY = 0.7, 2.0
_MAX_ACCOUNTS = 3
_HOPELESS = 15.0  # below the best score


class _Account(NamedTuple):
    variables: Variables
    start: Array
    rows: Array  # that the relation was fitted to
    found: Sorted

    @property
    def members(self) -> Array:
        return self.found.chance > 0.5


def find_members(
    likelihood: Likelihood, fit_rows: Callable[[Array], Variables]
) -> tuple[Variables, list[Split]]:
    """Variables that suit the likeliest members, and a split for each of their starts."""
    assert likelihood.background is not None
    search = _Search(likelihood, fit_rows, likelihood.background.n_components)
    accounts = [a for rows in search.subsets() for a in search.accounts(rows)]
    accounts = _contenders([search.refit(a) for a in _contenders(accounts)])

    variables = accounts[0].variables
    best = search.population(accounts[0].members, search.size)
    starts, splits = [], []
    for account in accounts:
        members, cloud = account.members, account.found.cloud
        own = best if account is accounts[0] else search.population(members, len(best[0]))
        starts.append(variables.locate(account.variables.to_parameters(account.start)))
        splits.append(Split(members, cloud, own, search.blur))
    return replace(variables, starts=starts), splits


def _contenders(accounts: list[_Account]) -> list[_Account]:
    """The best few that differ in their members."""
    ranked = sorted(accounts, key=lambda account: -account.found.score)
    kept: list[_Account] = []
    for account in ranked:
        chance = account.found.chance
        allowed = 0.9 + 0.3 * np.sum(1 - chance)
        distinct = all(np.abs(chance - k.found.chance).sum() > allowed for k in kept)
        if distinct and not account.found.score < ranked[0].found.score - _HOPELESS:
            kept.append(account)
    return kept[:_MAX_ACCOUNTS]


class _Search:
    def __init__(
        self,
        likelihood: Likelihood,
        fit_rows: Callable[[Array], Variables],
        size: int | None,
    ) -> None:
        data, relation = likelihood.data, likelihood.relation
        self.size, self.blur, self._fit_rows = size, blur_of(data), fit_rows
        noisy = likelihood.population.noisy
        self._plain = replace(likelihood, population=Population(noisy=noisy))
        self._divisible = not isinstance(relation, Curve) or relation.function.pointwise
        measured = matched_components(data)
        self._measured = measured._replace(
            cov=measured.cov + np.diag(self.blur)[..., None, None]
        )
        self._all = np.ones(data.size, bool)
        self._population = self._deconvolve(self._all, size)
        self._sorter = Sorter(
            self._measured,
            data.limit,
            likelihood.scaling,
            self._population,
            likelihood.scatter.heavy_tailed,
        )
        self._whole = fit_rows(self._all)

    def _deconvolve(self, rows: Array, size: int | None) -> Mixture:
        _, values, cov = self._measured
        inputs, noise = values[:-1, 0][..., rows], cov[:-1, :-1, 0][..., rows]
        price = _IF_BUSY if np.sum(~rows) >= 3 else _IF_EMPTY
        return deconvolve(inputs, noise, size, _MAX_GAUSSIANS, price)

    def population(self, members: Array, size: int | None) -> Mixture:
        """That of the members, or of all the objects if they are too few."""
        rows = members if members.sum() >= max(size or 0, 3) else self._all
        known = rows.all() and size in (None, len(self._population.weights))
        population = self._population if known else self._deconvolve(rows, size)
        return tempered(population, rows.sum(), self._plain.scaling)

    def _enough(self, rows: Array) -> bool:
        """Whether these could be the members, and can be fitted alone."""
        detections = np.sum(rows & (self._plain.data.limit == 0))
        most = rows.mean() > 1 - MAX_FRACTION
        return bool(self._divisible and most and detections > self._whole.size + 1)

    def subsets(self) -> list[Array]:
        """All the objects, the bulk of the inputs, and all but each clump."""
        clump = condition(self._measured, self._population).log_weight.argmax(axis=0)
        others = (clump != index for index in np.unique(clump))
        subsets = [self._all]
        for rows in (~far_out(self._plain.data.inputs), *others):
            if self._enough(rows) and not any((rows == seen).all() for seen in subsets):
                subsets.append(rows)
        return subsets

    def _misses(self, variables: Variables, start: Array) -> tuple[Array, Array]:
        log_weight, residual, variance = self._plain.misses(variables.named(start))
        return np.where(log_weight > -1e290, residual, 1e30), variance

    def accounts(self, rows: Array) -> list[_Account]:
        """One for each rough fit of these rows. All of them may be members, too."""
        variables = self._whole if rows.all() else self._fit_rows(rows)
        accounts, limit = [], self._plain.data.limit
        for start in variables.starts[: None if rows.all() else 2]:
            residual, variance = self._misses(variables, start)
            unmet = np.abs(residual) * (limit * residual <= 0)
            typical = np.quantile(unmet[rows & (limit == 0)], 0.4) / 0.524
            chances = [
                rows & (unmet < 2.5 * np.maximum(typical, np.sqrt(variance)) + 1e-10)
            ]
            if rows.all() and start is variables.starts[0] and not chances[0].all():
                chances.append(rows)
            for chance in chances:
                found = self._sorter.sort(residual, variance, chance.astype(float))
                accounts.append(_Account(variables, start, rows, found))
        return accounts

    def refit(self, account: _Account) -> _Account:
        """With the relation fitted to its members alone."""
        rows = account.members
        if (rows == account.rows).all() or not self._enough(rows):
            return account
        variables = self._whole if rows.all() else self._fit_rows(rows)
        starts = variables.starts
        trials = [
            (
                start,
                self._sorter.sort(*self._misses(variables, start), account.found.chance),
            )
            for start in starts[:: max(1, len(starts) - 1)]
        ]
        start, found = max(trials, key=lambda trial: trial[1].score)
        return _Account(variables, start, rows, found)
