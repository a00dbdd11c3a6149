"""What a finished fit says of single objects, when their errors have a covariance."""

from dataclasses import replace

import numpy as np

from ..data import Array
from ..part import Values
from ..scatter.base import normal_log_likelihood
from ..shared import OFFSETS, Correlated, Integrated
from .pointwise import Likelihood

__all__ = ["left_out", "turned_residuals", "with_new_offsets", "with_offsets"]


def turned_residuals(likelihood: Likelihood, draws: list[Values]) -> tuple[Array, Array]:
    """Residuals (S, N) along the covariance's axes, and the scatter's variance (S, 1)."""
    assert isinstance(likelihood.shared, Integrated)
    parameters = np.array([[draw[name] for name in likelihood.names] for draw in draws])
    residuals = likelihood.data.output - likelihood.relation.at_data(parameters)
    widths = np.array([[likelihood.scatter.width(draw)] for draw in draws])
    return residuals @ likelihood.shared.spectrum[1], widths**2


def left_out(likelihood: Likelihood, draws: list[Values]) -> Array:
    """(S, N): the log density of each output, given all the others.

    It is for an `Integrated` covariance (Sundararajan & Keerthi 2001).
    """
    assert isinstance(likelihood.shared, Integrated)
    (variances, axes), (turned, scatter) = (
        likelihood.shared.spectrum,
        turned_residuals(likelihood, draws),
    )
    variance = 1 / (1 / (variances + scatter) @ axes.T**2)
    miss = turned / (variances + scatter) @ axes.T * variance
    return np.asarray(normal_log_likelihood(miss, variance, censored=False))


def with_offsets(
    likelihood: Likelihood, draws: list[Values], rng: np.random.Generator
) -> tuple[Likelihood, list[Values]]:
    """Draw any offsets that were integrated out, given the data."""
    if not isinstance(likelihood.shared, Integrated):
        return likelihood, draws
    (variances, axes), (turned, scatter) = (
        likelihood.shared.spectrum,
        turned_residuals(likelihood, draws),
    )
    share = variances / (variances + scatter)
    errors = rng.normal(share * turned, np.sqrt(share * scatter))
    return _given(likelihood, draws, errors @ axes.T)


def with_new_offsets(
    likelihood: Likelihood, draws: list[Values], rng: np.random.Generator
) -> tuple[Likelihood, list[Values]]:
    """As measuring the objects again would give. A group's offset is its own, and stays."""
    if not isinstance(likelihood.shared, Correlated | Integrated):
        return likelihood, draws
    factor = likelihood.shared.factor
    return _given(
        likelihood, draws, rng.normal(size=(len(draws), factor.shape[1])) @ factor.T
    )


def _given(
    likelihood: Likelihood, draws: list[Values], offsets: Array
) -> tuple[Likelihood, list[Values]]:
    if isinstance(likelihood.shared, Integrated):  # its offsets are the whole errors
        likelihood = replace(likelihood, data=likelihood.data.with_output_errors(0.0))
    return likelihood, [d | {OFFSETS: own} for d, own in zip(draws, offsets, strict=True)]
