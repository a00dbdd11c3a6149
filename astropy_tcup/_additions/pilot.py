"""A quick maximum-likelihood fit in NumPy, on whose residuals the candidates are tested.

It starts at the rough fit, and takes the relation as linear in its parameters there. Each
residual is Student's t, with the variance of its errors plus that of the scatter. Limits and
cuts are allowed for, and so are the groups' own offsets and parameters. All is scaled.

The tests use *scores*: the derivatives of each object's log likelihood, by the relation's
value and by the log of the scatter. If the model is right, these have a mean of zero for
every object, so they should not be correlated with anything (Rao 1948).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from .._inference.setup import Setup
from .._model.arrays import TINY, Array, membership
from .._model.data import Data
from .._model.error_function import ErrorFunction
from .._model.measurement.flux import as_normal
from .._model.part import Values
from .._model.regression import Moments, Regression
from .._model.relation import Curve
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.scatter.student import TYPICAL_NU, WIDE_NU_SCALE
from .._model.shared.groups import Grouped
from .._model.shared.population import FACTORS, SHIFTS, SampledGroupPopulations

_STEPS, _SETTLED = 30, 0.02  # the second is a gain in the log likelihood
_NUDGE = 1e-3  # for a finite difference
_NU_RANGE = 1, 100
_CLEAR_FLUX = 5  # the signal-to-noise from which a flux's error is near normal in the log


class GroupTerms(NamedTuple):
    """The J random effects of each of G groups."""

    index: Array  # (N,), of each object's group
    members: Any  # (G, N); see `membership`
    design: Array  # (N, J), the change in the relation for each effect
    variances: Array  # (J,), of the effects

    def sums(self, first: Array, second: Array) -> Array:
        """(G, A, B): each group's sum of the products of columns (N, A) and (N, B)."""
        products = (first[..., None] * second[:, None]).reshape(len(first), -1)
        return np.asarray(self.members @ products).reshape(
            -1, first.shape[1], second.shape[1]
        )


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
    groups: GroupTerms | None
    known: Array  # the variance that the errors give each residual
    counts: Array  # how much each object counts
    least: float  # the least variance that the scatter may have
    fitted: Array
    scatter: Array  # its variance
    scatter_design: Array  # (N, Q), of the log of that
    nu: float = TYPICAL_NU

    @classmethod
    def of(cls, setup: Setup) -> Self:
        """The errors on the inputs flatten a rough fit, so we then start again from ours."""
        variables = setup.fits[0].variables
        pilot = cls._about(setup, variables).refined()
        if setup.regression.noisy.size and not setup.curved:
            pilot = cls._about(setup, variables + pilot.solution.change).refined()
        return pilot

    @classmethod
    def _about(cls, setup: Setup, variables: Array) -> Self:
        regression, rough, data = (
            setup.regression.guarded(),
            setup.fits[0],
            setup.regression.data,
        )
        moments, plain = (
            _moments(regression, setup.relation.variables.named(variables)),
            as_normal(data),
        )
        base, known = plain.output - moments.residual, moments.variance
        groups, shifts, bends = _group_terms(setup, variables)
        counts = moments.defined * (1.0 if data.weights is None else data.weights)
        if rough.members is not None:
            counts = counts * rough.members.rows
        if (
            scale := data.log_scales[-1]
        ).any():  # a flux's error, where it is expected to be
            growth = np.exp(np.clip(scale * (data.output - base - shifts), -30, 30))
            error = data.plus[-1] * growth
            known = np.maximum(known + (scale != 0) * (error**2 - plain.plus[-1] ** 2), 0)
            counts = counts * (np.abs(scale) * error < 1 / _CLEAR_FLUX)
        return cls(
            plain,
            moments.features[-len(data.inputs) :] if regression.noisy.size else data.inputs,
            base + bends,
            _design(setup, variables, moments),
            groups,
            known,
            counts,
            (rough.error / data.size) ** 2 + regression.scaling.resolution**2,
            base + shifts,
            np.full(data.size, rough.scatter**2),
            np.ones((data.size, 1)),
        )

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
            low, high = (
                (end[-1] - self.fitted) / width for end in (cuts.above, cuts.below)
            )
            low, high = np.where(low > -high, [-high, -low], [low, high])  # to keep digits
            log_p -= np.log(special.stdtr(nu, high) - special.stdtr(nu, low) + TINY)
        return np.asarray(log_p)

    @property
    def log_posterior(self) -> float:
        """With the wide prior on nu."""
        return float(
            self.counts @ self.log_likelihoods - (WIDE_NU_SCALE * self.nu) ** -2 / 2
        )

    @property
    def log_evidence(self) -> float:
        """With the relation integrated out, by Laplace's method, under a flat prior."""
        sizes = np.linalg.eigvalsh(self.solution.information)
        return float(self.log_posterior - np.log(np.maximum(sizes, 1e-9)).sum() / 2)

    def _score(self, **nudged: Any) -> Array:
        change = replace(self, **nudged).log_likelihoods - self.log_likelihoods
        return np.asarray(change / _NUDGE)

    @cached_property
    def scores(self) -> Array:
        """By the relation's value, in sigmas. For normal scatter, they are the `sigmas`."""
        return self._score(fitted=self.fitted + _NUDGE * np.sqrt(self.variance))

    @cached_property
    def variance_scores(self) -> Array:
        """By the log of the whole variance."""
        return self._score(known=self.known + _NUDGE * self.variance)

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
            cov = np.linalg.inv(
                groups.sums(own, groups.design) + np.diag(1 / groups.variances)
            )
            effects = cov @ groups.sums(own, columns)
            rest = columns - np.einsum("nj,njp->np", groups.design, effects[groups.index])
            leverage = np.einsum("nj,njk,nk->n", own, cov[groups.index], groups.design)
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
        """One step for the relation, and one for the scatter and nu (Berndt et al. 1974)."""
        # The leverage makes up for what the fit has taken from the residuals.
        by_scatter = (self.variance_scores + self.solution.leverage / 2) * self.share
        by_nu = self._score(nu=self.nu * np.exp(_NUDGE))
        scores = np.column_stack([by_scatter[:, None] * self.scatter_design, by_nu])
        prior = np.eye(scores.shape[1])[-1] * (WIDE_NU_SCALE * self.nu) ** -2
        information = (self.counts * scores.T) @ scores + np.diag(2 * prior + 1e-9)
        step = np.linalg.solve(information, self.counts @ scores + prior)
        if (
            nu := np.clip(self.nu * np.exp(np.clip(step[-1], -1, 1)), *_NU_RANGE)
        ) in _NU_RANGE:
            step[:-1] = np.linalg.solve(information[:-1, :-1], self.counts @ scores[:, :-1])
        growth = self.scatter_design @ step[:-1]
        growth /= max(1, np.sqrt(np.mean(growth**2)))
        return replace(
            self,
            fitted=self.solution.values,
            groups=self.solution.groups,
            scatter=np.maximum(self.scatter * np.exp(np.clip(growth, -5, 5)), self.least),
            nu=float(nu),
        )

    @property
    def share(self) -> Array:
        """Of each residual's variance that is intrinsic scatter."""
        return np.asarray(self.scatter / self.variance)

    def refined(self, **changes: Any) -> Self:
        """At its best, once these fields have been changed."""
        pilot = replace(self, **changes)
        for _ in range(_STEPS):
            before, pilot = pilot, pilot.improved()
            if abs(pilot.log_posterior - before.log_posterior) < _SETTLED:
                break
        return pilot


