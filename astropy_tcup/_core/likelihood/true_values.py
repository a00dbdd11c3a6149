"""Values each object's true values from their exact conditionals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..data import Array
from ..measurement.components import Components
from ..part import Values
from .pointwise import Likelihood

__all__ = ["TrueValues", "choose", "draw_normal", "summarise_true_values"]

_VALUES_IN_MEMORY = 2e7


class TrueValues(NamedTuple):
    """Scaled. The rows are the noisy inputs, the true output, then its offset."""

    median: Array  # (K + 2, N)
    error: Array  # (K + 2, N), half of the central 68 % interval
    outlier_probability: Array  # (N,)


def summarise_true_values(
    likelihood: Likelihood, draws: Sequence[Values], rng: np.random.Generator
) -> TrueValues:
    """One conditional draw of every object for each posterior draw."""
    pieces = []
    most = int(_VALUES_IN_MEMORY / len(draws) / (len(likelihood.data.values) + 1))
    for rows, components in likelihood.chunks(most):
        values = np.empty(
            (len(draws), len(components.cov) + 1, components.values.shape[-1])
        )
        chance = np.zeros(values.shape[-1])
        for index, draw in enumerate(draws):
            values[index], beyond = _draw(likelihood, draw, rows, components, rng)
            chance += beyond / len(draws)
        low, median, high = np.quantile(
            values, ndtr([-1, 0, 1]), axis=0, overwrite_input=True
        )
        pieces.append((median, (high - low) / 2, np.minimum(chance, 1.0)))
    return TrueValues(*(np.concatenate(a, axis=-1) for a in zip(*pieces, strict=True)))


def choose(log_weight: Array, rng: np.random.Generator) -> Array:
    """For each column, a random row in proportion to its weight."""
    total = np.exp(log_weight - log_weight.max(axis=0)).cumsum(axis=0)
    return (total < rng.random(total.shape[1]) * total[-1]).sum(axis=0)


def draw_normal(cov: Array, rng: np.random.Generator) -> Array:
    """One zero-mean draw (K, N) for each covariance (K, K, N), singular or not."""
    result = np.zeros(cov.shape[1:])
    scale = np.einsum("iin->in", cov)
    for row in range(len(cov)):
        pivot = cov[row, row]
        column = cov[row] / np.sqrt(np.where(pivot > 1e-12 * scale[row], pivot, np.inf))
        result += column * rng.standard_normal(len(pivot))
        cov = cov - column[:, None] * column
    return result


def _draw(
    likelihood: Likelihood,
    draw: Values,
    rows: slice,
    components: Components,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """True values and offsets, and the chance that an offset is an outlier's."""
    components, lines, distances = likelihood.at(draw, components)
    limit = likelihood.data.limit[rows]
    terms, scatters = likelihood.terms(draw, rows, distances)
    _, n_components, size = terms.shape
    node, component = np.divmod(choose(terms.reshape(-1, size), rng), n_components)

    def chosen(array: Array) -> Array:
        whole = np.broadcast_to(array, (*array.shape[:-2], n_components, size))
        return whole[..., component, np.arange(size)]

    scatter, cov = scatters[node, component, np.arange(size)], chosen(components.cov)
    listed, variance = chosen(distances.residual), chosen(distances.variance)
    total, residual = scatter + variance, listed.copy()
    if (censored := limit != 0).any():
        # The measurement that was not reported lies beyond the limit.
        width = (limit * np.sqrt(total))[censored]
        log_share = log_ndtr(listed[censored] / width) - rng.exponential(size=len(width))
        residual[censored] = width * ndtri_exp(log_share)

    # Values the noise and the offset from their priors, then correct them so that they
    # add up to the residual (Matheron's rule).
    slopes = chosen(lines.coefficients)[len(lines.coefficients) - len(cov) + 1 :]
    lever = np.vstack([-slopes, np.ones(size)])
    noise = draw_normal(cov, rng)
    offset, bend = np.sqrt([scatter, chosen(lines.variance)]) * rng.normal(size=(2, size))
    correction = (residual - offset - bend - (lever * noise).sum(axis=0)) / total
    noise += (cov * lever).sum(axis=1) * correction
    true = chosen(components.values[-len(cov) :]) - noise
    true[-1] += residual - listed

    threshold = likelihood.scatter.outlier_threshold(draw)
    mean = residual * scatter / total
    spread = np.sqrt(variance * scatter / total) + 1e-12 * threshold
    beyond = ndtr((mean - threshold) / spread) + ndtr((-mean - threshold) / spread)
    return np.vstack([true, offset + scatter * correction]), beyond
