"""The mass matrix of NUTS, kept as a square root of its inverse.

NUTS moves in whitened coordinates with a unit mass, and this maps them to a position.
"""

from typing import NamedTuple, Self

import numpy as np

from .._model.arrays import Array


class MassMatrix(NamedTuple):
    """A dense block, and then a diagonal one. Its methods take vectors on the last axis."""

    dense: Array  # (D, D)
    diagonal: Array

    def unwhiten(self, white: Array) -> Array:
        """Changes of position (S, size)."""
        first, rest = np.split(white, [len(self.dense)], axis=-1)
        return np.hstack([np.einsum("ij,nj->ni", self.dense, first), rest * self.diagonal])

    def whiten_gradient(self, gradient: Array) -> Array:
        first, rest = np.split(gradient, [len(self.dense)])
        return np.append(first @ self.dense, rest * self.diagonal)

    def adapted(self, deviations: Array) -> Self:
        """Blended with the covariance of some draws (S, size) about their mean."""
        size, count = len(self.dense), len(deviations)
        white = np.linalg.solve(self.dense, deviations[:, :size].T)
        trust = 10 * size  # what was known before counts as this many draws
        cov = (white @ white.T + trust * np.eye(size)) / (count + trust)
        squares = (deviations[:, size:] ** 2).sum(axis=0) + trust * self.diagonal**2
        dense = self.dense @ np.linalg.cholesky(cov)
        return self._replace(dense=dense, diagonal=np.sqrt(squares / (count + trust)))
