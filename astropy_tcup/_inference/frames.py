"""The metric of NUTS: the map from the unit normals that it moves in to a position."""

from typing import NamedTuple, Self

import numpy as np

from .._model.data import Array

__all__ = ["Frame"]


class Frame(NamedTuple):
    """Its methods take vectors on the last axis."""

    matrix: Array  # (D, D)
    scales: Array  # of any shared offsets' coordinates, which are taken as independent

    def steps(self, white: Array) -> Array:
        """Changes of position."""
        own, more = np.split(white, [len(self.matrix)], axis=-1)
        return np.hstack([np.einsum("ij,nj->ni", self.matrix, own), more * self.scales])

    def whiten(self, gradient: Array) -> Array:
        own, more = np.split(gradient, [len(self.matrix)])
        return np.append(own @ self.matrix, more * self.scales)

    def learned(self, deviations: Array) -> Self:
        """Blended with the covariance of some draws about their mean."""
        size, count = len(self.matrix), len(deviations)
        white = np.linalg.solve(self.matrix, deviations[:, :size].T)
        trust = 10 * size  # the curvature counts as this many draws
        cov = (white @ white.T + trust * np.eye(size)) / (count + trust)
        squares = (deviations[:, size:] ** 2).sum(axis=0) + trust * self.scales**2
        return self._replace(
            matrix=self.matrix @ np.linalg.cholesky(cov),
            scales=np.sqrt(squares / (count + trust)),
        )
