"""Draw each object's true values, which the sampler has integrated out.

For one draw of the parameters, we choose one of the object's components, and then one of
the normals that make up the scatter. Everything is then Gaussian, so the true values follow
exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr, ndtr, ndtri_exp

from ..._model.arrays import TINY, Array, choose, log_normal
from ..._model.measurement.outputs import OutputComponents, output_components
from ..._model.part import Values
from ..._model.regression import Prediction, Regression
from .evaluation import log_odds_of_outlier, log_terms

_VALUES_IN_MEMORY = 20_000_000


class TrueValues(NamedTuple):
    """Scaled. The rows are any noisy inputs, the output, and its intrinsic offset."""

    median: Array  # (K + 2, N)
    error: Array  # (K + 2, N), half of the central 68 % interval
    outlier_probability: Array  # (N,)
    background_probability: Array  # (N,)


def summarise_true_values(
    regression: Regression, draws: Sequence[Values], rng: np.random.Generator
) -> TrueValues:
    """From one draw of every object for each draw of the posterior."""
    pieces, n_rows = [], len(regression.data.values) + 1
    for chunk in regression.chunks(_VALUES_IN_MEMORY // (len(draws) * n_rows)):
        output = output_components(chunk.data, chunk.detail, signed=False)
        values = np.empty((len(draws), len(chunk.components.cov) + 1, chunk.data.size))
        chances = np.zeros((2, chunk.data.size))
        for index, draw in enumerate(draws):
            values[index], *own = _draw(chunk, chunk.predict(draw), output, rng)
            chances += np.array(own) / len(draws)
        low, median, high = np.quantile(
            values, ndtr([-1, 0, 1]), axis=0, overwrite_input=True
        )
        pieces.append((median, (high - low) / 2, *np.minimum(chances, 1.0)))
    return TrueValues(*(np.concatenate(a, axis=-1) for a in zip(*pieces, strict=True)))


def draw_normal(cov: Array, rng: np.random.Generator) -> Array:
    """One draw (K, N) about zero for each covariance (K, K, N), singular or not."""
    result, variances = np.zeros(cov.shape[1:]), np.einsum("iin->in", cov)
    for row in range(len(cov)):
        pivot = cov[row, row]
        column = cov[row] / np.sqrt(np.where(pivot > 1e-12 * variances[row], pivot, np.inf))
        result += column * rng.standard_normal(len(pivot))
        cov = cov - column[:, None] * column
    return result


def _draw(
    regression: Regression,
    prediction: Prediction,
    output: OutputComponents | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """True values and offsets, and the chances of an outlier and of the background."""
    ingredients, member = prediction.ingredients, _Gaussian.chosen(prediction, output, rng)
    true, residual = member.draw(rng)
    if ingredients.bias is not None:  # unlike an intercept, it is no part of the truth
        true[-2] -= ingredients.bias
    # The offset is normal at this point, so its chance of being large has a closed form.
    threshold = 3 * ingredients.scatter.scale * member.width
    share = member.scatter / (member.scatter + member.variance)
    mean, spread = residual * share, np.sqrt(member.variance * share) + TINY
    beyond = ndtr((mean - threshold) / spread) + ndtr((-mean - threshold) / spread)
    if ingredients.outliers is None:
        return true, beyond, np.zeros(len(beyond))

    chance = expit(log_odds_of_outlier(regression, prediction, given_output=True))
    measured, limits = regression.all_axes
    outlier = _Gaussian.chosen(Prediction.of(measured, ingredients.outliers), limits, rng)
    other = outlier.draw(rng)[0][-len(true) :]
    other[-1] = member.residual + (member.gradient * (other[:-1] - member.values)).sum(
        axis=0
    )
    beyond += chance * ((np.abs(other[-1]) > threshold) - beyond)
    return np.where(rng.random(len(chance)) < chance, other, true), beyond, chance


class _Gaussian(NamedTuple):
    """One Gaussian for each object, beside a straight line with normal scatter."""

    values: Array  # (K + 1, N), of any noisy inputs and the output
    cov: Array
    gradient: Array  # (K + 1, N), of the residual with respect to those values
    residual: Array
    variance: Array  # of the residual, without the scatter
    curvature: Array  # the part of that variance which a curve adds
    scatter: Array  # a variance
    width: Array  # sigma_68
    side: Array  # as `Data.limit`

    @classmethod
    def chosen(
        cls,
        prediction: Prediction,
        output: OutputComponents | None,
        rng: np.random.Generator,
    ) -> "_Gaussian":
        """One term of each object's likelihood, in proportion to its size."""
        ingredients, components, line, residuals = prediction
        count, size = residuals.residual.shape
        objects, pair = np.arange(size), np.zeros(size, int)
        if count > 1 or output is not None:
            pair = choose(
                log_terms(residuals, ingredients.scatter, output).reshape(-1, size), rng
            )
        row, component = np.divmod(pair, count)

        def own(array: Array) -> Array:
            whole = np.broadcast_to(array, (*np.shape(array)[:-2], count, size))
            return whole[..., component, objects]

        values, cov = own(components.values[-len(components.cov) :]), own(components.cov)
        (residual, variance, width), side = map(own, residuals[1:]), np.zeros(size)
        if output is not None:
            _, shift, more, side, _ = (field[row, objects] for field in output)
            values[-1] += shift
            cov[-1, -1] = np.maximum(cov[-1, -1] + more, 0.0)
            residual, variance = residual + shift, np.maximum(variance + more, 0.0)

        standard, limits = (residual / width, variance / width**2), side != 0
        log_weight, scatter = ingredients.scatter.mixture(*standard, bool(limits.any()))
        scatter = scatter * width**2
        terms = log_normal(residual, variance + scatter)
        terms[:, limits] = log_ndtr(
            (side * residual)[limits] / np.sqrt((variance + scatter)[:, limits])
        )
        scatter = scatter[choose(terms + log_weight, rng), objects]
        slopes = own(line.coefficients)[len(line.coefficients) - len(cov) + 1 :]
        gradient = np.vstack([-slopes, np.ones(size)])
        return cls(
            values,
            cov,
            gradient,
            residual,
            variance,
            own(line.variance),
            scatter,
            width,
            side,
        )

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The true values with the offset below them, and the measured residual."""
        total, residual = self.scatter + self.variance, self.residual.copy()
        if (censored := self.side != 0).any():
            # The measurement that was not reported lies beyond the limit.
            width = (self.side * np.sqrt(total))[censored]
            log_share = log_ndtr(residual[censored] / width) - rng.exponential(
                size=len(width)
            )
            residual[censored] = width * ndtri_exp(log_share)

        # Draw the noise and the offset from their priors, and then correct them so that
        # they add up to the residual (Matheron's rule).
        noise = draw_normal(self.cov, rng)
        offset, bend = np.sqrt([self.scatter, self.curvature]) * rng.normal(
            size=(2, len(total))
        )
        correction = (
            residual - offset - bend - (self.gradient * noise).sum(axis=0)
        ) / total
        true = self.values - noise - (self.cov * self.gradient).sum(axis=1) * correction
        true[-1] += residual - self.residual
        return np.vstack([true, offset + self.scatter * correction]), residual
