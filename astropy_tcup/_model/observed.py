"""The data as the model is given them when it is sampled.

These are the objects of `Regression.objects`, with three changes:

* A covariance matrix may be diagonalised, which makes the objects independent.
* An exact output is given an error as small as the rounding of the data.
* With a sampled population, the chance of passing the cuts is that of the whole parent.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, padded_length
from .error_function import ErrorFunction
from .likelihood import Measurement, Objects
from .measurement.outputs import passing_output
from .population.joint import JointPopulation
from .products import Product
from .regression import Regression
from .relation import Curve
from .scatter.varying import Varying
from .selection import parent_components, passing_power
from .shared.covariance import Diagonalised, RotatedCurve


def observed(
    regression: Regression, wide: bool, traced: bool
) -> tuple[Regression, Objects]:
    """The regression as it is sampled, and its objects.

    ``wide`` says that every prior is a wide default, and ``traced`` that JAX can evaluate
    the relation's curve.
    """
    if isinstance(regression.shared, Diagonalised):
        regression = _rotated(regression, traced)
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
        sliced = (
            isinstance(relation, Curve) or parts.find(Varying | ErrorFunction) is not None
        )
        parent = parent_components(data, relation.features, regression.extent, sliced)
        passing = Measurement.of(parent, passing_output(data, regression.detail))
        objects = objects._replace(passing=passing)
    power = objects.passing and passing_power(cut, wide, data.weights)
    return regression, objects._replace(passing_power=power)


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
