"""Each group's own population, when the population is sampled; see population/by_group.py.

Each group's shift and width are then sampled too. How much the groups differ stays as it
was estimated beforehand.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ..arrays import AnyArray, Array, namespace
from ..data import Scaling
from ..part import RoughFit, Values
from ..population.by_group import GroupPopulations
from ..population.conditional import ConditionalPopulation, trend_in
from ..population.gaussians import Mixture
from ..population.joint import JointPopulation, mixture_in
from ..products import gather
from ..trees import compiled_in, host_only, per_group
from .effects import BY_GROUP, Information, NormalPrior, RandomEffects

#: Each (K, G), as in `GroupPopulations`.
SHIFTS, FACTORS = f"{BY_GROUP}population.shifts", f"{BY_GROUP}population.factors"


@dataclass(frozen=True, kw_only=True)
class SampledGroupPopulations(RandomEffects):
    """Its effects are each group's scaled means of the K inputs, and then its ln widths."""

    n_inputs: int = compiled_in()
    guess: GroupPopulations = host_only()
    typical: Mixture = host_only()  # the first guess at a typical group's population
    covariates: AnyArray = per_group()  # (F, G), the means of those of a conditional one
    factor: AnyArray = None  # (2 K, 2 K, 1), of the prior

    @classmethod
    def of_groups(
        cls, population: JointPopulation, guess: GroupPopulations, index: Array
    ) -> Self:
        assert isinstance(population.distribution, Mixture)
        covariates, sizes = None, np.bincount(index)
        if isinstance(population, ConditionalPopulation):
            covariates = np.array([np.bincount(index, a) for a in population.covariates])
        return cls(
            np.int64(len(sizes)),
            index,
            n_inputs=len(guess.shifts),
            guess=guess,
            typical=population.distribution,
            covariates=None if covariates is None else covariates / sizes,
        )

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(f"population.standard_group_{row}" for row in range(2 * self.n_inputs))

    def _mean(self, values: Values, scaling: Scaling) -> AnyArray:
        """(2 K, G): the effects of a group with no shift and a factor of 1."""
        mixture = mixture_in(values)
        assert mixture is not None
        mean = _mean_and_log_width(mixture.scaled(scaling))
        if (trend := trend_in(values, scaling)) is None:
            return mean
        slopes = namespace(*trend).concatenate(trend)
        return mean + (slopes[..., None] * self.covariates).sum(axis=1)

    def prior(self, values: Values, scaling: Scaling) -> NormalPrior:
        return NormalPrior(self._mean(values, scaling), self.factor)

    def outcome(self, effects: AnyArray, values: Values, scaling: Scaling) -> Values:
        change = effects - self._mean(values, scaling)
        return {
            SHIFTS: scaling.spread[:-1, None] * change[: self.n_inputs],
            FACTORS: namespace(change).exp(change[self.n_inputs :]),
        }

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        shifts, factors = (
            namespace(own).stack([gather(row, self.index) for row in own])
            for own in (values[SHIFTS] / scaling.spread[:-1, None], values[FACTORS])
        )
        return ingredients._replace(
            population=ingredients.population.moved(shifts, factors)
        )

    def with_priors(self, rough: RoughFit) -> Self:
        guess, size = self.guess, self.n_inputs
        factor = block_diag(np.linalg.cholesky(guess.between), np.diag(guess.width_spread))
        change = np.vstack([guess.shifts, np.log(guess.factors)])
        effects = _mean_and_log_width(self.typical) + change
        precision = np.zeros((2 * size, 2 * size, self.count))
        precision[:size, :size] = guess.shift_precision.T
        precision[size:, size:] = np.eye(size)[..., None] * guess.width_precision
        # At the guess, the pull of the data balances that of the prior.
        pull = (precision * effects).sum(axis=1) + np.linalg.pinv(
            factor @ factor.T
        ) @ change
        return replace(
            self,
            n_sampled=int(self.count),
            factor=factor[..., None],
            rough_effects=effects,
            known=Information(precision, pull),
        )


def _mean_and_log_width(mixture: Mixture) -> AnyArray:
    mean, variance = mixture.moments()
    xp = namespace(mean, variance)
    return xp.concatenate([mean, xp.log(variance) / 2])[:, None]
