"""The three steps of likelihood.py, with a vector of M residuals in place of each one."""

from dataclasses import dataclass
from operator import mul
from typing import Any, NamedTuple

import jax

from ..arrays import AnyArray, namespace
from ..likelihood import Ingredients, relation_within, scatter_width, true_inputs
from ..measurement.components import Components, Linearisation
from ..measurement.vectors import OutputVectors
from ..trees import Tree, compiled_in

#: For each relation, the range of rows in the components that holds its features.
Features = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Outputs(Tree):
    """The ingredients that several outputs do not share."""

    each: tuple[Ingredients, ...]  # its relation, and the width of its scatter
    correlation: list[list[AnyArray]]  # of the scatter: the rows below the diagonal
    features: Features = compiled_in()

    def log_component(
        self,
        components: Components,
        ingredients: Ingredients,
        lines: Any,
        measured: OutputVectors,
    ) -> jax.Array:
        """The log of each term of the likelihood's sum."""
        inputs = true_inputs_of_outputs(components, lines, ingredients)
        residuals = vector_residuals(*inputs, self, measured)
        return log_vector_term(residuals, ingredients.scatter)

    def views(self, components: Components) -> list[Components]:
        """See `by_relation`."""
        return by_relation(components, self.features)

    def linearise(self, components: Components, known: Any = None) -> list[Linearisation]:
        """Each relation near each component. Some may be ``known`` already."""
        lines, views = known or [None] * len(self.each), self.views(components)
        return [
            line or own.linearise(view)
            for line, own, view in zip(lines, self.each, views, strict=True)
        ]


def by_relation(components: Components, features: Features) -> list[Components]:
    """The components, with only one relation's features in each."""
    if not components.exact:  # they are the same for every relation
        return [components] * len(features)
    xp, values = namespace(components.values), components.values
    return [
        components._replace(values=xp.concatenate([values[start:stop], values[-1:]]))
        for start, stop in features
    ]


class VectorResiduals(NamedTuple):
    """As `Residuals`, for M outputs. A matrix is the rows of its lower triangle."""

    log_weight: AnyArray
    residual: list[AnyArray]
    noise: list[list[AnyArray]]  # the residuals' covariance, without the intrinsic scatter
    intrinsic: list[list[AnyArray]]  # that scatter's, with sigma_68 as each width
    # These are as in `OutputVectors`.
    detected: list[AnyArray]
    side: list[AnyArray]
    uniforms: list[AnyArray]


def true_inputs_of_outputs(
    components: Components, lines: Any, ingredients: Ingredients
) -> tuple[Components, list[Linearisation]]:
    """Step 1 for several outputs, which share their true inputs."""
    lines = ingredients.outputs.linearise(components, lines)
    own = true_inputs(components, lines[0], ingredients._replace(error_function=None))[0]
    times = len(own.log_weight) // len(components.log_weight)
    return own, [line.repeated(times) for line in lines]


def slopes_of(line: Linearisation, components: Components) -> AnyArray:
    """(K, C, N), along the inputs. K is 0 if they are exact."""
    return line.coefficients[len(line.coefficients) - len(components.inputs) :]


def vector_residuals(
    components: Components,
    lines: list[Linearisation],
    outputs: Outputs,
    measured: OutputVectors,
) -> VectorResiduals:
    """Step 2 for several outputs.

    For slopes b, the residuals j and k have the covariance
    cov(y_j, y_k) + b_j . cov(x) . b_k. So an error in x correlates them.
    """
    log_weight, cov = components.log_weight + measured.log_weight, components.cov[:-1, :-1]
    residual, noise, slopes, intrinsic = [], [], [], []
    widths = [scatter_width(components, own) for own in outputs.each]
    for j, (line, view) in enumerate(zip(lines, outputs.views(components), strict=True)):
        # A relation need not be defined where its output is missing.
        present = measured.detected[j] + abs(measured.side[j])
        log_weight = log_weight + present * line.log_weight
        mean = sum(line.coefficients * view.values[:-1])
        slopes.append(list(slopes_of(line, components)))
        for axis, coupling in enumerate(measured.coupling[j]):
            mean = mean - coupling * components.inputs[axis]
            slopes[j][axis] = slopes[j][axis] - coupling
        residual.append(measured.values[j] - mean)

        with_inputs = [sum(map(mul, row, slopes[j])) for row in cov]
        shared = (sum(map(mul, with_inputs, other)) for other in slopes)
        noise.append([measured.cov[j, k] + own for k, own in enumerate(shared)])
        noise[j][j] = noise[j][j] + line.variance
        if (function := outputs.each[j].error_function) is not None:
            moments = relation_within(view, line, outputs.each[j])
            noise[j][j] = noise[j][j] + function.apply(view, *moments).cov[-1, -1]
        row = (*outputs.correlation[j], 1.0)
        intrinsic.append([a * widths[j] * widths[k] for k, a in enumerate(row)])
    marks = map(list, (measured.detected, measured.side, measured.uniforms))
    return VectorResiduals(log_weight, residual, noise, intrinsic, *marks)


def log_vector_term(residuals: VectorResiduals, scatter: Any) -> jax.Array:
    """Step 3 for several outputs."""
    return residuals.log_weight + scatter.log_vector_likelihood(residuals)
