"""A quick maximum-likelihood fit in NumPy, on whose residuals the candidates are tested.

It starts at the rough fit, and takes the relation as linear in its parameters there. Each
residual is Student's t, with the variance of its errors plus that of the scatter. Limits
and cuts are allowed for, and so are the groups' own offsets and parameters. All values
are in the paper's scaled units.

The tests use *scores*: the derivatives of each object's log likelihood, by the relation's
value and by the log of the scatter. If the model is right, these have a mean of zero for
every object, so they should not be correlated with anything (Rao 1948).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from .._model.arrays import TINY, Array
from .._model.data import Data
from .._model.part import Values
from .._model.scatter.student import TYPICAL_NU, WIDE_NU_SCALE

#: For a finite difference.
NUDGE = 1e-3
_STEPS, _SETTLED = 30, 0.02  # the second is a gain in the log likelihood
_NU_RANGE = 1, 100


class GroupTerms(NamedTuple):
    """The J random effects of each of G groups."""

    codes: Array  # (N,), the index of each object's group
    members: Any  # (G, N); see `membership`
    design: Array  # (N, J), the change in the relation for each effect
    variances: Array  # (J,), of the effects

    def sums(self, first: Array, second: Array) -> Array:
        """(G, A, B): each group's sum of the products of columns (N, A) and (N, B)."""
        products = (first[..., None] * second[:, None]).reshape(len(first), -1)
        shape = -1, first.shape[1], second.shape[1]
        return np.asarray(self.members @ products).reshape(shape)


class Solution(NamedTuple):
    """Of one weighted least-squares problem."""

    change: Array  # (P,), in the relation's variables
    information: Array  # (P, P), the inverse of their covariance
    values: Array  # (N,), of the relation with each group's effects
    leverage: Array  # (N,), the share of each residual's variance that the fit has absorbed
    groups: GroupTerms | None  # with better variances


