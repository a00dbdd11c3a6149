"""The likelihood in plain NumPy, as a reference for the one in JAX.

It starts from the same components, but shares none of the arithmetic that follows.
Student's t is summed on a fine, fixed grid of precisions.
"""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from benchmarks.recipes import s68


def scatter_nodes(nu):
    """The log weights and variances of normals that sum to a scatter of unit sigma_68."""
    if nu is None:
        return np.zeros(1), np.ones(1)
    log_tau, step = np.linspace(-30, 4, 171, retstep=True)
    tau = np.exp(log_tau)
    log_weight = stats.gamma.logpdf(tau, nu / 2, scale=2 / nu) + log_tau + np.log(step)
    return log_weight, 1 / (s68(nu) ** 2 * tau)


def conditioned(log_weight, values, cov, population):
    """One component of one object, updated by each Gaussian of a population."""
    if population is None or len(cov) == 1:
        yield log_weight, values, cov
        return
    weights, means, covs = (np.moveaxis(field[..., 0], -1, 0) for field in population)
    for weight, mean, spread in zip(weights, means, covs, strict=True):
        inputs, total = values[-len(cov) : -1], cov[:-1, :-1] + spread
        gain, moved = cov[:, :-1] @ np.linalg.inv(total), values.copy()
        moved[-len(cov) :] -= gain @ (inputs - mean)
        density = stats.multivariate_normal.logpdf(inputs, mean, total)
        yield log_weight + np.log(weight) + density, moved, cov - gain @ cov[:-1]


def log_measurement(measurement, ingredients, nu, row):
    """The log probability of one object's measurement."""

    def own(array):
        return array[..., row % array.shape[-1]]

    components, (log_share, scatter), terms = measurement.components, scatter_nodes(nu), []
    line = ingredients.relation.linearise(components)
    shape = components.log_weight.shape
    line = [np.broadcast_to(a, (*np.shape(a)[:-2], *shape))[..., row] for a in line[:3]]
    tables = [table for table in measurement[1:3] if table is not None]
    outputs = np.hstack(
        [np.array(t)[..., row] for t in tables] or [[[0], [0], [0], [0], [1]]]
    )
    log_output, shift, more, side, sign = outputs[..., None]
    offset = sum(own(a) for a in (ingredients.intercept, ingredients.bias) if a is not None)

    for index in np.flatnonzero(components.log_weight[:, row] > -1e200):
        coefficients, curvature, log_defined = (field[..., index] for field in line)
        measured = (field[..., index, row] for field in components)
        for log_weight, values, cov in conditioned(*measured, ingredients.population):
            inputs, width = values[-len(cov) : -1], own(ingredients.sigma_68)
            if ingredients.censored_inputs is not None:
                limit, depth = map(own, ingredients.censored_inputs)
                inputs = limit + depth * (inputs - limit)
                values = np.concatenate([values[: -len(cov)], inputs, values[-1:]])
                cov = cov * np.outer(*[np.append(depth, 1)] * 2)
            if ingredients.sigma_slopes is not None:
                slopes = own(ingredients.sigma_slopes)
                width = width * np.exp(slopes @ inputs + slopes @ cov[:-1, :-1] @ slopes)
            gradient = np.append(-coefficients, 1)
            residual = gradient @ values - offset + shift
            variance = (
                gradient[-len(cov) :] @ cov @ gradient[-len(cov) :] + curvature + more
            )
            sd = np.sqrt(np.maximum(variance, 0) + width**2 * scatter)
            log_p = np.where(
                side == 0,
                stats.norm.logpdf(residual, 0, sd),
                stats.norm.logcdf(side * residual / sd),
            )
            terms.append(log_weight + log_defined + log_output + log_share + log_p)
    return logsumexp(terms, b=np.broadcast_to(sign, np.shape(terms)))


def log_likelihoods(objects, ingredients, nu):
    """As the package's `log_likelihood`. ``nu`` is None for normal scatter."""
    result = np.zeros(objects.size)
    for row in range(objects.size):
        log_p = log_measurement(objects.measurement, ingredients, nu, row)
        if objects.passing is not None:
            parent = ingredients
            if ingredients.population is not None:
                parent = ingredients._replace(censored_inputs=None)
            log_p -= objects.passing_power[row] * log_measurement(
                objects.passing, parent, nu, row
            )
        if ingredients.outliers is not None:
            if objects.measurement.components.exact:
                measured = (field[..., 0, row] for field in objects.all_axes.components)
                log_p += logsumexp(
                    [c[0] for c in conditioned(*measured, ingredients.population)]
                )
            outlier = log_measurement(objects.all_axes, ingredients.outliers, None, row)
            fraction = ingredients.outlier_fraction[0]
            log_p = logsumexp([log_p, outlier], b=[1 - fraction, fraction])
        result[row] = log_p
    factor = 0 if ingredients.log_factor is None else ingredients.log_factor
    return result + factor + objects.log_constant
