"""Limits on the inputs, against direct quadrature."""

from itertools import product

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Linear1D, Planar2D
from scipy import stats

from astropy_tcup import NcupFitter
from astropy_tcup._model.population.deconvolution import fit_population

from .surveys import (
    FITTERS,
    assert_compiled_agrees,
    call_of,
    log_likelihoods,
    measurement,
    scatter_of,
)

# Each kind of x with each kind of y, and each with and without its error.
X_SIDES, Y_SIDES, XERR, YERR = np.transpose(
    list(product((1, -1, 0), (1, -1, 0), (0, 0.2), (0, 0.3)))
)
RNG = np.random.default_rng(0)
X = RNG.normal(0, 1, len(XERR))
Y = RNG.normal(1 + 1.5 * (X - 0.5 * X_SIDES), 0.4)
LIMITS = {
    "upper_limit": {"x": X_SIDES > 0, "y": Y_SIDES > 0},
    "lower_limit": {"x": X_SIDES < 0, "y": Y_SIDES < 0},
}


def given_input(scatter, means, y, error, side):
    noise = error * np.linspace(-6, 6, 61)
    gap = (y - means)[:, None] - noise
    level = scatter.cdf(side * gap) if side else scatter.pdf(gap)
    return np.average(level, axis=1, weights=stats.norm.pdf(np.linspace(-6, 6, 61)))


def expected(scatter_at, density):
    levels = []
    for x, xerr, x_side, *output in zip(X, XERR, X_SIDES, Y, YERR, Y_SIDES, strict=True):
        true, weight = np.array([x]), None
        if xerr or x_side:
            true = x + np.arange(-8, 8, 0.005) + 0.0025
            weight = density(true) * measurement(true, x, xerr, x_side)
        level = given_input(scatter_at(true[:, None]), 1 + 1.5 * true, *output)
        levels.append(np.average(level, weights=weight))
    return np.log(levels)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize(
    ("x_prior", "density"),
    [
        (dist.Normal(0.3, 1.2), stats.norm(0.3, 1.2).pdf),
        (dist.Laplace(0.3, 0.8), stats.laplace(0.3, 0.8).pdf),
    ],
)
def test_every_combination(fitter, x_prior, density):
    call = call_of(fitter(x_prior=x_prior), Linear1D(), X, Y, XERR, YERR, **LIMITS)
    found = log_likelihoods(call, slope=1.5, intercept=1, sigma_68=0.4)
    right = expected(lambda x: scatter_of(fitter, 0.4), density)
    np.testing.assert_allclose(found, right, atol=0.02)


def test_with_a_varying_scatter():
    fitter = NcupFitter(x_prior=dist.Normal(0.3, 1.2), scatter="varying")
    call = call_of(fitter, Linear1D(), X, Y, XERR, YERR, **LIMITS)
    found = log_likelihoods(call, slope=1.5, intercept=1, sigma_68=0.4, sigma_slope=0.2)
    right = expected(
        lambda x: stats.norm(0, 0.4 * np.exp(0.2 * (x - np.median(X)))),
        stats.norm(0.3, 1.2).pdf,
    )
    np.testing.assert_allclose(found, right, atol=0.04)


def test_one_input_of_a_plane():
    """The other input is exact, and tells where the first lies behind its limit."""
    other = X + RNG.normal(0, 0.7, len(X))
    x_prior = dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.6], [0.6, 1]]))
    data = X, other, Y + other, 0.2, 0, 0.3
    limits = {"upper_limit": {"x": X_SIDES > 0}, "lower_limit": {"x": X_SIDES < 0}}
    call = call_of(NcupFitter(x_prior=x_prior), Planar2D(), *data, **limits)
    found = log_likelihoods(call, slope_x=1.5, slope_y=1, intercept=1, sigma_68=0.4)
    true, right = np.linspace(-8, 8, 3201), []
    for x, side, known, y in zip(X, X_SIDES, other, Y, strict=True):
        weight = stats.norm.pdf(true, 0.6 * known, 0.8) * measurement(true, x, 0.2, side)
        right.append(np.average(stats.norm.pdf(y, 1 + 1.5 * true, 0.5), weights=weight))
    np.testing.assert_allclose(found, np.log(right), atol=0.02)


def test_the_compiled_sum_agrees():
    call = call_of(NcupFitter(), Linear1D(), X, Y, XERR, YERR, **LIMITS)
    assert_compiled_agrees(call)


def test_the_population_is_that_of_a_censored_normal():
    x = np.random.default_rng(1).normal(3, 2, 400)
    limits = x < 3
    call = call_of(NcupFitter(), Linear1D(), np.maximum(x, 3), x, upper_limit={"x": limits})
    mixture = fit_population(call.observations.data, call.regression.scaling, 1)
    mean, width = stats.norm.fit(
        stats.CensoredData(x[~limits], left=np.full(limits.sum(), 3))
    )
    np.testing.assert_allclose(mixture.means.item(), mean, atol=0.02)
    np.testing.assert_allclose(np.sqrt(mixture.covs.item()), width, rtol=0.02)
