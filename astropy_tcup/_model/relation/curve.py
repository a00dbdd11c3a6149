"""A relation of any form. The likelihood takes it as straight within each component."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import HUGE, IMPOSSIBLE, AnyArray, Array, namespace
from ..data import Scaling
from ..measurement.components import Components, Linearisation
from .broken import broken_line
from .formula import Formula


class Function(Protocol):
    """The user's model, on unit-free numbers."""

    pointwise: bool  # whether each value depends on its own inputs alone

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        """Values (S, M) for parameters (S, P) and inputs (K, M) or (K, S, M)."""

    def tie(self, parameters: Array) -> Array:
        """Parameters (S, P) with the tied ones filled in."""

    def formula(self, parameters: Array, inputs: Array) -> Formula:
        """One that agrees at these parameters (S, P) and inputs, or `UntraceableError`."""


@dataclass(frozen=True)
class Curve:
    """Any function, with at most one noisy input. This class evaluates it in NumPy.

    An object's features are 1 and its inputs, which are scaled if one is noisy. A function
    that is not pointwise, such as a convolution, always needs all of the inputs. The second
    feature is then the object's row among them.
    """

    function: Function
    scaling: Scaling
    inputs: Array  # (K, N), in the data's units
    noisy: int | None  # the index of the noisy input
    rows: Array | None = None  # if it is not pointwise, and only these objects are wanted
    broken: bool = False  # whether to integrate over a noisy input segment by segment

    flat = False  # see `Linear`

    @property
    def pointwise(self) -> bool:
        return self.function.pointwise

    @property
    def _rows(self) -> Array:
        return np.arange(self.inputs.shape[1]) if self.rows is None else self.rows

    @property
    def features(self) -> Array:
        own = self.inputs if self.function.pointwise else self._rows[None]
        own = own if self.noisy is None else self.scaling.scale_inputs(own)
        return np.vstack([np.ones(own.shape[1]), own])

    def take(self, rows: Array | slice) -> "Curve":
        """For some of the objects."""
        if self.function.pointwise:
            return replace(self, inputs=self.inputs[:, rows])
        return replace(self, rows=self._rows[rows])

    def guarded(self) -> "Curve":
        """For trying wild parameters, at which the user's model may raise an error."""
        function: Any = _Guarded(self.function)
        return replace(self, function=function)

    def at(self, parameters: Array) -> "_CurveAt":
        """The likelihood's ingredient, for one set of parameters (P,)."""
        return _CurveAt(self, parameters[None])

    def at_data(self, parameters: Array) -> Array:
        """Scaled values (S, N) at the measured inputs; NaN where undefined."""
        values = self._evaluate(parameters, self.inputs)
        return values if self.rows is None else values[:, self.rows]

    def at_groups(self, parameters: Array, index: Array) -> Array:
        """The same (N,), for parameters (G, P) and the index of each object's group."""
        return self._evaluate(parameters, self.inputs[:, None], index)[0, 0]

    def _evaluate(
        self, parameters: Array, inputs: Array, index: Array | None = None
    ) -> Array:
        """With an ``index``, the inputs are (K, C, N), and each object has its own row."""
        with np.errstate(all="ignore"):
            tied = self.function.tie(parameters)
            if index is None:
                values = self.function(tied, inputs.reshape(len(inputs), -1))
            else:
                values = self.function(tied[index], inputs.swapaxes(1, 2)).T[None]
            values = (values - self.scaling.centre[-1]) / self.scaling.spread[-1]
        values[~(np.abs(values) < HUGE)] = np.nan
        return values.reshape(len(values), *inputs.shape[1:])

    def linearise(
        self, parameters: Array, components: Components, index: Array | None = None
    ) -> Linearisation:
        """For many sets of parameters (S, P), with S as a leading axis.

        With an ``index``, they are the groups' parameters, and that axis has a length of 1.
        """
        if self.broken:
            tied = self.function.tie(parameters).T
            own = tied[..., None, None] if index is None else tied[:, None, None, index]
            own = own + np.zeros(components.log_weight.shape)
            return broken_line(list(own), self.scaling.centre, self.scaling.spread)

        def evaluate(inputs: list[Array]) -> Array:
            if not self.function.pointwise:
                return self._evaluate(parameters, self.inputs)[:, inputs[0].astype(int)]
            points = np.stack(np.broadcast_arrays(*inputs))
            if self.noisy is not None:
                points = self.scaling.restore_inputs(points)
            return self._evaluate(parameters, points, index)

        return linearise(evaluate, components, () if self.noisy is None else (self.noisy,))


class _Guarded:
    """A function that is undefined wherever the user's model raises an error."""

    def __init__(self, function: Function) -> None:
        self._function, self.pointwise = function, function.pointwise

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        return self._each(self._function, parameters, inputs.shape[-1], inputs)

    def tie(self, parameters: Array) -> Array:
        return self._each(self._function.tie, parameters, parameters.shape[1])

    def _each(self, method: Any, parameters: Array, width: int, *rest: Array) -> Array:
        try:
            return np.asarray(method(parameters, *rest))
        except Exception:  # a model may refuse a wild value in any way
            if len(parameters) <= 1:
                return np.full((len(parameters), width), np.nan)
        halves = np.array_split(parameters, 2)
        return np.vstack([self._each(method, half, width, *rest) for half in halves])


class _CurveAt(NamedTuple):
    curve: Curve
    parameters: Array  # (1, P), or (G, P) for groups
    groups: Array | None = None  # (N,), the index of each object's

    def for_groups(self, matrix: Array, changes: list[Array], index: Array) -> "_CurveAt":
        return _CurveAt(self.curve, self.parameters + (matrix @ changes).T, index)

    def linearise(self, components: Components) -> Linearisation:
        lines = self.curve.linearise(self.parameters, components, self.groups)
        return lines.map(lambda own: own[0])


def linearise(
    evaluate: Callable[[list[AnyArray]], AnyArray],
    components: Components,
    noisy: tuple[int, ...],
) -> Linearisation:
    """The best straight line through each component, by Gauss-Hermite quadrature.

    Along each ``noisy`` input, the function is evaluated at the component's mean and
    sqrt(3) sigma to either side. That gives its mean, its slope and the variance that its
    curvature adds, all exactly if it is a parabola. ``evaluate`` takes the inputs, and may
    add axes in front of theirs.
    """
    inputs = list(components.values[1:-1])
    middle = evaluate(inputs)
    xp = namespace(middle)
    defined = xp.abs(middle) < HUGE
    middle = xp.where(defined, middle, 0.0)
    zeros = xp.zeros_like(middle)
    height, slopes, variance = middle, [zeros] * len(inputs), zeros
    for axis in noisy:
        step = namespace(components.cov).sqrt(3 * abs(components.cov[axis, axis]))
        before, here, after = inputs[:axis], inputs[axis], inputs[axis + 1 :]
        left, right = (evaluate([*before, x, *after]) for x in (here - step, here + step))
        defined &= (xp.abs(left) < HUGE) & (xp.abs(right) < HUGE)
        left, right = (xp.where(defined, side, middle) for side in (left, right))
        bend = (left - 2 * middle + right) / 6
        slopes[axis] = (right - left) / xp.where(step > 0, 2 * step, np.inf)
        height = height + bend - slopes[axis] * inputs[axis]
        variance = variance + 2 * bend**2
    coefficients = xp.stack([height, *slopes], axis=-3)
    return Linearisation(coefficients, variance, xp.where(defined, 0.0, IMPOSSIBLE))
