"""The kinds of relation: each turns parameter values into lines through components."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .components import IMPOSSIBLE, Components, Lines
from .data import Array, Data, Scaling

__all__ = [
    "Curve",
    "Function",
    "Linear",
    "Parameters",
    "Relation",
    "basis",
    "plane",
]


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

    def lines(self, parameters: Array, components: Components) -> Lines:
        """Lines for parameters (S, P), with S as a leading axis."""
        coefficients = parameters @ self.matrix.T + self.base
        zeros = np.zeros(len(parameters))
        return Lines(coefficients[..., None, None], zeros, zeros)


def plane(function: Function, size: int, data: Data, scaling: Scaling) -> Linear:
    """A relation that is linear in its inputs too. Its default prior is the paper's."""
    centre, spread = scaling.centre[:-1], scaling.spread[:-1]
    step = np.maximum(np.abs(centre), spread)  # long, so that no digits cancel
    probes = np.column_stack([centre, centre[:, None] + np.diag(step)])
    rows = _design(function, size, probes).T
    rows[1:] = (rows[1:] - rows[0]) * (spread / step)[:, None]
    rows[0, -1] -= scaling.centre[-1]
    rows /= scaling.spread[-1]

    metric = np.diag([1.0, *scaling.std[:-1]])
    metric[0, 1:] = scaling.mean[:-1]
    origin = np.zeros(len(metric))
    origin[0] = scaling.mean[-1]
    features = np.vstack([np.ones(data.size), scaling.apply(data).inputs])
    return Linear(features, rows[:, :-1], rows[:, -1], metric, origin)


def basis(function: Function, size: int, data: Data, scaling: Scaling) -> Linear:
    """A sum of functions of exact inputs, orthonormalised over the data.

    No orthonormal coefficient can exceed the output's standard deviation, so the
    default prior cannot bend the curve, whatever its degree.
    """
    design = _design(function, size, data.inputs)
    if not np.isfinite(design).all():
        raise ValueError("The model is not finite at some of the inputs.")
    root = np.sqrt(data.size)
    axes, triangle = np.linalg.qr(design[:-1].T)
    rest = (design[-1] - scaling.centre[-1]) / scaling.spread[-1]
    features = np.vstack([axes.T * root, rest])
    matrix = np.vstack([triangle / root / scaling.spread[-1], np.zeros(size)])
    base = np.append(np.zeros(len(triangle)), 1.0)
    metric = axes.T @ features.T / root
    origin = axes.sum(axis=0) * scaling.mean[-1] / root
    return Linear(features, matrix, base, metric, origin)


def _design(function: Function, size: int, inputs: Array) -> Array:
    """Each parameter's term, then the part that has no parameter: (P + 1, M)."""
    design = np.array(function(np.eye(size + 1, size), inputs))
    design[:-1] -= design[-1]
    return design


@dataclass(frozen=True)
class Curve:
    """Any function, with at most one noisy input."""

    function: Function
    scaling: Scaling
    inputs: Array  # (K, N), scaled
    noisy: int | None  # index of the noisy input

    @property
    def features(self) -> Array:
        return np.vstack([np.ones(self.inputs.shape[1]), self.inputs])

    def evaluate(self, parameters: Array, inputs: Array) -> Array:
        """Scaled values (S, ...) at scaled inputs (K, ...); NaN where undefined."""
        flat = self.scaling.restore_inputs(inputs.reshape(len(inputs), -1))
        with np.errstate(all="ignore"):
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
            level = self.evaluate(parameters, inputs)
            bend = slope = np.zeros_like(level)
        else:
            step = np.sqrt(3 * np.maximum(components.cov[self.noisy, self.noisy], 0))
            probes = inputs[:, None].repeat(3, axis=1)
            probes[self.noisy] += np.array([-1, 0, 1])[:, None, None] * step
            left, middle, right = self.evaluate(parameters, probes).swapaxes(0, 1)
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
