"""Whether a few objects far out in the inputs decide a plane's slopes against the rest.

The plane is fitted again, roughly, without them. Which objects are left out depends on
the inputs alone, so if all share one plane the change in slope has a known distribution
(Hausman 1978), however long the inputs' tails.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, log_ndtr, softmax

from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.part import Values
from .._model.population.outskirts import far_out
from .._model.relation.variables import Variables
from .samples import Leverage

__all__ = ["find_leverage"]

_MOST = 0.4  # the share of the objects that may be far out
_CHANCE = 0.002  # of a false alarm
_NU = 5.0  # of a refit with heavy tails
_OFF = 2.5  # sigmas from the others' plane, beyond which an object is named


class _Refit(NamedTuple):
    shift: Array  # (D,), of the variables
    cov: Array  # (D, D)
    scatter: float  # a variance
    freedom: float


class _Points(NamedTuple):
    """Expected values about the fitted plane, over each object's own stretch."""

    design: Array  # (N, D)
    residual: Array
    variance: Array
    limit: Array
    robust: bool

    def refit(self, rows: Array, scatter: float) -> _Refit:
        """Fisher scoring, from the fitted plane and this variance of the scatter."""
        design, listed, known, limit = (field[rows] for field in self[:4])
        size, limits = design.shape[1], limit != 0
        shift, spare = np.zeros(size), np.sum(~limits) - size
        for _ in range(30):
            total = known + scatter + 1e-20
            sigmas = (listed - design @ shift) / np.sqrt(total)
            weight = (_NU + 1) / (_NU + sigmas**2) if self.robust else np.ones(len(sigmas))
            pull, square = weight * sigmas, weight * sigmas**2
            worth = np.full(len(sigmas), (_NU + 1) / (_NU + 3) if self.robust else 1.0)
            margin = np.maximum((limit * sigmas)[limits], -3.0 if self.robust else -1e3)
            hazard = np.exp(-(margin**2) / 2 - log_ndtr(margin)) / np.sqrt(2 * np.pi)
            pull[limits], square[limits] = -limit[limits] * hazard, 1 - margin * hazard
            weight[limits] = worth[limits] = hazard * (margin + hazard)

            step = _inverse(design, weight / total) @ (pull / np.sqrt(total) @ design)
            excess = (square * (1 + size / spare) - 1) * total
            change = np.average(excess, weights=(total.min() / total) ** 2)
            shift, scatter = shift + step, max(scatter + change, scatter / 10)
            moved = np.sum((design @ step) ** 2 / total)
            if moved < 1e-3 and np.mean((known + scatter + 1e-20) / total - 1) ** 2 < 1e-4:
                break
        freedom = spare * (_NU / (_NU + 3) if self.robust else 1.0)
        return _Refit(shift, _inverse(design, worth / total), scatter, freedom)


def _inverse(design: Array, weights: Array) -> Array:
    """Of the information. A direction that the objects leave open gets a vast variance."""
    information = (design.T * weights) @ design
    ridge = 1e-12 * np.trace(information) + 1e-300
    return np.linalg.inv(information + ridge * np.eye(len(information)))


def find_leverage(
    likelihood: Likelihood, variables: Variables, centre: Array, values: Values
) -> Leverage | None:
    """``centre`` is the fitted plane's variables, and ``values`` a point near it."""
    assert variables.to_coefficients is not None
    data, matrix = likelihood.data, variables.to_coefficients.matrix
    if not (sloped := matrix[1:].any(axis=1)).any():
        return None
    far = far_out(data.inputs[sloped])
    spare = np.sum(~far & (data.limit == 0)) - variables.size
    if not (0 < far.mean() <= _MOST and spare >= 3):
        return None
    points = _expected(likelihood, matrix, values)
    scatter = float(likelihood.scatter.width(values)) ** 2
    rest = points.refit(~far, scatter)
    _, strengths, axes = np.linalg.svd(matrix[1:], full_matrices=False)
    turns = axes[strengths > 1e-9 * strengths[0]]

    def is_significant(change: Array) -> bool:
        square = (
            change @ turns.T @ np.linalg.pinv(turns @ rest.cov @ turns.T) @ turns @ change
        )
        return bool(fdtrc(len(turns), rest.freedom, square / len(turns)) < _CHANCE)

    # The second test rules out a prior, a bound or the refit's roughness as the cause.
    if not is_significant(rest.shift):
        return None
    if not is_significant(rest.shift - points.refit(np.ones_like(far), scatter).shift):
        return None
    residual = points.residual - points.design @ rest.shift
    unsure = ((points.design @ rest.cov) * points.design).sum(axis=1)
    off = residual**2 > _OFF**2 * (points.variance + rest.scatter + unsure)
    off &= far & (data.limit * residual <= 0)
    return Leverage(off if off.any() else far, variables.named(centre + rest.shift))


def _expected(likelihood: Likelihood, matrix: Array, values: Values) -> _Points:
    pieces = []
    for rows, components in likelihood.chunks():
        finished, _, (log_weight, residual, variance) = likelihood.at(
            values, rows, components
        )
        weight = softmax(log_weight, axis=0)
        stretch = (weight * likelihood.stretch(values, rows, finished)).sum(axis=0)
        mean = (weight * residual).sum(axis=0)
        spread = (weight * (variance + (residual - mean) ** 2)).sum(axis=0)
        features = (weight * finished.values[:-1]).sum(axis=1)
        pieces.append(np.vstack([features, mean, spread / stretch]) / stretch)
    *features, residual, variance = np.hstack(pieces)
    design, robust = np.transpose(features) @ matrix, likelihood.scatter.heavy_tailed
    return _Points(design, residual, variance, likelihood.data.limit, robust)
