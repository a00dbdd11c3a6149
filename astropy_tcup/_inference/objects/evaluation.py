"""Run the likelihood on NumPy's arrays, outside a sampler.

`pointwise` compiles the whole likelihood for one fit. The other functions compile only its
last step, which is the same for every fit, and so serve where many variations are needed.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from ..._model.arrays import IMPOSSIBLE, Array, log_sum
from ..._model.likelihood import (
    Ingredients,
    Objects,
    Residuals,
    log_input_density,
    log_likelihood,
    log_term,
    signed_log_sum,
)
from ..._model.measurement.outputs import OutputComponents
from ..._model.part import Values
from ..._model.regression import Prediction, Regression
from ..._model.trees import register_trees
from ..runtime.compilation import Compiled

_FEW_TERMS, _MANY_TERMS = 256, 4096  # in one call of the compiled code
_DRAWS = 16  # likewise
_PLAIN = OutputComponents(*np.eye(5)[-1, :, None, None])  # one component, with a sign of 1


def pointwise(regression: Any, draws: Sequence[Values], with_inputs: bool = False) -> Array:
    """(S, N): the log likelihood of each output given its inputs, in the data's units.

    With several outputs, it is of them all together. Any weights multiply it.
    ``with_inputs`` keeps the inputs' density, where the fit has one, up to a constant.
    """
    register_trees()
    size = regression.data.size
    length = 2 ** max(6, int(np.ceil(np.log2(size))))  # so that few lengths are compiled
    regression = regression.take(np.minimum(np.arange(length), size - 1))
    objects, results = regression.objects(), []

    for first in range(0, len(draws), _DRAWS):
        some = list(map(regression.linearised, draws[first : first + _DRAWS]))
        stacked = jax.tree.map(
            lambda *own: np.array(own), *some, *some[:1] * (_DRAWS - len(some))
        )
        arguments = objects, stacked, np.float64(not with_inputs)
        results.append(Compiled(_for_draws, *arguments)(*arguments))
    return np.concatenate(results)[: len(draws), :size]


def _for_draws(objects: Objects, draws: Any, conditional: jax.Array) -> jax.Array:
    def for_draw(draw: Any) -> jax.Array:
        ingredients, line, passing_line = draw
        own = objects.measurement._replace(line=line)
        passing = objects.passing and objects.passing._replace(line=passing_line)
        log_p = log_likelihood(
            objects._replace(measurement=own, passing=passing), ingredients
        )
        power = conditional * (1.0 if objects.weights is None else objects.weights)
        return log_p - power * _log_inputs(objects._replace(measurement=own), ingredients)

    return jax.lax.map(for_draw, draws)


def _log_inputs(objects: Objects, ingredients: Ingredients) -> Any:
    """(N,): the part of the log likelihood that is the density of the measured inputs."""
    # The chance of passing any cuts has divided it out already.
    if ingredients.population is None or objects.passing:
        return 0.0 if ingredients.log_factor is None else ingredients.log_factor
    own = objects.measurement.components
    if objects.all_axes is None:
        return log_sum(log_input_density(own, ingredients))
    others, fraction = objects.all_axes.components, ingredients.outlier_fraction
    member = log_sum(log_input_density(others if own.exact else own, ingredients))
    outlier = log_sum(log_input_density(others, ingredients.outliers))
    return jnp.logaddexp(jnp.log1p(-fraction) + member, jnp.log(fraction) + outlier)


def _log_density(residuals: Residuals, scatter: Any, output: OutputComponents) -> jax.Array:
    return log_term(residuals, scatter, output, censored=False)


def _log_tail(residuals: Residuals, scatter: Any, output: OutputComponents) -> jax.Array:
    return log_term(residuals, scatter, output, censored=True)


def log_terms(residuals: Residuals, scatter: Any, output: OutputComponents | None) -> Array:
    """(J, C, N): `log_term` for each component of the output and each of the inputs."""
    own = OutputComponents(*(field[:, None] for field in output or _PLAIN))
    needed = own.log_weight + residuals.log_weight > IMPOSSIBLE / 2
    kinds = {_log_density: needed & (own.side == 0), _log_tail: needed & (own.side != 0)}
    return in_tables(kinds, (residuals, scatter, own))


def in_tables(functions: dict[Any, Array], arguments: Any) -> Array:
    """Apply each function where it is marked, to arguments that broadcast to the marks.

    The tables have one of two lengths, so little is compiled. The rest is `IMPOSSIBLE`.
    """
    register_trees()
    leaves, tree = jax.tree.flatten(arguments)
    terms = np.full(next(iter(functions.values())).shape, IMPOSSIBLE)
    arrays = [np.broadcast_to(leaf, terms.shape) for leaf in leaves]
    for function, rows in functions.items():
        if count := int(rows.sum()):
            length = _FEW_TERMS if count <= 4 * _FEW_TERMS else _MANY_TERMS
            table = np.empty((len(leaves), count + -count % length))
            table[:, :count] = [array[rows] for array in arrays]
            table[:, count:] = table[:, count - 1 : count]
            pieces = [
                jax.tree.unflatten(tree, a)
                for a in np.hsplit(table, table.shape[1] // length)
            ]
            run = Compiled(function, *pieces[0])
            terms[rows] = np.concatenate([run(*piece) for piece in pieces])[:count]
    return terms


def log_probability(
    residuals: Residuals, scatter: Any, output: OutputComponents | None
) -> Array:
    """(N,): the log of the sum of those terms."""
    return signed_log_sum(
        log_terms(residuals, scatter, output), (output or _PLAIN).sign[:, None]
    )


def log_outputs(
    regression: Regression,
    prediction: Prediction,
    shift: Array | float = 0,
    factor: float = 1.0,
) -> Array:
    """(N,): each member's log likelihood up to a constant.

    It is for a relation that is shifted, and a scatter that is widened by a factor.
    """
    residuals, scatter = prediction.exact, prediction.ingredients.scatter
    residuals = residuals._replace(
        residual=residuals.residual - shift, width=residuals.width * factor
    )
    log_p = log_probability(residuals, scatter, regression.output)
    if regression.passing is None:
        return log_p
    return np.asarray(log_p - log_probability(residuals, scatter, regression.passing))


def log_odds_of_outlier(
    regression: Regression, prediction: Prediction, given_output: bool
) -> Array:
    """(N,): of coming from the background, given the inputs and perhaps the output."""
    ingredients, (measured, limits) = prediction.ingredients, regression.all_axes
    outlier = Prediction.of(measured, ingredients.outliers)
    log_odds = logit(ingredients.outlier_fraction)
    if prediction.components.exact:
        log_odds = log_odds - log_sum(log_input_density(measured, ingredients))
    if not given_output:
        return (
            log_odds
            + outlier.residuals.log_weight[0]
            - log_sum(prediction.residuals.log_weight)
        )
    log_odds = log_odds + log_probability(
        outlier.residuals, outlier.ingredients.scatter, limits
    )
    return np.asarray(log_odds - log_outputs(regression, prediction))
