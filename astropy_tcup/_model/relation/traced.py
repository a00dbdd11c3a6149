"""The formula of a curve evaluated in JAX, with its derivatives by the parameters."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ..arrays import AnyArray
from ..measurement.components import Components, Linearisation
from ..products import by_object
from ..trees import Tree, compiled_in
from .broken import broken_line
from .curve import Curve, linearise
from .formula import Formula, operation


@dataclass(frozen=True)
class TracedCurve(Tree):
    """A `Curve` as an ingredient of the likelihood in JAX."""

    formula: Formula
    centre: AnyArray  # (K + 1, 1), as in `Scaling`
    spread: AnyArray
    noisy: tuple[int, ...] = compiled_in()
    broken: bool = compiled_in()
    parameters: AnyArray = None  # (P, N)

    @classmethod
    def of(cls, curve: Curve, formula: Formula) -> Self:
        # Like every ingredient, these numbers get a last axis for the objects.
        formula = replace(formula, constants=np.reshape(formula.constants, (-1, 1)))
        centre, spread = curve.scaling.centre[:, None], curve.scaling.spread[:, None]
        noisy = () if curve.noisy is None else (curve.noisy,)
        return cls(formula, centre, spread, noisy, curve.broken)

    def for_groups(
        self, matrix: AnyArray, changes: list[AnyArray], index: AnyArray
    ) -> Self:
        """As `Coefficients.for_groups`."""
        return replace(self, parameters=self.parameters + by_object(matrix, changes, index))

    def linearise(self, components: Components) -> Linearisation:
        if self.broken:
            tied = self.formula.with_ties(list(self.parameters[:, None]))
            return broken_line(tied, self.centre, self.spread)

        def evaluate(inputs: list[jax.Array]) -> jax.Array:
            if self.noisy:
                inputs = [x * self.spread[i] + self.centre[i] for i, x in enumerate(inputs)]
            values = curve_values(self.formula, list(self.parameters), inputs)
            return (values - self.centre[-1]) / self.spread[-1]

        return linearise(evaluate, components, self.noisy)


def value_and_slopes(
    formula: Formula,
    parameters: list[jax.Array],
    inputs: list[jax.Array],
    by_inputs: bool = False,
) -> tuple[jax.Array, dict[int, jax.Array]]:
    """The values, and their derivatives by each free parameter that they depend on.

    With ``by_inputs`` they are by the inputs too, which are numbered after the parameters.

    JAX's own sweep would let one NaN spoil the whole gradient, though it came from a
    branch that was not taken, or from 0 * inf. Here such a term counts as zero.
    """
    shape = jnp.broadcast_shapes(*(jnp.shape(a) for a in (*parameters, *inputs)))
    values = formula.run(parameters, inputs)
    varying, by_step = formula.varying(by_inputs), {formula.result: jnp.ones(shape)}
    slopes: dict[int, jax.Array] = {}
    for step in range(formula.result, -1, -1):
        name, at = formula.steps[step]
        if step not in by_step or not varying[step]:
            continue
        if name in ("parameter", "input"):
            index = at[0] + len(parameters) * (name == "input")
            slopes[index] = slopes.get(index, 0) + by_step[step]
            continue
        for place, index in enumerate(at):
            if varying[index]:
                term = by_step[step] * _partial(name, [values[i] for i in at], place)
                term = jnp.where(jnp.isfinite(term), term, 0.0)
                by_step[index] = by_step[index] + term if index in by_step else term
    return jnp.broadcast_to(values[formula.result], shape), slopes


def _partial(name: str, arguments: list[jax.Array], place: int) -> jax.Array:
    def along(value: jax.Array) -> jax.Array:
        return operation(name, jnp)(*arguments[:place], value, *arguments[place + 1 :])

    return jax.jvp(along, (arguments[place],), (jnp.ones_like(arguments[place]),))[1]


@jax.custom_jvp
def curve_values(
    formula: Formula, parameters: list[jax.Array], inputs: list[jax.Array]
) -> jax.Array:
    """The formula, which JAX will differentiate by `value_and_slopes`."""
    return value_and_slopes(formula, parameters, inputs)[0]


def _with_derivatives(primals: AnyArray, tangents: AnyArray) -> tuple[jax.Array, jax.Array]:
    own = [*tangents[1], *tangents[2]]
    moving = [not isinstance(tangent, SymbolicZero) for tangent in own]
    # An input moves only if it is a group's true one, which is sampled.
    formula, parameters, inputs = primals
    by_inputs = any(moving[len(parameters) :])
    value, slopes = value_and_slopes(formula, parameters, inputs, by_inputs)
    changes = (slope * own[index] for index, slope in slopes.items() if moving[index])
    return value, sum(changes, jnp.zeros_like(value))


curve_values.defjvp(_with_derivatives, symbolic_zeros=True)
