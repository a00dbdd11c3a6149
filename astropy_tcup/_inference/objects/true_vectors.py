"""As true_values.py, for one of several outputs. All of them help to find each true value.

We choose a component and one of the scatter's normals, as there. The true values then join
the Gaussian of the residuals as further entries, and are predicted from the measured ones.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from ..._model.arrays import Array, choose
from ..._model.measurement.vectors import OutputVectors
from ..._model.multivariate.regression import MultivariateRegression
from ..._model.multivariate.residuals import VectorResiduals, slopes_of
from ..._model.part import Values
from ..._model.scatter.gaussian import with_scatter
from ..runtime.progress import Progress
from .true_values import (
    VALUES_IN_MEMORY,
    TrueValues,
    Uniforms,
    chance_beyond,
    summarise_draws,
)
from .vectors import VectorPrediction, normals


def summarise_true_vectors(
    regression: MultivariateRegression,
    number: int,
    draws: Sequence[Values],
    rng: np.random.Generator,
    progress: Progress,
) -> TrueValues:
    """For the inputs and the output with this number, even where that is missing."""
    most = VALUES_IN_MEMORY // (len(draws) * (len(regression.data.values) + 1))
    chunks, pieces = list(regression.chunks(most)), []
    progress.plan(len(chunks) * len(draws))
    for chunk in chunks:
        output = chunk.vectors(signed=False).with_points()
        given = partial(_given, chunk, number, output, rng)
        pieces.append(summarise_draws(chunk, given, draws, rng, progress))
    return TrueValues(*(np.concatenate(own, axis=-1) for own in zip(*pieces, strict=True)))


def _given(
    regression: MultivariateRegression,
    number: int,
    output: OutputVectors,
    rng: np.random.Generator,
    draw: Values,
    uniforms: Uniforms,
) -> tuple[Array, Array, Array, Array]:
    """See `summarise_draws`."""
    size = regression.data.size
    # The points behind the limits are moved at random, so that in time they cover all.
    moved = (output.uniforms + rng.random((len(output.uniforms), 1, size))) % 1
    prediction = VectorPrediction.of(
        regression, draw, output=output._replace(uniforms=moved)
    )
    shape, pair = prediction.residuals.log_weight.shape, np.zeros(size, int)
    if shape[:2] != (1, 1):
        pair = choose(prediction.log_terms().reshape(-1, size), uniforms.component)
    at = *np.divmod(pair, shape[1]), np.arange(size)

    def chosen(array: Array) -> Array:
        """From (..., J, C, N) to (..., N)."""
        return np.broadcast_to(array, (*np.shape(array)[:-3], *shape))[..., *at]

    residuals = jax.tree.map(chosen, prediction.residuals)
    scatter = prediction.ingredients.scatter
    log_weight, variances = normals(residuals, scatter)
    terms = log_weight + with_scatter(residuals, variances).log_p
    normal = choose(terms, uniforms.normal)
    variance = np.broadcast_to(variances, terms.shape)[normal, np.arange(size)]

    given = with_scatter(_with_true_values(residuals, prediction, number, chosen), variance)
    rows = range(len(residuals.residual), len(given.residual))
    means = -np.array([given.residual[row] for row in rows])
    spreads = np.maximum([given.cov[row][row] for row in rows], 0.0)
    threshold = 3 * scatter.scale * np.sqrt(residuals.intrinsic[number][number])
    beyond = chance_beyond(threshold, means[-1], spreads[-1])
    return means, np.sqrt(spreads), beyond, np.zeros(size)


def _with_true_values(
    residuals: VectorResiduals,
    prediction: VectorPrediction,
    number: int,
    chosen: Callable[[Array], Array],
) -> VectorResiduals:
    """With entries for any noisy inputs, the output and its offset, each listed as zero."""

    def of_inputs(array: Array) -> Array:
        return chosen(np.atleast_2d(array)[..., None, :, :])  # it has no axis J

    # Each residual, and each true value, moves with the true inputs along some slopes.
    components, line = prediction.components, prediction.lines[number]
    cov, n_inputs = of_inputs(components.cov[:-1, :-1]), len(components.inputs)
    slopes = [of_inputs(slopes_of(own, components)) for own in prediction.lines]
    relation = slopes[number]
    if prediction.output.coupling.size:
        slopes = list(slopes - chosen(prediction.output.coupling))
    slopes += [*np.eye(n_inputs)[..., None], relation, 0 * relation]

    # The output and its offset have that output's scatter. The output has its bend too.
    noise, intrinsic = list(residuals.noise), list(residuals.intrinsic)
    owners = [*range(len(noise)), *[None] * n_inputs, number, number]
    for row in range(len(noise), len(slopes)):
        with_inputs = (cov * slopes[row]).sum(axis=1)
        noise.append([(with_inputs * other).sum(axis=0) for other in slopes[: row + 1]])
        intrinsic.append([_entry(intrinsic, owners[row], k) for k in owners[: row + 1]])
    for column in (number, -1):
        noise[-2][column] = noise[-2][column] + of_inputs(line.variance)

    view = prediction.ingredients.outputs.views(components)[number]
    height = of_inputs((line.coefficients * view.values[:-1]).sum(axis=0))
    height = np.where(of_inputs(line.log_weight) < 0, np.nan, height)  # it is undefined
    means = [*of_inputs(components.inputs), height, np.zeros_like(height)]
    residual = [*residuals.residual, *(-own for own in means)]
    return residuals._replace(residual=residual, noise=noise, intrinsic=intrinsic)


def _entry(triangle: list[list[Array]], i: int | None, k: int | None) -> Array | float:
    return 0.0 if i is None or k is None else triangle[max(i, k)][min(i, k)]
