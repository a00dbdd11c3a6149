"""A relation of any form, which is straight within each component of an object."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Protocol

import numpy as np

from ..data import AnyArray, Array, Scaling
from ..measurement.components import IMPOSSIBLE, Components, Lines
from .formula import Formula

__all__ = ["Curve", "Function", "Traceable", "local_lines"]


class Function(Protocol):
    """A model, on unit-free numbers."""

    pointwise: bool  # whether each value depends on its own inputs alone

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        """Values (S, M) for parameters (S, P) and inputs (K, M) or (K, S, M)."""

    def tie(self, parameters: Array) -> Array:
        """Parameters (S, P) with the tied ones filled in."""


class Traceable(Function, Protocol):
    """The user's own model."""

    def formula(self, parameters: Array, inputs: Array) -> Formula:
        """One that agrees at these parameters (S, P) and inputs, or `UntraceableError`."""


@dataclass(frozen=True)
class Curve:
    """Any function, with at most one noisy input.

    An object's features are its inputs: scaled if one is noisy, and otherwise as they
    are. If the function is not pointwise, its one feature is its row.
    """

    function: Traceable
    scaling: Scaling
    inputs: Array  # (K, N), in the data's units
    noisy: int | None  # index of the noisy input

    @property
    def features(self) -> Array:
        size = self.inputs.shape[1]
        if self.noisy is None:
            own = self.inputs if self.function.pointwise else np.arange(size)
            return np.vstack([np.ones(size), own])
        return np.vstack([np.ones(size), self.scaling.scale_inputs(self.inputs)])

    def take(self, rows: Array | slice) -> "Curve":
        """For some of the objects, if the function is pointwise."""
        return replace(self, inputs=self.inputs[:, rows])

    def at_data(self, parameters: Array) -> Array:
        """Scaled values (S, N) at the measured inputs; NaN where undefined."""
        return self._evaluate(parameters, self.inputs)

    def _evaluate(self, parameters: Array, inputs: Array) -> Array:
        with np.errstate(all="ignore"):
            flat = inputs.reshape(len(inputs), -1)
            values = self.function(self.function.tie(parameters), flat)
            values = (values - self.scaling.centre[-1]) / self.scaling.spread[-1]
        values[~(np.abs(values) < 1e100)] = np.nan
        return values.reshape(len(parameters), *inputs.shape[1:])

    def lines(self, parameters: Array, components: Components) -> Lines:
        """Lines for parameters (S, P), with S as a leading axis."""

        def evaluate(inputs: list[Array]) -> Array:
            if not self.function.pointwise:
                return self.at_data(parameters)[:, inputs[0].astype(int)]
            probes = np.stack(np.broadcast_arrays(*inputs))
            if self.noisy is not None:
                probes = self.scaling.restore_inputs(probes)
            return self._evaluate(parameters, probes)

        return local_lines(evaluate, components, self.noisy, np)


def local_lines(
    evaluate: Callable[[list[AnyArray]], AnyArray],
    components: Components,
    noisy: int | None,
    xp: ModuleType,
) -> Lines:
    """The best line through each component, by three-point Gauss-Hermite quadrature.

    Its variance is what the bend adds. ``evaluate`` takes the features, and may add axes
    in front of theirs.
    """

    def defined(values: AnyArray) -> tuple[AnyArray, AnyArray]:
        finite = xp.abs(values) < 1e100
        return xp.where(finite, values, 0.0), finite

    inputs = list(components.values[1:-1])
    if noisy is None:
        level, finite = defined(evaluate(inputs))
        bend = slope = xp.zeros_like(level)
    else:
        step = xp.sqrt(3 * xp.maximum(components.cov[noisy, noisy], 0))
        probes = inputs.copy()
        probes[noisy] = inputs[noisy] + np.array([-1.0, 0, 1])[:, None, None] * step
        values, finite = defined(evaluate(probes))
        left, middle, right = (values[..., index, :, :] for index in range(3))
        finite = finite[..., 0, :, :] & finite[..., 1, :, :] & finite[..., 2, :, :]
        bend = finite * (left - 2 * middle + right) / 6
        slope = finite * (right - left) / xp.where(step > 0, 2 * step, np.inf)
        level = finite * middle + bend - slope * inputs[noisy]
    slopes = (
        slope if index == noisy else xp.zeros_like(level) for index in range(len(inputs))
    )
    coefficients = xp.stack([level, *slopes], axis=-3)
    return Lines(coefficients, 2 * bend**2, xp.where(finite, 0.0, IMPOSSIBLE))
