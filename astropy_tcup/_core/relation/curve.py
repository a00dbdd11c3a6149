"""A relation of any form, which is straight within each component of an object."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..data import Array, Scaling
from ..measurement.components import IMPOSSIBLE, Components, Lines

__all__ = ["Curve", "Function"]


class Function(Protocol):
    """A model, on unit-free numbers."""

    pointwise: bool  # whether each value depends on its own inputs alone

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        """Values (S, M) for parameters (S, P) and inputs (K, M) or (K, S, M)."""

    def tie(self, parameters: Array) -> Array:
        """Parameters (S, P) with the tied ones filled in."""


@dataclass(frozen=True)
class Curve:
    """Any function, with at most one noisy input.

    If the inputs are exact, an object's feature is its row, and not its inputs.
    """

    function: Function
    scaling: Scaling
    inputs: Array  # (K, N), in the data's units
    noisy: int | None  # index of the noisy input

    @property
    def features(self) -> Array:
        size = self.inputs.shape[1]
        if self.noisy is None:
            return np.vstack([np.ones(size), np.arange(size)])
        return np.vstack([np.ones(size), self.scaling.scale_inputs(self.inputs)])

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
        """Lines for parameters (S, P), with S as a leading axis.

        Each is the best line through its component by three-point Gauss-Hermite
        quadrature, with the variance that the bend adds.
        """
        inputs = components.values[1:-1]
        coefficients = np.zeros((len(parameters), len(inputs) + 1, *inputs.shape[1:]))
        if self.noisy is None:
            rows = inputs[0].astype(int)
            if self.function.pointwise:
                level = self._evaluate(parameters, self.inputs[:, rows])
            else:
                level = self.at_data(parameters)[:, rows]
            bend = slope = np.zeros_like(level)
        else:
            step = np.sqrt(3 * np.maximum(components.cov[self.noisy, self.noisy], 0))
            probes = inputs[:, None].repeat(3, axis=1)
            probes[self.noisy] += np.array([-1, 0, 1])[:, None, None] * step
            probes = self.scaling.restore_inputs(probes)
            left, middle, right = self._evaluate(parameters, probes).swapaxes(0, 1)
            bend = (left - 2 * middle + right) / 6
            slope = (right - left) / np.where(step > 0, 2 * step, np.inf)
            level = middle + bend - slope * inputs[self.noisy]
        undefined = np.isnan(level)
        for part in (level, slope, bend):
            part[undefined] = 0.0
        coefficients[:, 0] = level
        if self.noisy is not None:
            coefficients[:, 1 + self.noisy] = slope
        return Lines(coefficients, 2 * bend**2, undefined * IMPOSSIBLE)
