"""Which objects lie far out in the inputs.

This is a robust Mahalanobis distance, from the mean and covariance of the tightest 60 % of
the objects (Rousseeuw & Van Driessen 1999). A clump of outliers cannot then hide itself.
"""

import numpy as np
from scipy.special import chdtr, chdtri

from ..arrays import Array

_CORE = 0.6  # the share of the objects that is taken to hold no interloper
_KEPT = 0.995  # of a normal bulk


def far_out(inputs: Array) -> Array:
    """Which scaled inputs (K, N) lie beyond the bulk, even if a third of them do."""
    n_inputs, size = inputs.shape

    def distances(rows: Array) -> Array:
        centred = inputs - inputs[:, rows].mean(axis=1, keepdims=True)
        cov = centred[:, rows] @ centred[:, rows].T / max(rows.sum() - 1, 1)
        ridge = (1e-9 + 1e-12 * np.trace(cov)) * np.eye(n_inputs)
        return np.asarray((np.linalg.solve(cov + ridge, centred) * centred).sum(axis=0))

    def shrinkage(share: float) -> float:
        """Of a normal's variance, when only its inner share is kept."""
        return float(chdtr(n_inputs + 2, chdtri(n_inputs, 1 - share)) / share)

    squares, rank = (inputs**2).sum(axis=0), int(_CORE * size)
    for _ in range(4):
        squares = distances(squares <= np.partition(squares, rank)[rank])
    edge = chdtri(n_inputs, 1 - _KEPT)
    near = squares * shrinkage(_CORE) <= edge
    for _ in range(3):
        if near.all():
            break
        near = distances(near) * shrinkage(_KEPT) <= edge
    return np.asarray(~near)
