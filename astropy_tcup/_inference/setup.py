"""Set the model up around rough fits, which size its priors and start the samplers."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._model.arrays import Array, padded_length
from .._model.likelihood import Measurement, Objects
from .._model.measurement.outputs import passing_output
from .._model.part import RoughFit
from .._model.population.joint import JointPopulation
from .._model.products import Product
from .._model.regression import Regression
from .._model.relation import Curve
from .._model.relation.formula import Formula
from .._model.relation.parameters import Parameters
from .._model.relation.prior import RelationPrior
from .._model.relation.traced import TracedCurve
from .._model.scatter.orthogonal import secant
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.scatter.varying import Varying
from .._model.selection import parent_components, passing_power
from .._model.shared.covariance import Diagonalised, RotatedCurve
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

    def widened(self) -> "Setup":
        """With the wide priors in place of the paper's."""
        parts = self.regression.parts
        if parts.sigma_68.fixed is None:
            parts = parts._replace(sigma_68=replace(parts.sigma_68, wide=np.True_))
        regression, relation = replace(self.regression, parts=parts), self.relation
        return replace(
            self, regression=regression, relation=replace(relation, paper_prior=None)
        )

    def relation_prior(self) -> RelationPrior:
        """The model's second argument."""
        rough, curve = self.relation, self.regression.relation
        prior = RelationPrior.of(
            rough.variables, rough.prior, rough.fits[0], self.noise * rough.errors
        )
        if self.formula is None:
            return prior
        assert isinstance(curve, Curve)
        return replace(prior, curve=TracedCurve.of(curve, self.formula))

    def observed(self) -> tuple[Regression, Objects]:
        """The regression as it is sampled, and the model's last argument."""
        regression, best = self.regression, self.fits[0]
        if isinstance(regression.shared, Diagonalised):
            regression = _rotated(regression, traced=self.formula is not None)
        parts, data = regression.parts, regression.data
        if parts.sigma_68.fixed is None and not data.plus[-1].all():
            # Otherwise the core of a t could narrow until it resolved the data's rounding.
            minus, plus = data.minus.copy(), data.plus.copy()
            exact = plus[-1] == 0
            minus[-1, exact] = plus[-1, exact] = regression.scaling.resolution
            regression = replace(regression, data=replace(data, minus=minus, plus=plus))
        objects = regression.objects()
        if data.cuts is None:
            return regression, objects

        cut = data.cuts.made[-1]
        if isinstance(parts.population, JointPopulation):
            cut, relation = data.cuts.made.any(axis=0), regression.relation
            sliced = isinstance(relation, Curve) or parts.find(Varying) is not None
            parent = parent_components(data, relation.features, regression.extent, sliced)
            passing = Measurement.of(parent, passing_output(data, regression.detail))
            objects = objects._replace(passing=passing)
        default = self.relation.variables.default.all() and not parts.sigma_68.user_prior
        power = passing_power(cut, bool(best.wide and default))
        return regression, objects._replace(passing_power=objects.passing and power)


def set_up(regression: Regression, parameters: Parameters, wide: bool) -> Setup:
    """Find rough fits, and give each part its priors."""
    relation, fits = rough_fits(regression, parameters, wide)
    parts, best = regression.parts, fits[0]
    if best.members is not None:
        population = replace(parts.population, distribution=best.members.population)
        parts = parts._replace(population=population)
    if parts.sigma_68.site != SIGMA_68.name:  # its prior is on the perpendicular width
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


def _rotated(regression: Regression, traced: bool) -> Regression:
    """For the data along their covariance's eigenvectors, where they are independent."""
    (variances, axes), relation = regression.shared.spectrum, regression.relation
    data = regression.data.with_output(regression.data.output @ axes)
    extensions = [
        part for part in regression.parts.extensions if part is not regression.shared
    ]
    if not isinstance(relation, Curve):
        relation = replace(relation, features=relation.features @ axes)
    else:
        rows = np.minimum(np.arange(padded_length(data.size)), data.size - 1)
        own = regression.take(rows).components, Product.of(axes.T), np.arange(data.size)
        extensions += [RotatedCurve(*own)] * traced
        function: Any = _RotatedFunction(relation, axes)
        relation = replace(relation, function=function)
    return replace(
        regression,
        data=data.with_output_errors(np.sqrt(variances)),
        relation=relation,
        parts=regression.parts._replace(extensions=tuple(extensions)),
    )


class _RotatedFunction(NamedTuple):
    """As `RotatedCurve`, in NumPy."""

    curve: Curve
    axes: Array
    pointwise: bool = False

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        scaling = self.curve.scaling
        return (
            scaling.centre[-1]
            + scaling.spread[-1] * self.curve.at_data(parameters) @ self.axes
        )

    def tie(self, parameters: Array) -> Array:
        return parameters
