"""The likelihood of several outputs, on NumPy's arrays. Compare evaluation.py."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._model.arrays import IMPOSSIBLE, Array
from ..._model.likelihood import (
    Ingredients,
    Residuals,
    signed_log_sum,
    with_axis_for_inputs,
)
from ..._model.measurement.components import Components, Linearisation
from ..._model.measurement.flux import with_plain_output
from ..._model.measurement.vectors import OutputVectors
from ..._model.multivariate.model import with_prefix
from ..._model.multivariate.regression import MultivariateRegression
from ..._model.multivariate.residuals import (
    VectorResiduals,
    log_vector_term,
    true_inputs_of_outputs,
    vector_residuals,
)
from ..._model.part import Values
from ..._model.regression import Prediction, Regression
from ..._model.scatter.base import Shape
from ..._model.scatter.gaussian import with_scatter
from ..._model.scatter.normal import Normal
from .evaluation import in_tables

_NODES = 20  # about, of Student's t as a mixture of normals


class VectorPrediction(NamedTuple):
    """The first two steps of the likelihood. The residuals broadcast to (J, C, N)."""

    ingredients: Ingredients
    components: Components
    lines: list[Linearisation]
    output: OutputVectors
    residuals: VectorResiduals

    @classmethod
    def of(
        cls,
        regression: MultivariateRegression,
        values: Values,
        components: Components | None = None,
        output: OutputVectors | None = None,
    ) -> Self:
        """For one draw, perhaps with other components or outputs than the regression's."""
        ingredients, output = regression.ingredients(values), output or regression.output
        inputs = true_inputs_of_outputs(
            components or regression.components, None, ingredients
        )
        output = with_axis_for_inputs(output)
        residuals = vector_residuals(*inputs, ingredients.outputs, output)
        return cls(ingredients, *inputs, output, residuals)

    def log_terms(self) -> Array:
        """(J, C, N)."""
        needed = self.residuals.log_weight > IMPOSSIBLE / 2
        return in_tables(
            {log_vector_term: needed}, (self.residuals, self.ingredients.scatter)
        )

    def log_probability(self) -> Array:
        """(N,): the log of the sum of those terms."""
        return signed_log_sum(self.log_terms(), self.output.sign)


def normals(residuals: VectorResiduals, scatter: Shape) -> tuple[Array, Array]:
    """As `Shape.mixture`. Each variance multiplies the whole intrinsic covariance."""
    given = with_scatter(residuals, 1.0)
    chi_square = 2 * (given.log_ceiling - given.log_p)
    chi_square = np.where(residuals.log_weight > IMPOSSIBLE / 2, chi_square, 0.0)
    # Beside the scatter alone, a residual is larger by about the errors' share.
    size = len(residuals.detected)
    noise = sum(residuals.noise[j][j] / residuals.intrinsic[j][j] for j in range(size))
    residual = np.sqrt(np.maximum(chi_square, 0.0) * (noise + 1))
    return scatter.mixture(residual, noise + 0 * residual, tail=True, size=size)


def marginal(regression: MultivariateRegression, number: int) -> Regression:
    """One output, on the objects that have it, for judging its residuals."""
    own, cut = regression.outputs[number], regression.selected
    rows = regression.measured[number]
    if cut == number or not regression.outputs[cut].data.selected:
        return own.take(rows)
    axes, correlation = [*range(len(own.data.inputs))], regression.correlation
    axes += [len(axes) + number, len(axes) + cut]
    pair = MultivariateRegression(
        (own, regression.outputs[cut]),
        regression.measured[[number, cut]],
        None if correlation is None else correlation[np.ix_(axes, axes)],
        (number, cut),
    )
    same = {field.name: getattr(own, field.name) for field in fields(own)}
    return GivenSelected(**same, pair=pair).take(rows)


@dataclass(frozen=True, kw_only=True)
class GivenSelected(Regression):
    """One output, given the measurement of another that the sample was selected on.

    A cut on that other output skews this one's residuals, since their scatters are
    correlated. Given its measured value, the cut has no further effect.
    """

    pair: MultivariateRegression  # of this output, and the selected one

    def take(self, rows: Array | slice) -> Self:
        return replace(super().take(rows), pair=self.pair.take(rows))

    @cached_property
    def _given(self) -> tuple[MultivariateRegression, OutputVectors]:
        """This output's own limits and fluxes are left to the last step, as usual."""
        own = replace(self, data=with_plain_output(self.data))
        pair = replace(self.pair, outputs=(own, self.pair.outputs[1]))
        output = pair.vectors(signed=False).with_points(exact=0)
        return pair, output._replace(detected=output.detected * [[[0]], [[1]]])

    @cached_property
    def n_terms(self) -> int:
        own = 1 if self.output is None else len(self.output.shift)
        return self.pair.n_terms * own * _NODES

    def predict(self, values: Values) -> Prediction:
        """The scatter is normal within each component, and each has its own width."""
        (pair, output), number = self._given, self.pair.numbers[0]
        values = values | with_prefix(values, number)
        own = VectorPrediction.of(pair, values, output=output)
        log_weight, variance = normals(own.residuals, own.ingredients.scatter)
        given = with_scatter(own.residuals, variance, keep=True)

        (alone,), (shared, other) = own.residuals.intrinsic
        scatter = variance * (alone - shared**2 / other)
        arrays = np.broadcast_arrays(
            np.maximum(log_weight + own.residuals.log_weight + given.log_p, IMPOSSIBLE),
            given.residual[0],
            np.maximum(given.cov[0][0] - scatter, 0.0),
            np.sqrt(scatter),
        )
        residuals = Residuals._make(
            [*(a.reshape(-1, self.data.size) for a in arrays), None]
        )
        times = len(residuals.width) // len(own.components.log_weight)
        view = own.ingredients.outputs.views(own.components)[0]
        return Prediction(
            self.ingredients(values)._replace(scatter=Normal()),
            Components(*(np.tile(field, (times, 1)) for field in view)),
            own.lines[0].repeated(times),
            residuals,
        )
