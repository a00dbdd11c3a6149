"""Set the model up around rough fits, which size its priors and start the samplers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from .._model.arrays import Array
from .._model.likelihood import Objects
from .._model.observed import observed
from .._model.part import RoughFit
from .._model.regression import Regression
from .._model.relation import Curve
from .._model.relation.formula import Formula
from .._model.relation.parameters import Parameters
from .._model.relation.prior import RelationPrior
from .._model.relation.traced import TracedCurve
from .._model.scatter.base import Scatter
from .._model.scatter.orthogonal import SIGMA_ORTHOGONAL, secant
from .._model.stated_prior import StatedPrior
from .slices import enough_slices
from .starts.fits import rough_fits
from .starts.rough import RoughRelation


@dataclass(frozen=True)
class Setup:
    """All that comes before sampling."""

    regression: Regression  # whose parts now have their priors
    relation: RoughRelation
    fits: list[RoughFit]  # the best first
    resolved: bool  # whether the slices of a curve's input follow it closely enough
    formula: Formula | None = None  # of a curve that JAX can evaluate

    @property
    def noise(self) -> float:
        """The typical size of a scaled residual."""
        return float(np.hypot(self.fits[0].scatter, self.fits[0].error))

    @property
    def curved(self) -> bool:
        return isinstance(self.regression.relation, Curve)

    # The next four are for code that also takes a `MultivariateSetup`.
    @property
    def outputs(self) -> tuple["Setup", ...]:
        return (self,)

    def with_outputs(self, outputs: Sequence["Setup"]) -> "Setup":
        return outputs[0]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the relation's parameters."""
        return self.regression.names

    @property
    def distance(self) -> Array:
        """(N,), of each object from the best rough fit."""
        return self.fits[0].distance

    def widened(self) -> "Setup":
        """With the wide priors in place of the paper's."""
        parts, wide = self.regression.parts, self.fits[0]._replace(wide=True)
        parts = parts._replace(scatter=cast(Scatter, parts.scatter.with_priors(wide)))
        if parts.sigma_68.fixed is None:
            parts = parts._replace(sigma_68=replace(parts.sigma_68, wide=np.True_))
        regression, relation = replace(self.regression, parts=parts), self.relation
        return replace(
            self, regression=regression, relation=replace(relation, paper_prior=None)
        )

    def relation_prior(self) -> RelationPrior:
        """The model's second argument."""
        prior, curve = self._parameter_prior(), self.regression.relation
        if self.formula is None:
            return prior
        assert isinstance(curve, Curve)
        return replace(prior, curve=TracedCurve.of(curve, self.formula))

    def _parameter_prior(self) -> RelationPrior:
        rough = self.relation
        return RelationPrior.of(
            rough.variables, rough.prior, rough.fits[0], self.noise * rough.errors
        )

    def stated_priors(self) -> tuple[StatedPrior, ...]:
        """All of the default priors, as a paper would state them."""
        parts, stated = self.regression.parts, self._parameter_prior().stated_priors()
        stated += [own for part in parts.all for own in part.stated_priors(parts.scaling)]
        if self.all_wide and self.regression.data.selected:  # see `passing_power`
            factor = "all multiplied by the geometric mean of the chances of selection"
            stated.append(StatedPrior.words(factor))
        return tuple(stated)

    @cached_property
    def observed(self) -> tuple[Regression, Objects]:
        """The regression as it is sampled, and the model's last argument."""
        return observed(self.regression, self.all_wide, traced=self.formula is not None)

    @property
    def all_wide(self) -> bool:
        """Whether every prior is a wide default."""
        parts = self.regression.parts
        default = self.relation.variables.default.all() and not parts.sigma_68.user_prior
        return bool(self.fits[0].wide and default)


def set_up(regression: Regression, parameters: Parameters, wide: bool) -> Setup:
    """Find rough fits, and give each part its priors."""
    relation, fits = rough_fits(regression, parameters, wide)
    parts, best = regression.parts, fits[0]
    if best.members is not None:
        population = replace(parts.population, distribution=best.members.population)
        parts = parts._replace(population=population)
    if parts.sigma_68.site == SIGMA_ORTHOGONAL.name:  # the width that has the prior
        assert relation.variables.to_coefficients is not None
        tilt = secant(relation.variables.to_coefficients(best.variables), parts.scaling)
        parts = parts._replace(
            sigma_68=replace(parts.sigma_68, unit=parts.scaling.spread[-1] / tilt)
        )
    regression = replace(regression, parts=parts.map(lambda part: part.with_priors(best)))
    slices, resolved = enough_slices(
        regression, relation.variables.named(best.variables), best
    )
    return Setup(replace(regression, slices=slices), relation, fits, resolved)
