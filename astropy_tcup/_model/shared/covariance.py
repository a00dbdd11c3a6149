"""A covariance of the outputs' errors between objects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data import Array
from ..trees import host_only
from .base import Apart, Directions, Shared

__all__ = ["Correlated", "Integrated", "correlations", "own_errors"]

_NEGLIGIBLE = 1e-9  # as a share of a variance


def correlations(matrix: Array) -> tuple[Array, Array]:
    """The errors, and their correlations. One that is zero is taken as independent."""
    errors = np.sqrt(np.diag(matrix))
    scale = 1 / np.where(errors > 0, errors, np.inf)
    correlation = matrix * scale
    correlation *= scale[:, None]
    np.fill_diagonal(correlation, 1.0)
    return errors, correlation


def own_errors(matrix: Array) -> Array:
    """As much of each error as can be called independent, and leave a covariance.

    They are in proportion to what would be left of each if all the others were known. Any
    such split gives the same posterior, and this one is quick to sample.
    """
    errors, correlation = correlations(matrix)
    strengths, axes = np.linalg.eigh(correlation)
    # Rounding may have left a singular matrix a little below zero.
    ridge = _NEGLIGIBLE - 2 * min(strengths[0], 0.0)
    root = np.sqrt(axes**2 @ (1 / (strengths + ridge)))
    correlation[np.diag_indices(len(errors))] += ridge
    share = np.linalg.eigvalsh(correlation * root * root[:, None])[0]
    return np.asarray(errors * np.minimum(np.sqrt(max(share, 0.0)) / root, 1.0))


@dataclass(frozen=True)
class Correlated(Shared):
    """Each object has an error of its own, and an offset that holds the rest."""

    matrix: Array = host_only()  # (N, N), the whole covariance
    own: Array = host_only()  # (N,), see `own_errors`

    @cached_property
    def factor(self) -> Array:
        """(N, R): the offsets are this times unit normals."""
        errors, rest = correlations(self.matrix)
        np.fill_diagonal(rest, (errors > 0) - (self.own / np.where(errors, errors, 1)) ** 2)
        strengths, axes = np.linalg.eigh(rest)
        first = min(np.searchsorted(strengths, 10 * _NEGLIGIBLE), len(errors) - 1)
        return np.asarray(
            errors[:, None] * axes[:, first:] * np.sqrt(np.abs(strengths[first:]))
        )

    def reach(self, output: Array) -> float:
        return float(np.sqrt(np.median(np.diag(self.matrix))))

    def directions(self, weights: Array) -> Directions:
        axes = np.linalg.eigh((self.factor.T * weights) @ self.factor)[1]
        return Directions(self.factor @ axes, np.ones(len(axes)), mixed=True)


@dataclass(frozen=True)
class Integrated(Shared):
    """With normal scatter of one width and nothing else unknown, no offset is sampled.

    Along the covariance's own axes the residuals are independent, whatever that width.
    """

    matrix: Array = host_only()  # (N, N)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The variances (N,), and their axes as columns."""
        variances, axes = np.linalg.eigh(self.matrix)
        return np.maximum(variances, 0.0), axes

    @cached_property
    def factor(self) -> Array:
        """As `Correlated.factor`, for the whole of each error."""
        return np.asarray(self.spectrum[1] * np.sqrt(self.spectrum[0]))

    def reach(self, output: Array) -> float:
        return float(np.sqrt(np.median(np.diag(self.matrix))))

    def apart(self, residual: Array, variance: Array) -> Apart:
        variances, axes = self.spectrum
        return Apart(residual @ axes, variances, np.zeros(self.count))
