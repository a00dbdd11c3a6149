"""Answers for dependent objects that use none of the package's code."""

import numpy as np

from benchmarks.recipes import s68

from ...helpers import assert_agree


def least_squares(design, y, cov):
    """Generalised least squares: the values and their covariance."""
    weighted = np.linalg.solve(cov, design)
    errors = np.linalg.inv(design.T @ weighted)
    return errors @ weighted.T @ y, errors


def assert_normal(draws, mean, variance):
    assert_agree(draws, mean + np.sqrt(variance) * np.array([-0.994, 0, 0.994]), 0.2)


def log_evidence(design, y, cov):
    """With the linear parameters integrated over flat priors."""
    values, errors = least_squares(design, y, cov)
    residual = y - design @ values
    volumes = np.linalg.slogdet(errors)[1] - np.linalg.slogdet(cov)[1]
    return (volumes - residual @ np.linalg.solve(cov, residual)) / 2


def gibbs(design, y, cov, nu, rng, size=12_000):
    """A line with t scatter, by sampling each object's offset and its precision.

    The priors are flat. It gives the parameters, with sigma_68 last.
    """
    variances, sigma, draws = np.ones(len(y)), 1.0, []
    factor = np.linalg.cholesky(cov)
    for _ in range(size):
        total = cov + np.diag(variances)
        values = rng.multivariate_normal(*least_squares(design, y, total))
        own = rng.normal(0, np.sqrt(variances))
        miss = y - design @ values - own - factor @ rng.normal(size=len(y))
        own += variances * np.linalg.solve(total, miss)
        precisions = rng.gamma((nu + 1) / 2, 2 / (nu + (own / sigma) ** 2))
        sigma = np.sqrt(precisions @ own**2 / rng.chisquare(len(y) - 1))
        variances = sigma**2 / precisions
        draws.append([*values, sigma * s68(nu)])
    return np.transpose(draws[500:])