def _moments(regression: Regression, parameters: Values) -> Moments:
    """With no scatter, and with each group's population at its first guess."""
    parts, values = regression.parts, parameters | {SIGMA_68.name: np.zeros(())}
    kept = [regression.edges, parts.find(ErrorFunction)]
    if by_group := parts.find(SampledGroupPopulations):
        guess = by_group.guess.restored(regression.scaling)
        kept, values = (
            [*kept, by_group],
            values | {SHIFTS: guess.shifts, FACTORS: guess.factors},
        )
    scatter = {"nu": np.float64(TYPICAL_NU)}
    parts = parts._replace(extensions=tuple(filter(None, kept)), hyperpriors=())
    return replace(regression, parts=parts).moments(values | scatter)


def _design(setup: Setup, at: Array, moments: Moments) -> Array:
    variables, relation = setup.relation.variables, setup.regression.guarded().relation
    if variables.to_coefficients is not None:
        return np.asarray(moments.features.T @ variables.to_coefficients.matrix)
    values = relation.at_data(
        variables.parameters_at(at + _NUDGE * np.eye(len(at) + 1, len(at)))
    )
    return np.nan_to_num(values[:-1] - values[-1]).T / _NUDGE


def _group_terms(setup: Setup, at: Array) -> tuple[GroupTerms | None, Any, Any]:
    """With how far the groups' rough fits move each object, and how much of that is not
    linear in their effects."""
    regression, rough = setup.regression.guarded(), setup.fits[0]
    design, effects, shifts, bends = [], [], 0.0, 0.0
    if not regression.effects:
        return None, shifts, bends
    index, relation = regression.effects[0].index, regression.relation
    if own := rough.groups:
        here = relation.at_groups(own.values.T, index)
        nudge = _NUDGE if isinstance(relation, Curve) else 1.0
        for step, values in zip(own.whitening.T, own.effects, strict=True):
            if step.any():
                moved = relation.at_groups(own.values.T + nudge * step, index)
                design.append(np.nan_to_num(moved - here) / nudge)
                effects.append(values)
        mean = relation.at_data(own.parameters.values[None])[0]
        shifts = np.nan_to_num(here - mean)
        bends = shifts - sum(a * b[index] for a, b in zip(design, effects, strict=True))
    if isinstance(regression.shared, Grouped) and rough.offsets is not None:
        design, effects = [*design, np.ones(len(index))], [*effects, rough.offsets]
        shifts = shifts + rough.offsets[index]
    if not design:
        return None, shifts, bends
    variances = np.mean(np.square(effects), axis=1) + setup.noise**2 / len(index)
    return (
        GroupTerms(index, membership(index), np.transpose(design), variances),
        shifts,
        bends,
    )
