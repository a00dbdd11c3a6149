"""A rough fit of parameters that differ between groups.

It is least squares for all of the groups at once, by Gauss-Newton steps, and reweighted if
outliers are expected. Each group's distance from the mean has a weak normal prior, so that
a group of one object has a solution too.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array, membership
from ..._model.part import RoughGroups
from ..._model.regression import Regression
from ..._model.relation import Curve
from ..._model.relation.default_prior import Assumptions
from ..._model.relation.parameters import Parameters
from ..._model.shared.groups import Grouped
from ..._model.shared.parameters import GroupParameters
from ..._model.shared.varied import Varied
from .curves import rough_curve
from .rough import RoughRelation, scatter_and_error

_STEPS, _SETTLED = 30, 0.1  # the second is a change in chi-square
_PRIOR = 2  # its width, over the rms residual of one relation for all
_NU = 3  # of a robust fit
_NUDGE = 1e-3  # in a curve's variable, for a finite difference
_UNDEFINED = 10  # the scaled residual where a curve has no value
_WIDE = 10  # a prior's width, over the furthest that any group lies from the mean


class GroupFit(NamedTuple):
    """All but the first field are scaled."""

    groups: RoughGroups
    shifts: Array  # (N,), of each object's own relation and offset from the mean relation
    offsets: Array | None  # (G,)
    residual: Array  # (N,), as large as if no group had been fitted to its own objects


def rough_groups(
    regression: Regression, common: RoughRelation, variance: Array, assumed: Assumptions
) -> GroupFit:
    """``common`` is one relation for all, and ``variance`` (N,) that of the errors."""
    problem = _Problem(regression, common, variance, assumed.robust)
    values, offsets = problem.first_guess(assumed), np.zeros(problem.count)
    spread = np.sqrt(np.mean(problem.residual(problem.start, offsets) ** 2 + variance))
    furthest = np.abs(problem.effects(values, offsets)).max(initial=0)
    scatter = max(spread, regression.scaling.resolution)
    widths = _PRIOR * max(scatter, furthest)
    for _ in range(_STEPS):
        values, offsets, cov, residual, gain = problem.step(
            values, offsets, scatter, widths
        )
        before, scatter = scatter, float(problem.scatter(residual, slice(None))[0])
        if gain < _SETTLED and scatter > 0.9 * before:
            break

    mean, count = values.mean(axis=0), problem.count
    shifts = problem.residual(np.tile(mean, (count, 1)), 0 * offsets)
    shifts -= problem.residual(values, offsets)
    groups = problem.summary(values, offsets, cov, residual, widths)
    return GroupFit(groups, shifts, offsets if problem.with_offsets else None, residual)


class _Problem:
    """Values are each group's parameters (G, P). Its J effects end with any offset."""

    def __init__(
        self, regression: Regression, common: RoughRelation, variance: Array, robust: bool
    ) -> None:
        parts = [p for p in regression.parts.all if isinstance(p, GroupParameters)]
        self.data, self.common, self.robust = regression.data, common, robust
        self.index, self.count = parts[0].index, int(parts[0].count)
        self.variance, self.scaling = variance, regression.scaling
        self.members = membership(self.index)
        self.with_offsets = isinstance(regression.shared, Grouped)
        relation, variables = regression.relation, common.variables
        self.curved = isinstance(relation, Curve)
        self.relation = relation.guarded() if isinstance(relation, Curve) else relation
        self.parameters: Parameters = variables.parameters
        self.start = np.tile(variables.parameters_at(common.fits[0][None]), (self.count, 1))

        # Those that vary come first, so that what is pooled is whitened given them.
        blocks = [[i for i in variables.owners if self._name(i) in p.names] for p in parts]
        self.varied = blocks[0] if isinstance(parts[0], Varied) else []
        self.differing = [i for block in blocks for i in block]
        self.directions = variables.to_parameters.matrix.T
        sizes = np.abs(self.directions).max(axis=0, initial=0)[self.differing]
        steps = np.eye(len(self.start.T))[self.differing] * sizes[:, None]
        same_block = np.equal.outer(*[np.isin(self.differing, self.varied)] * 2)
        if self.curved:  # a frequency moves with its phase; see `Parameters.drift`
            rows = [variables.owners.tolist().index(i) for i in self.differing]
            steps[:, self.differing] = self.directions[rows][:, self.differing] * same_block
        design = self._design(self.start, steps) / np.sqrt(self.data.size)
        ridge = np.diag(1e-9 * np.linalg.norm(design, axis=1) + 1e-12)
        triangle = np.linalg.qr(np.vstack([design.T, ridge]), mode="r")
        #: (J, P): the change in the parameters for each effect.
        self.whitening = np.linalg.inv(triangle * same_block).T @ steps

    def _name(self, index: int) -> str:
        return self.parameters.names[index]

    def first_guess(self, assumed: Assumptions) -> Array:
        """Each class of a curve gets its own search, as its feature may be anywhere."""
        values = self.start.copy()
        if not (isinstance(self.relation, Curve) and self.varied):
            return values
        free = np.isin(range(values.shape[1]), self.varied)
        guess = np.where(free, self.parameters.values, values[0])
        own = replace(self.parameters, values=guess, free=free)
        for group in range(self.count):
            rows = self.index == group
            with suppress(ValueError):  # the guess may be undefined for these objects
                rough = rough_curve(
                    self.relation.take(rows), own, self.data.take(rows), assumed
                )
                values[group] = rough.variables.parameters_at(rough.fits[0][None])[0]
        return values

    def residual(self, values: Array, offsets: Array) -> Array:
        fitted = self.relation.at_groups(values, self.index) + offsets[self.index]
        return np.nan_to_num(self.data.output - fitted, nan=_UNDEFINED)

    def effects(self, values: Array, offsets: Array) -> Array:
        """(G, J), from their means."""
        change = (values - values.mean(axis=0))[:, self.differing]
        own = np.linalg.solve(self.whitening[:, self.differing].T, change.T).T
        return np.column_stack([own, offsets]) if self.with_offsets else own

    def _design(self, values: Array, steps: Array) -> Array:
        """The change in the relation (J, N) for each of some steps (J, P)."""
        nudge = _NUDGE if self.curved else 1.0
        here = self.relation.at_groups(values, self.index)
        moved = [self.relation.at_groups(values + nudge * a, self.index) for a in steps]
        return np.nan_to_num(np.reshape(moved, (-1, len(here))) - here) / nudge

    def step(
        self, values: Array, offsets: Array, scatter: float, widths: float
    ) -> tuple[Array, Array, Array, Array, float]:
        """New values and offsets, the effects' covariances (G, J, J), residuals and gain.

        These are Henderson's mixed-model equations, with each group's effects eliminated.
        """
        residual, noise = self.residual(values, offsets), self.variance + scatter**2
        weight = 1 / noise
        if self.robust:
            weight = (_NU + 1) / (_NU * noise + residual**2)
        common = self._design(values, self.directions).T
        own = self._design(values, self.whitening).T
        own = np.column_stack([own, np.ones(len(own))]) if self.with_offsets else own
        size, effects = own.shape[1], self.effects(values, offsets)

        columns = np.column_stack([own, common, residual])
        products = (weight[:, None] * own)[..., None] * columns[:, None]
        sums = self.members @ products.reshape(len(own), -1)
        sums = sums.reshape(self.count, size, columns.shape[1])
        sums[..., -1] -= effects / widths**2
        cov = np.linalg.inv(sums[..., :size] + np.eye(size) / widths**2)
        solved = cov @ sums[..., size:]
        normal = (weight * common.T) @ columns[:, size:]
        normal -= np.einsum("gjd,gje->de", sums[..., size:-1], solved)
        shared = np.linalg.lstsq(normal[:, :-1], normal[:, -1])[0]
        change = solved[..., -1] - solved[..., :-1] @ shared

        def cost(values: Array, offsets: Array) -> float:
            prior = np.sum(self.effects(values, offsets) ** 2) / widths**2
            return float(weight @ self.residual(values, offsets) ** 2 + prior)

        moves = shared @ self.directions + change[:, : len(self.whitening)] @ self.whitening
        rise = change[:, -1] if self.with_offsets else 0 * offsets
        before, gain = cost(values, offsets), 0.0
        for fraction in 0.5 ** np.arange(8):  # backtrack until the fit improves
            trial = np.clip(values + fraction * moves, *self.parameters.bounds)
            trial = np.where(self.parameters.free, trial, values)
            if (after := cost(trial, offsets + fraction * rise)) < before:
                values, offsets, gain = trial, offsets + fraction * rise, before - after
                break
        leverage = weight * np.einsum("nj,njk,nk->n", own, cov[self.index], own)
        residual = self.residual(values, offsets) / np.sqrt(np.maximum(1 - leverage, 1e-9))
        # An object that its group fits exactly says nothing of the scatter.
        if 3 <= np.sum(free := leverage < 0.9) < len(free):
            residual[~free] = np.resize(residual[free], np.sum(~free))
        return values, offsets, cov, residual, gain

    def scatter(self, residual: Array, rows: Array | slice) -> Array:
        """(2,): as `RoughFit.scatter` and `RoughFit.error`, for some of the objects."""
        residual, variance = residual[rows], self.variance[rows]
        return np.array(scatter_and_error(residual, variance, self.robust, self.scaling))

    def summary(
        self, values: Array, offsets: Array, cov: Array, residual: Array, widths: float
    ) -> RoughGroups:
        size, mean, own = values.shape[1], values.mean(axis=0), slice(len(self.differing))
        places = np.eye(size)[:, self.differing]
        variances = np.einsum("gjj->jg", cov[:, own, own])
        errors = np.sqrt(
            np.einsum("jp,gjk,kp->pg", self.whitening, cov[:, own, own], self.whitening)
        )
        # The wide prior of one relation for all, on each parameter alone.
        standard = np.linalg.pinv(self.common.wide_prior.to_standard.matrix)
        prior_widths = np.linalg.norm(self.directions.T @ standard, axis=1)
        prior_widths = np.maximum(
            prior_widths, _WIDE * (np.abs(values - mean).T + errors).max(1)
        )

        # A small group takes its scatter mostly from the whole sample.
        sizes, whole = np.bincount(self.index), self.scatter(residual, slice(None))
        rows = np.split(np.argsort(self.index, kind="stable"), sizes.cumsum()[:-1])
        each = np.transpose([self.scatter(residual, group) for group in rows])
        share = sizes / (sizes + 2)
        design = self._design(self.start, self.whitening)
        return RoughGroups(
            replace(self.parameters, values=mean),
            values.T,
            errors,
            self.whitening.T @ places.T,
            places @ self.effects(values, offsets)[:, own].T,
            places @ np.maximum(1 / variances - 1 / widths**2, 1 / widths**2) ** -0.5,
            prior_widths,
            each**share * whole[:, None] ** (1 - share),
            places @ np.linalg.lstsq(design.T, np.ones(self.data.size))[0],
        )