@dataclass(frozen=True)
class PilotFit:
    """Each array of one dimension has a value for every object."""

    data: Data
    inputs: Array  # (K, N), the true ones that are expected
    base: Array  # the rough fit, about which the relation is linear
    design: Array  # (N, P), its change for each of its variables
    parameters: Callable[[Array], Values]  # for a change in those variables
    groups: GroupTerms | None
    known: Array  # the variance that the errors give each residual
    counts: Array  # how much each object counts
    least: float  # the least variance that the scatter may have
    fitted: Array
    scatter: Array  # its variance
    scatter_design: Array  # (N, Q), of the log of that
    nu: float = TYPICAL_NU

    @cached_property
    def variance(self) -> Array:
        return np.asarray(self.known + self.scatter)

    @cached_property
    def sigmas(self) -> Array:
        """Each residual, over its width."""
        return np.asarray((self.data.output - self.fitted) / np.sqrt(self.variance))

    @cached_property
    def log_likelihoods(self) -> Array:
        data, nu = self.data, self.nu
        log_p = -(nu + 1) / 2 * np.log1p(self.sigmas**2 / nu)
        log_p -= np.log(nu * self.variance) / 2 + special.betaln(0.5, nu / 2)
        if (rows := data.limit != 0).any():
            log_p[rows] = np.log(special.stdtr(nu, (data.limit * self.sigmas)[rows]) + TINY)
        if data.selected and (cuts := data.cuts):
            width = np.sqrt(self.variance + cuts.width**2)
            low, high = (np.stack([cuts.above[-1], cuts.below[-1]]) - self.fitted) / width
            low, high = np.where(low > -high, [-high, -low], [low, high])  # to keep digits
            log_p -= np.log(special.stdtr(nu, high) - special.stdtr(nu, low) + TINY)
        return np.asarray(log_p)

    @property
    def log_posterior(self) -> float:
        """With the wide prior on nu."""
        log_prior = -((WIDE_NU_SCALE * self.nu) ** -2) / 2
        return float(self.counts @ self.log_likelihoods + log_prior)

    @property
    def log_evidence(self) -> float:
        """With the relation integrated out, by Laplace's method, under a flat prior."""
        sizes = np.linalg.eigvalsh(self.solution.information)
        return float(self.log_posterior - np.log(np.maximum(sizes, 1e-9)).sum() / 2)

    def _score(self, **nudged: Any) -> Array:
        change = replace(self, **nudged).log_likelihoods - self.log_likelihoods
        return np.asarray(change / NUDGE)

    @cached_property
    def scores(self) -> Array:
        """By the relation's value, in sigmas. For normal scatter, they are the `sigmas`."""
        return self._score(fitted=self.fitted + NUDGE * np.sqrt(self.variance))

    @cached_property
    def variance_scores(self) -> Array:
        """By the log of the whole variance, with what the fit has absorbed put back."""
        scores = self._score(known=self.known + NUDGE * self.variance)
        return np.asarray(scores + self.solution.leverage / 2)

    @cached_property
    def solution(self) -> Solution:
        """The next step of iteratively reweighted least squares."""
        return self.solved(self.design)

    def solved(self, design: Array) -> Solution:
        """The same for any design (N, P). These are Henderson's mixed-model equations."""
        tails = (self.nu + 1) / (self.nu + self.sigmas**2)
        step = self.scores * np.sqrt(self.variance) / tails
        weights = (self.counts * tails / self.variance)[:, None]
        columns = np.column_stack([design, self.fitted - self.base + step])
        rest, leverage, groups = columns, 0.0, self.groups
        if groups is not None:  # take off what each group's own effects can fit
            own = weights * groups.design
            prior = np.diag(1 / groups.variances)
            cov = np.linalg.inv(groups.sums(own, groups.design) + prior)
            effects = cov @ groups.sums(own, columns)
            rest = columns - np.einsum("nj,njp->np", groups.design, effects[groups.codes])
            leverage = np.einsum("nj,njk,nk->n", own, cov[groups.codes], groups.design)
        products = (weights * design).T @ rest
        inverse = np.linalg.pinv(products[:, :-1], rtol=1e-12)
        change = inverse @ products[:, -1]
        leverage += (weights * rest[:, :-1] @ inverse * rest[:, :-1]).sum(axis=1)
        if groups is not None:
            squares = (effects @ np.append(-change, 1)) ** 2 + np.einsum("gjj->gj", cov)
            groups = groups._replace(variances=squares.mean(axis=0))
        values = self.base + columns[:, -1] - rest @ np.append(-change, 1)
        return Solution(change, products[:, :-1], values, np.asarray(leverage), groups)

    def improved(self) -> Self:
        """One step for the relation, and one for the scatter and nu.

        The second takes the products of the scores as the curvature (Berndt et al. 1974).
        """
        by_scatter = self.variance_scores * self.share
        by_nu = self._score(nu=self.nu * np.exp(NUDGE))
        scores = np.column_stack([by_scatter[:, None] * self.scatter_design, by_nu])
        prior = np.eye(scores.shape[1])[-1] * (WIDE_NU_SCALE * self.nu) ** -2
        information = (self.counts * scores.T) @ scores + np.diag(2 * prior + 1e-9)
        step = np.linalg.solve(information, self.counts @ scores + prior)
        nu = np.clip(self.nu * np.exp(np.clip(step[-1], -1, 1)), *_NU_RANGE)
        if nu in _NU_RANGE:  # it can go no further, so the scatter must step alone
            step[:-1] = np.linalg.solve(information[:-1, :-1], self.counts @ scores[:, :-1])
        growth = self.scatter_design @ step[:-1]
        growth /= max(1, np.sqrt(np.mean(growth**2)))
        scatter = np.maximum(self.scatter * np.exp(np.clip(growth, -5, 5)), self.least)
        *_, fitted, _, groups = self.solution
        return replace(self, fitted=fitted, groups=groups, scatter=scatter, nu=nu)

    @property
    def share(self) -> Array:
        """Of each residual's variance that is intrinsic scatter."""
        return np.asarray(self.scatter / self.variance)

    @property
    def has_scatter(self) -> bool:
        """Whether the variance of the scatter is more than about one sigma above zero."""
        return bool(self.counts @ self.share**2 > 2)

    def refined(self, **changes: Any) -> Self:
        """At its best, once these fields have been changed."""
        pilot = replace(self, **changes)
        for _ in range(_STEPS):
            before, pilot = pilot, pilot.improved()
            if abs(pilot.log_posterior - before.log_posterior) < _SETTLED:
                break
        return pilot
