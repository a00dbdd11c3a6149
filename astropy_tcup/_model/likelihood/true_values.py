"""Draw each object's true values from their exact conditionals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri_exp

from ..data import Array
from ..measurement.components import Components, log_sum, matched_components
from ..measurement.kernel import Kernel, output_kernel
from ..part import Values
from ..shared import Grouped
from .pointwise import Likelihood

__all__ = ["TrueValues", "choose", "draw_normal", "summarise_true_values"]

_VALUES_IN_MEMORY = 2e7


class TrueValues(NamedTuple):
    """Scaled. The rows are the noisy inputs, the true output, then its offset."""

    median: Array  # (K + 2, N)
    error: Array  # (K + 2, N), half of the central 68 % interval
    outlier_probability: Array  # (N,)
    background_probability: Array  # (N,)


def summarise_true_values(
    likelihood: Likelihood, draws: Sequence[Values], rng: np.random.Generator
) -> TrueValues:
    """One conditional draw of every object for each posterior draw."""
    pieces, kernel = [], output_kernel(likelihood.data, likelihood.detail, signed=False)
    most = int(_VALUES_IN_MEMORY / len(draws) / (len(likelihood.data.values) + 1))
    for rows, components in likelihood.chunks(most):
        values = np.empty(
            (len(draws), len(components.cov) + 1, components.values.shape[-1])
        )
        chance = np.zeros((2, values.shape[-1]))
        for index, draw in enumerate(draws):
            values[index], *own = _draw(likelihood, draw, rows, components, kernel, rng)
            chance += np.array(own) / len(draws)
        low, median, high = np.quantile(
            values, ndtr([-1, 0, 1]), axis=0, overwrite_input=True
        )
        pieces.append((median, (high - low) / 2, *np.minimum(chance, 1.0)))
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
    measured: Components,
    kernel: Kernel | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """True values and offsets, and the chances of an outlier and of the background."""
    components, lines, distances = likelihood.at(draw, rows, measured)
    n_components, size = distances.residual.shape
    stretch = np.broadcast_to(
        likelihood.stretch(draw, rows, components), (n_components, size)
    )
    limit, objects = likelihood.data.limit[rows], np.arange(size)
    sides, stretches = limit[None], stretch
    if kernel is not None:
        kernel = kernel.take(rows)
        distances, sides = kernel.apply(distances), kernel.side.repeat(n_components, axis=0)
        stretches = np.tile(stretch, (len(kernel.side), 1))
    terms, scatters = likelihood.terms(draw, distances, sides, stretches)
    node, pair = np.divmod(choose(terms.reshape(-1, size), rng), terms.shape[1])
    row, component = np.divmod(pair, n_components)

    def chosen(array: Array) -> Array:
        whole = np.broadcast_to(array, (*array.shape[:-2], n_components, size))
        return whole[..., component, objects]

    values, cov = chosen(components.values[-len(components.cov) :]), chosen(components.cov)
    side = limit
    if kernel is not None:
        values[-1] += kernel.shift[row, objects]
        cov[-1, -1] = np.maximum(cov[-1, -1] + kernel.variance[row, objects], 0.0)
        side = kernel.side[row, objects]
    slopes = chosen(lines.coefficients)[len(lines.coefficients) - len(cov) + 1 :]
    member = _Line(
        values,
        cov,
        np.vstack([-slopes, np.ones(size)]),
        distances.residual[pair, objects],
        distances.variance[pair, objects],
        chosen(lines.variance),
        scatters[node, pair, objects],
    )
    true, residual = member.draw(side, rng)
    if isinstance(
        likelihood.shared, Grouped
    ):  # unlike a shared error, it is part of the truth
        true[-2] += likelihood.shared.shifts(draw, rows)
    threshold = likelihood.scatter.outlier_threshold(draw) * chosen(stretch)
    share = member.scatter / (member.scatter + member.variance)
    mean, spread = residual * share, np.sqrt(member.variance * share) + 1e-12 * threshold
    beyond = ndtr((mean - threshold) / spread) + ndtr((-mean - threshold) / spread)
    if likelihood.background is None:
        return true, beyond, np.zeros(size)

    level = log_sum(terms.reshape(-1, size))
    chance = expit(-np.subtract(*likelihood.origins(draw, rows, measured, level)))
    other = _in_background(likelihood, draw, rows).draw(limit, rng)[0][-len(true) :]
    other[-1] = member.residual + (member.lever * (other[:-1] - values)).sum(axis=0)
    beyond += chance * ((np.abs(other[-1]) > threshold) - beyond)
    return np.where(rng.random(size) < chance, other, true), beyond, chance


class _Line(NamedTuple):
    """One Gaussian for each object, beside a line with normal scatter."""

    values: Array  # (K + 1, N), of the noisy inputs and the output
    cov: Array
    lever: Array  # (K + 1, N), the effect of each value on the residual
    residual: Array
    variance: Array  # of the residual, without the scatter
    bend: Array  # the part of that which is a curve's
    scatter: Array  # a variance

    def draw(self, limit: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The true values with the offset below them, and the measured residual."""
        total, residual = self.scatter + self.variance, self.residual.copy()
        if (censored := limit != 0).any():
            # The measurement that was not reported lies beyond the limit.
            width = (limit * np.sqrt(total))[censored]
            log_share = log_ndtr(residual[censored] / width)
            log_share -= rng.exponential(size=len(width))
            residual[censored] = width * ndtri_exp(log_share)

        # Draw the noise and the offset from their priors, then correct them so that they
        # add up to the residual (Matheron's rule).
        noise = draw_normal(self.cov, rng)
        offset, bend = np.sqrt([self.scatter, self.bend]) * rng.normal(size=(2, len(total)))
        correction = (residual - offset - bend - (self.lever * noise).sum(axis=0)) / total
        noise += (self.cov * self.lever).sum(axis=1) * correction
        true = self.values - noise
        true[-1] += residual - self.residual
        return np.vstack([true, offset + self.scatter * correction]), residual


def _in_background(likelihood: Likelihood, draw: Values, rows: slice) -> _Line:
    """The background is a level line, with a population and a scatter of its own."""
    assert likelihood.background is not None
    cloud = likelihood.background.cloud(draw)
    own, residual, _ = cloud.given_inputs(matched_components(likelihood.data.take(rows)))
    values, cov = own.values[:, 0], own.cov[:, :, 0]
    lever, zeros = np.zeros_like(values), np.zeros(values.shape[1])
    lever[-1] = 1.0
    scatter = zeros + cloud.width[-1] ** 2
    return _Line(values, cov, lever, residual[0], cov[-1, -1], zeros, scatter)
