"""Scores as distances along the output, and the covariance that those should have."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.part import Values
from .._model.shared import OFFSETS, Correlated, Grouped, Integrated
from .._model.shared.groups import SIGMA_GROUP

__all__ = ["Noise"]


@dataclass(frozen=True)
class Noise:
    """Shared offsets are put back, since they may have absorbed a trend."""

    distances: Array  # (N, S)
    lever: Array  # (N,), one over the part of each error that is its own
    groups: tuple[Array, Array] | None = None  # each object's, and their widths
    matrix: Array | None = None  # (N, N), of whatever else is shared

    @classmethod
    def of(
        cls, likelihood: Likelihood, draws: list[Values], scores: Array, lever: Array
    ) -> Self:
        shared = likelihood.shared
        if shared is None:
            return cls((scores / lever).T, lever)
        if isinstance(shared, Integrated):
            variances, axes = shared.spectrum
            scatter = np.median([likelihood.scatter.width(draw) for draw in draws]) ** 2
            scatter += 1e-11 * variances.max()
            distances = axes @ (scores @ axes * np.sqrt(variances + scatter)).T
            return cls(distances, np.full(len(axes), scatter**-0.5), None, shared.matrix)
        offsets = np.array([draw[OFFSETS][shared.index] for draw in draws])
        if isinstance(shared, Correlated):
            matrix = shared.matrix - np.diag((shared.own * (1 - 1e-8)) ** 2)
            return cls((scores / lever + offsets).T, lever, None, matrix)
        assert isinstance(shared, Grouped)
        if (widths := shared.widths) is None:
            sampled = np.array([draw[SIGMA_GROUP.name] for draw in draws])
            widths = np.full(shared.count, np.median(sampled))
            offsets *= widths[0] / sampled[:, None]
        return cls((scores / lever + offsets).T, lever, (shared.index, widths))

    def whiten(
        self, columns: Array, rows: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Some rows of these columns (N, J) and of the distances, made independent."""
        lever = self.lever[rows]
        both = np.hstack([columns, self.distances])[rows] * lever[:, None]
        if self.groups is not None:
            codes, widths = self.groups[0][rows], self.groups[1]
            totals = np.zeros((len(widths), both.shape[1]))
            np.add.at(totals, codes, both * lever[:, None])
            root = np.sqrt(1 + widths**2 * np.bincount(codes, lever**2, len(widths)))
            both -= (lever * (widths**2 / root / (1 + root))[codes])[:, None] * totals[
                codes
            ]
        elif self.matrix is not None:
            cov = self.matrix[rows][:, rows] * lever * lever[:, None]
            cov[np.diag_indices(len(cov))] += 1
            both = solve_triangular(_root(cov), both, lower=True)
        return both[:, : columns.shape[1]], both[:, columns.shape[1] :]


def _root(cov: Array) -> Array:
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:  # rounding has left a singular matrix below zero
        return np.linalg.cholesky(cov + (1 - np.linalg.eigvalsh(cov)[0]) * np.eye(len(cov)))
