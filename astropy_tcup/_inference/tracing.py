"""Give a curve the gradient that NUTS needs.

The user's model is written in NumPy, so we record its arithmetic as a `Formula` that JAX
can differentiate. A recording could miss a branch of the code. So its values and its
gradient are checked against the model itself, both before sampling and after.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.arrays import Array
from .._model.relation.curve import Curve
from .._model.relation.formula import MISMATCH, Formula, UntraceableError
from .._model.relation.traced import value_and_slopes
from .runtime.compilation import Compiled
from .setup import Setup

_ROWS = 512  # in one call of the compiled code
_TOLERANCE = 1e-3  # the most that a mismatch may shift the fit, in sigmas


class Tracing:
    """A curve's setup for NUTS. Each step raises `UntraceableError` if it must not run."""

    def __init__(self, setup: Setup) -> None:
        curve, variables = setup.regression.relation, setup.relation.variables
        assert isinstance(curve, Curve)
        if not curve.pointwise:
            raise UntraceableError("the model's value at one input depends on the others")
        self._curve = curve
        self._parameters = variables.parameters_at
        self._noise = setup.noise
        self._inputs = curve.inputs[:, :: 1 + curve.inputs.shape[1] // (4 * _ROWS)]
        # Some places about an error from the rough fit. A variable's unit is four errors.
        near = np.random.default_rng(0).normal(size=(5, variables.size)) / 4
        self._near = np.clip(near, variables.bounds[0] + 0.5, variables.bounds[1] - 0.5)
        near = curve.function.tie(self._parameters(self._near))
        self._formula = formula = curve.function.formula(near, self._inputs)
        if formula.has_steps(near[0], self._inputs):
            raise UntraceableError("a parameter moves a step in the curve")
        blank = np.zeros((len(curve.inputs), _ROWS))
        self._compiled = Compiled(_probe, formula, near[0], blank, loops=False)
        self._check_start()

        relation = replace(setup.relation, variables=replace(variables, tie=formula.tie))
        self.setup = replace(setup, relation=relation, formula=formula)

    def _traced(self, parameters: Array) -> Array:
        """The values, then their derivatives by each parameter: (P + 1, N)."""
        size = self._inputs.shape[1]
        padded = np.pad(self._inputs, [(0, 0), (0, -size % _ROWS)], mode="edge")
        blocks = np.split(padded, padded.shape[1] // _ROWS, axis=1)
        results = [self._compiled(self._formula, parameters, block) for block in blocks]
        return np.hstack(results)[:, :size]

    def _own(self, parameters: Array) -> Array:
        function = self._curve.function
        with np.errstate(all="ignore"):
            return function(function.tie(parameters), self._inputs)

    def check_values(self, parameters: Array) -> None:
        """At some that a sampler reached (S, P)."""
        own = self._own(parameters)
        traced = np.array([self._traced(row)[0] for row in parameters])
        noise = self._noise * self._curve.scaling.spread[-1]
        allowed = _TOLERANCE * noise / np.sqrt(self._curve.inputs.shape[1])
        own, traced = (np.where(np.isfinite(a), a, np.nan) for a in (own, traced))
        same = np.allclose(traced, own, 1e-11, allowed, equal_nan=True)
        tied = self._curve.function.tie(parameters)
        if not (same and np.allclose(self._formula.tie(parameters), tied, 1e-9, 0, True)):
            raise UntraceableError(MISMATCH)

    def _check_start(self) -> None:
        """The values near the best fit, and the gradient along a random direction."""
        self.check_values(self._parameters(self._near))
        ends = self._parameters(self._near[0] + 1e-3 * np.outer([1, -1], self._near[1]))
        own = np.nan_to_num(self._own(ends))
        change = own[0] - own[1]
        traced = (ends[0] - ends[1]) @ self._traced(ends.mean(axis=0))[1:]
        allowed = 1e-3 * np.abs(change).max() + 1e-11 * np.abs(own).max()
        # A kink, or the end of the curve's domain, may lie between the two.
        if np.sum(np.abs(traced - change) > allowed) > len(change) // 50 + 1:
            raise UntraceableError(
                "the traced gradient is not that of the model's own values"
            )


def trace_curves(setup: Any) -> tuple[Any, dict[int, Tracing]]:
    """A setup for NUTS, and the tracing of each curve by the index of its output."""
    tracings = {j: Tracing(own) for j, own in enumerate(setup.outputs) if own.curved}
    outputs = [
        tracings[j].setup if j in tracings else own for j, own in enumerate(setup.outputs)
    ]
    return setup.with_outputs(outputs), tracings


def _probe(formula: Formula, parameters: jax.Array, inputs: jax.Array) -> jax.Array:
    value, slopes = value_and_slopes(formula, list(parameters), list(inputs))
    zero = jnp.zeros_like(value)
    return jnp.stack([value, *(slopes.get(i, zero) for i in range(len(parameters)))])
