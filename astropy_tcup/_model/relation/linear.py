"""A relation that is linear in its parameters: a line, a plane, or a sum of terms.

    scaled output = coefficients . features

For a line or a plane, the features are 1 and the scaled inputs. For any other sum, such as
a polynomial of exact inputs, they are its terms, made orthonormal over the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import AnyArray, Array
from ..data import Data, Scaling
from ..measurement.components import Components, Linearisation

#: Values (S, M) for parameters (S, P) and inputs (K, M).
Evaluate = Callable[[Array, Array], Array]
#: Parameters (S, P) with the tied ones filled in.
Tie = Callable[[Array], Array]
_MAX_CONDITION = 1e13  # which leaves three of the 16 digits


class Coefficients(NamedTuple):
    """A linear relation as the likelihood takes it."""

    coefficients: AnyArray  # (F, N), of the features

    def linearise(self, components: Components) -> Linearisation:
        """It is the same straight line for every component."""
        return Linearisation(self.coefficients[:, None])

    def for_groups(
        self, matrix: AnyArray, changes: list[AnyArray], index: AnyArray
    ) -> "Coefficients":
        """With ``matrix @ changes`` added. Each change has a value for every group."""
        from ..products import by_object  # which imports JAX

        return Coefficients(self.coefficients + by_object(matrix, changes, index))


@dataclass(frozen=True)
class Linear:
    """The scaled output is ``(matrix @ parameters + base) @ features``."""

    features: Array  # (F, N)
    matrix: Array  # (F, P)
    base: Array  # (F,)
    # The paper's prior is Normal(0, sd 2) on metric @ coefficients - origin, in
    # units of the output's standard deviation.
    metric: Array  # (R, F)
    origin: Array  # (R,)
    flat: bool  # a line or a plane
    tie: Tie | None = None  # if the matrix already allows for tied parameters

    pointwise = True  # see `Curve`

    def take(self, rows: Array | slice) -> "Linear":
        """For some of the objects."""
        return replace(self, features=self.features[:, rows])

    def at_data(self, parameters: Array) -> Array:
        """Scaled values (S, N) at the measured inputs."""
        return (parameters @ self.matrix.T + self.base) @ self.features

    def at_groups(self, parameters: Array, index: Array) -> Array:
        """The same (N,), for parameters (G, P) and the index of each object's group."""
        coefficients = parameters @ self.matrix.T + self.base
        return np.asarray((coefficients[index].T * self.features).sum(axis=0))

    def over_data(self) -> tuple[Array, Array]:
        """As ``metric`` and ``origin``, with features that are orthonormal on the data."""
        if not self.flat:
            return self.metric, self.origin
        # A trace of the plain metric keeps it whole if an input never varies alone.
        rows = self.features.T / np.sqrt(self.features.shape[1])
        metric = np.asarray(np.linalg.qr(np.vstack([rows, 1e-6 * self.metric]), mode="r"))
        return metric, metric[:, 0] * self.origin[0]

    def collinear(self, free: Array) -> Array:
        """Which of these parameters have terms that no data could tell apart."""
        return cancelling((self.metric @ self.matrix)[:, free], 1 / _MAX_CONDITION)

    def at(self, parameters: Array) -> Coefficients:
        """The likelihood's ingredient, for one set of parameters (P,)."""
        return Coefficients((self.matrix @ parameters + self.base)[:, None])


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
    """A relation that is linear in its inputs too."""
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
