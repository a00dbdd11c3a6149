"""What a fit says of single objects, when their errors have a covariance matrix."""

from dataclasses import replace

import numpy as np

from ..._model.arrays import Array, log_normal
from ..._model.part import Values
from ..._model.regression import Regression
from ..._model.scatter.sigma_68 import LEAST_WIDTH, SIGMA_68
from ..._model.shared.base import OFFSETS
from ..._model.shared.covariance import Correlated, Diagonalised


def rotated_residuals(regression: Regression, draws: list[Values]) -> tuple[Array, Array]:
    """Scaled residuals (S, N) along the eigenvectors, and the scatter's variance (S, 1)."""
    parameters = np.array([[draw[name] for name in regression.names] for draw in draws])
    residuals = regression.data.output - regression.relation.at_data(parameters)
    widths = (
        np.array([[draw[SIGMA_68.name]] for draw in draws]) / regression.scaling.spread[-1]
    )
    return residuals @ regression.shared.spectrum[1], np.maximum(widths, LEAST_WIDTH) ** 2


def leave_one_out(regression: Regression, draws: list[Values]) -> Array:
    """(S, N): the log density of each output given all the others, in the data's unit.

    It is for a `Diagonalised` covariance (Sundararajan & Keerthi 2001).
    """
    variances, axes = regression.shared.spectrum
    rotated, scatter = rotated_residuals(regression, draws)
    variance = 1 / (1 / (variances + scatter) @ axes.T**2)
    residual = rotated / (variances + scatter) @ axes.T * variance
    return np.asarray(
        log_normal(residual, variance) - np.log(regression.scaling.spread[-1])
    )


def with_offsets(
    regression: Regression, draws: list[Values], rng: np.random.Generator
) -> tuple[Regression, list[Values]]:
    """Draw any offsets that were integrated out, given the data."""
    if not isinstance(regression.shared, Diagonalised):
        return regression, draws
    variances, axes = regression.shared.spectrum
    rotated, scatter = rotated_residuals(regression, draws)
    share = variances / (variances + scatter)
    return _given(
        regression, draws, rng.normal(share * rotated, np.sqrt(share * scatter)) @ axes.T
    )


def with_new_offsets(
    regression: Regression, draws: list[Values], rng: np.random.Generator
) -> tuple[Regression, list[Values]]:
    """As measuring the objects again would give. A group's offset is its own, and stays."""
    if not isinstance(regression.shared, Correlated | Diagonalised):
        return regression, draws
    factor = regression.shared.factor
    return _given(
        regression, draws, rng.normal(size=(len(draws), factor.shape[1])) @ factor.T
    )


def _given(
    regression: Regression, draws: list[Values], offsets: Array
) -> tuple[Regression, list[Values]]:
    if isinstance(regression.shared, Diagonalised):  # its offsets are the whole errors
        regression = replace(regression, data=regression.data.with_output_errors(0.0))
    offsets = offsets * regression.scaling.spread[-1]
    return regression, [d | {OFFSETS: own} for d, own in zip(draws, offsets, strict=True)]
