"""Generalised least squares for the residuals, in a test for a trend.

Sampled offsets may have absorbed a trend. So we put them back into the residuals, and
whiten those with the whole covariance that they should then have.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from .._model.arrays import Array
from .._model.part import Values
from .._model.regression import Regression
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.shared.covariance import Correlated, Diagonalised

_RIDGE = 1e-10  # as a share of a variance, for a matrix that may be singular


def added_directions(columns: Array, basis: Array | None = None) -> tuple[Array, Array]:
    """Gram-Schmidt: what each column adds to an orthonormal basis, and which do add."""
    basis = np.zeros((len(columns), 0)) if basis is None else basis
    kept, start = [], basis.shape[1]
    for index, column in enumerate(columns.T):
        rest = column - basis @ (column @ basis)
        if rest @ rest > _RIDGE / 100 * (column @ column):
            rest -= basis @ (rest @ basis)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(index)
    return basis[:, start:], np.array(kept, int)


@dataclass(frozen=True)
class Whitening:
    """Everything is scaled."""

    distances: Array  # (N, S), the scores as distances along the output
    weight: Array  # (N,), one over the part of each error that is the object's own
    groups: tuple[Array, Array] | None = None  # each object's group, and the groups' widths
    matrix: Array | None = None  # (N, N), the covariance of whatever else is shared

    @classmethod
    def of(
        cls, regression: Regression, draws: list[Values], scores: Array, weight: Array
    ) -> Self:
        shared, scaling = regression.shared, regression.scaling
        if shared is None:
            return cls((scores / weight).T, weight)
        if isinstance(shared, Diagonalised):
            variances, axes = shared.spectrum
            scatter = (
                np.median([draw[SIGMA_68.name] for draw in draws]) / scaling.spread[-1]
            )
            scatter = scatter**2 + _RIDGE * variances.max()
            distances = axes @ (scores @ axes * np.sqrt(variances + scatter)).T
            return cls(distances, np.full(len(axes), scatter**-0.5), None, shared.matrix)
        offsets = np.array([shared.of_objects(draw, scaling) for draw in draws])
        if isinstance(shared, Correlated):
            matrix = shared.matrix - np.diag(shared.own**2 * (1 - 100 * _RIDGE))
            return cls((scores / weight + offsets).T, weight, None, matrix)
        if (widths := shared.widths) is None:
            sampled = np.array([shared.width(draw, scaling) for draw in draws])
            widths = np.full(shared.count, np.median(sampled))
            offsets *= widths[0] / sampled[:, None]
        return cls((scores / weight + offsets).T, weight, (shared.index, widths))

    def __call__(
        self, columns: Array, rows: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Some rows of these columns (N, J) and of the distances, made independent."""
        weight = self.weight[rows]
        both = np.hstack([columns, self.distances])[rows] * weight[:, None]
        if self.groups is not None:
            codes, widths = self.groups[0][rows], self.groups[1]
            totals = np.zeros((len(widths), both.shape[1]))
            np.add.at(totals, codes, both * weight[:, None])
            root = np.sqrt(1 + widths**2 * np.bincount(codes, weight**2, len(widths)))
            shared = (widths**2 / root / (1 + root))[:, None] * totals
            both -= weight[:, None] * shared[codes]
        elif self.matrix is not None:
            cov = self.matrix[rows][:, rows] * weight * weight[:, None]
            cov[np.diag_indices(len(cov))] += 1
            both = solve_triangular(_root(cov), both, lower=True)
        return both[:, : columns.shape[1]], both[:, columns.shape[1] :]


def _root(cov: Array) -> Array:
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:  # rounding has left a singular matrix below zero
        return np.linalg.cholesky(cov + (1 - np.linalg.eigvalsh(cov)[0]) * np.eye(len(cov)))
