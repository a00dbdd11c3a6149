"""The kinds of relation: each turns parameter values into lines through components."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..data import Array, Data, Scaling
from ..measurement.components import IMPOSSIBLE, Components, Lines

__all__ = [
    "Curve",
    "Evaluate",
    "Function",
    "Linear",
    "Parameters",
    "Relation",
    "basis",
    "cancelling",
    "design",
    "plane",
    "plane_probes",
]


#: Values (S, M) for parameters (S, P) and inputs (K, M).
Evaluate = Callable[[Array, Array], Array]
_MAX_CONDITION = 1e13


@dataclass(frozen=True)
class Parameters:
    """A model's P parameters, in the data's units."""

    names: tuple[str, ...]
    values: Array  # (P,), the caller's
    free: Array  # (P,), neither fixed nor tied
    bounds: Array  # (2, P), infinite for none; within the support of any prior
    priors: tuple[Any, ...]  # a NumPyro distribution, or None for the default


class Function(Protocol):
    """A model, on unit-free numbers."""

    pointwise: bool  # whether each value depends on its own inputs alone

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        """Values (S, M) for parameters (S, P) and inputs (K, M) or (K, S, M)."""

    def tie(self, parameters: Array) -> Array:
        """Parameters (S, P) with the tied ones filled in."""


@dataclass(frozen=True)
class Linear:
    """The scaled output is ``(matrix @ parameters + base) @ features``."""

    features: Array  # (F, N)
    matrix: Array  # (F, P)
    base: Array  # (F,)
    # The default prior is Normal(0, sd 2) on metric @ coefficients - origin, in
    # units of the output's standard deviation.
    metric: Array  # (R, F)
    origin: Array  # (R,)
    flat: bool  # a line or a plane

    def at_data(self, parameters: Array) -> Array:
        """Scaled values (S, N) at the measured inputs."""
        return (parameters @ self.matrix.T + self.base) @ self.features

    def collinear(self, free: Array) -> Array:
        """Which of these parameters have terms that no data could tell apart."""
        return cancelling((self.metric @ self.matrix)[:, free], 1 / _MAX_CONDITION)

    def lines(self, parameters: Array, components: Components) -> Lines:
        """Lines for parameters (S, P), with S as a leading axis."""
        coefficients = parameters @ self.matrix.T + self.base
        zeros = np.zeros(len(parameters))
        return Lines(coefficients[..., None, None], zeros, zeros)


def cancelling(effect: Array, tolerance: float) -> Array:
    """Which columns combine to nothing."""
    if not effect.shape[1]:
        return np.zeros(0, bool)
    norms = np.linalg.norm(effect, axis=0)
    triangle = np.linalg.qr(effect / np.where(norms > 0, norms, 1.0), mode="r")
    _, strengths, directions = np.linalg.svd(triangle)
    return np.linalg.norm(directions[np.sum(strengths > tolerance) :], axis=0) > 0.01


def _long_steps(scaling: Scaling) -> Array:
    """One for each input, so long that no digits cancel."""
    return np.maximum(np.abs(scaling.centre), scaling.spread)[:-1]


def plane_probes(scaling: Scaling) -> Array:
    """Inputs (K, K + 1) that fix a plane: the centre, and a step along each axis."""
    centre = scaling.centre[:-1]
    return np.column_stack([centre, centre[:, None] + np.diag(_long_steps(scaling))])


def plane(function: Evaluate, size: int, data: Data, scaling: Scaling) -> Linear:
    """A relation that is linear in its inputs too. Its default prior is the paper's."""
    spread, step = scaling.spread[:-1], _long_steps(scaling)
    rows = design(function, size, plane_probes(scaling)).T
    rows[1:] = (rows[1:] - rows[0]) * (spread / step)[:, None]
    rows[0, -1] -= scaling.centre[-1]
    rows /= scaling.spread[-1]

    metric = np.diag([1.0, *scaling.std[:-1]])
    metric[0, 1:] = scaling.mean[:-1]
    origin = np.zeros(len(metric))
    origin[0] = scaling.mean[-1]
    features = np.vstack([np.ones(data.size), scaling.apply(data).inputs])
    return Linear(features, rows[:, :-1], rows[:, -1], metric, origin, flat=True)


def basis(function: Evaluate, size: int, data: Data, scaling: Scaling) -> Linear:
    """A sum of functions of exact inputs, orthonormalised over the data.

    No orthonormal coefficient can exceed the output's standard deviation, so the
    default prior cannot bend the curve, whatever its degree.
    """
    terms = design(function, size, data.inputs)
    root = np.sqrt(data.size)
    axes, triangle = np.linalg.qr(terms[:-1].T)
    rest = (terms[-1] - scaling.centre[-1]) / scaling.spread[-1]
    features = np.vstack([axes.T * root, rest])
    matrix = np.vstack([triangle / root / scaling.spread[-1], np.zeros(size)])
    base = np.append(np.zeros(len(triangle)), 1.0)
    metric = axes.T @ features.T / root
    origin = axes.sum(axis=0) * scaling.mean[-1] / root
    return Linear(features, matrix, base, metric, origin, flat=False)


def design(function: Evaluate, size: int, inputs: Array) -> Array:
    """Each parameter's term, then the part that has no parameter: (P + 1, M)."""
    steps = np.ones(size)
    for _ in range(12):
        rows = np.array(function(np.eye(size + 1, size) * steps, inputs))
        rows[:-1] -= rows[-1]
        # A term far smaller than the fixed part has lost its digits in the sum.
        heights, fixed_part = np.abs(rows[:-1]).max(axis=1), np.abs(rows[-1]).max()
        rows[:-1] /= steps[:, None]
        if not (lost := heights < fixed_part / 16).any():
            break
        steps[lost] *= fixed_part / (heights[lost] + 1e-12 * fixed_part)
    return rows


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


Relation = Linear | Curve
