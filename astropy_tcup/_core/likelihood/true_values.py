"""Draw each object's true values from their exact conditionals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ..data import Array
from ..measurement.components import Components
from ..scatter.quadrature import log_s68, node_terms
from .pointwise import Analysis, Draw

__all__ = ["Objects", "choose", "draw_normal", "summarise_objects"]

_VALUES_IN_MEMORY = 2e7


class Objects(NamedTuple):
    """Scaled. The rows are the noisy inputs, the true output, then its offset."""

    median: Array  # (K + 2, N)
    error: Array  # (K + 2, N), half of the central 68 % interval
    outlier_probability: Array  # (N,)


def summarise_objects(
    analysis: Analysis, draws: Sequence[Draw], rng: np.random.Generator
) -> Objects:
    """One conditional draw of every object for each posterior draw."""
    pieces = []
    most = int(_VALUES_IN_MEMORY / len(draws) / (len(analysis.data.values) + 1))
    for rows, parts in analysis.chunks(most):
        values = np.empty((len(draws), len(parts.cov) + 1, parts.values.shape[-1]))
        chance = np.zeros(values.shape[-1])
        for index, draw in enumerate(draws):
            values[index], beyond = _draw(analysis, draw, rows, parts, rng)
            chance += beyond / len(draws)
        low, median, high = np.quantile(
            values, ndtr([-1, 0, 1]), axis=0, overwrite_input=True
        )
        pieces.append((median, (high - low) / 2, np.minimum(chance, 1.0)))
    return Objects(*(np.concatenate(a, axis=-1) for a in zip(*pieces, strict=True)))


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
    analysis: Analysis,
    draw: Draw,
    rows: slice,
    parts: Components,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """True values and offsets, and the chance of an offset beyond 3 t scales."""
    parts, lines, distances = analysis.at(draw, parts)
    limit = analysis.data.limit[rows]
    terms, scatters = node_terms(distances, limit, draw.sigma_68, draw.nu)
    _, n_components, size = terms.shape
    node, component = np.divmod(choose(terms.reshape(-1, size), rng), n_components)

    def chosen(array: Array) -> Array:
        whole = np.broadcast_to(array, (*array.shape[:-2], n_components, size))
        return whole[..., component, np.arange(size)]

    scatter, cov = scatters[node], chosen(parts.cov)
    listed, variance = chosen(distances.residual), chosen(distances.variance)
    total, residual = scatter + variance, listed.copy()
    if (censored := limit != 0).any():
        # The measurement that was not reported lies beyond the limit.
        width = (limit * np.sqrt(total))[censored]
        log_share = log_ndtr(listed[censored] / width) - rng.exponential(size=len(width))
        residual[censored] = width * ndtri_exp(log_share)

    # Draw the noise and the offset from their priors, then correct them so that they
    # add up to the residual (Matheron's rule).
    slopes = chosen(lines.coefficients)[len(lines.coefficients) - len(cov) + 1 :]
    lever = np.vstack([-slopes, np.ones(size)])
    noise = draw_normal(cov, rng)
    offset, bend = np.sqrt([scatter, chosen(lines.variance)]) * rng.normal(size=(2, size))
    correction = (residual - offset - bend - (lever * noise).sum(axis=0)) / total
    noise += (cov * lever).sum(axis=1) * correction
    true = chosen(parts.values[-len(cov) :]) - noise
    true[-1] += residual - listed

    threshold = 3 * draw.sigma_68 / (1 if draw.nu is None else np.exp(log_s68(draw.nu)))
    mean = residual * scatter / total
    spread = np.sqrt(variance * scatter / total) + 1e-12 * threshold
    beyond = ndtr((mean - threshold) / spread) + ndtr((-mean - threshold) / spread)
    return np.vstack([true, offset + scatter * correction]), beyond
