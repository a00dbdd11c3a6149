"""A covariance matrix of the outputs' errors, split into its own and its shared parts."""

import numpy as np

from ..arrays import Array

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
    """As much of each error as can be called independent, and still leave a covariance.

    They are in proportion to what would be left of each if all the others were known. Any
    such split gives the same posterior, and this one is quick to sample.
    """
    errors, correlation = correlations(matrix)
    eigenvalues, axes = np.linalg.eigh(correlation)
    # Rounding may have left a singular matrix a little below zero.
    ridge = _NEGLIGIBLE - 2 * min(eigenvalues[0], 0.0)
    root = np.sqrt(axes**2 @ (1 / (eigenvalues + ridge)))
    correlation[np.diag_indices(len(errors))] += ridge
    share = np.linalg.eigvalsh(correlation * root * root[:, None])[0]
    return np.asarray(errors * np.minimum(np.sqrt(max(share, 0.0)) / root, 1.0))


def shared_factor(matrix: Array, own: Array) -> Array:
    """L, of shape (N, R), such that L @ L.T + diag(own**2) is the matrix."""
    errors, rest = correlations(matrix)
    np.fill_diagonal(rest, (errors > 0) - (own / np.where(errors, errors, 1)) ** 2)
    eigenvalues, axes = np.linalg.eigh(rest)
    first = min(np.searchsorted(eigenvalues, 10 * _NEGLIGIBLE), len(errors) - 1)
    return np.asarray(
        errors[:, None] * axes[:, first:] * np.sqrt(np.abs(eigenvalues[first:]))
    )
