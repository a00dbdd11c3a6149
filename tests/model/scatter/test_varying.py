"""Scatter whose log width is linear in the inputs."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Linear1D, Polynomial1D
from scipy import stats
from scipy.special import logsumexp

from astropy_tcup import DataWarning, NcupFitter, TcupFitter
from benchmarks.recipes import fan, s68

from ...helpers import assert_agree, assert_recovers, grid_quantiles


@pytest.mark.lengthy
def test_a_fan_of_t_scatter_with_limits_matches_a_grid():
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 200, 40)
    y = 2 * np.exp(0.02 * (x - 150)) * rng.standard_t(3, 40)
    upper, y = y < -2, np.maximum(y, -2)
    level = Linear1D(0, 0, fixed={"slope": True, "intercept": True})
    fitter = TcupFitter(scatter="varying", priors="paper", nu=3)
    with pytest.warns(DataWarning, match="prior moves"):
        posterior = fitter(level, x, y, upper_limit=upper).posterior
    assert posterior.fit_info["sigma_pivot"] == np.median(x)

    sigmas, rates = np.linspace(0.5, 5, 150), np.linspace(-0.02, 0.06, 150)
    scale = sigmas[:, None, None] / s68(3) * np.exp(rates[:, None] * (x - np.median(x)))
    terms = np.where(upper, stats.t.logcdf(y / scale, 3), stats.t.logpdf(y, 3, scale=scale))
    density = terms.sum(axis=-1) + stats.norm.logpdf(rates * x.std(), 0, 2)
    density += stats.gamma.logpdf(sigmas, 1.1, scale=y.std() / 5)[:, None]
    assert_agree(posterior["sigma_68"], grid_quantiles(sigmas, density, 0), 0.15)
    assert_agree(posterior["sigma_slope"], grid_quantiles(rates, density, 1), 0.15)

    first = posterior["sigma_68"][0] / s68(3)
    first *= np.exp(posterior["sigma_slope"][0] * (x - np.median(x)))
    expected = np.where(upper, stats.t.logcdf(y / first, 3), stats.t.logpdf(y, 3, 0, first))
    found = posterior.to_arviz(thin=200)["log_likelihood"]["y"][0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_noisy_input_is_near_the_integral_over_its_true_value():
    model, data, _ = fan(np.random.default_rng(0), 0.6, xerr=0.25, size=60)
    fitter = NcupFitter(scatter="varying", x_prior=dist.Normal(0.0, 1.0))
    posterior = fitter(model, **data).posterior
    x, y, xerr, yerr = data.values()
    true = np.linspace(-6, 6, 1201)[:, None]
    weight = stats.norm.logpdf(true) + stats.norm.logpdf(x, true, xerr)
    weight -= logsumexp(weight, axis=0)

    def exact_sum(draw):
        slope, intercept, sigma_68, rate = draw
        width = np.hypot(yerr, sigma_68 * np.exp(rate * (true - np.median(x))))
        terms = weight + stats.norm.logpdf(y, intercept + slope * true, width)
        return logsumexp(terms, axis=0).sum()

    groups = posterior.to_arviz(thin=20)
    draws = np.array([np.ravel(groups["posterior"][name]) for name in posterior])
    ours = np.asarray(groups["log_likelihood"]["y"]).sum(axis=-1).ravel()
    error = np.array([exact_sum(draw) for draw in draws.T]) - ours
    # Its spread over the posterior bounds the shift of any quantity, in sigmas.
    assert error.std() < 0.5


def test_a_fan_that_is_steep_within_the_errors_warns():
    model, data, _ = fan(np.random.default_rng(0), 2.0, xerr=0.3)
    fitter = NcupFitter(scatter="varying", x_prior=dist.Normal(0.0, 1.0))
    with pytest.warns(DataWarning, match="scatter='varying' takes its average"):
        fitter(model, **data)


def test_a_polynomial_varies_with_its_input_and_not_its_terms():
    rng = np.random.default_rng(0)
    x = rng.uniform(1000, 1010, 200)
    y = rng.normal((x - 1004) ** 2, np.exp(-0.3 * (x - np.median(x))))
    fitted = NcupFitter(scatter="varying")(Polynomial1D(2), x, y)
    assert_recovers(fitted, sigma_slope=-0.3, sigma_68=1)
    odd = fitted.posterior.objects(draws=200)["outlier_probability"]
    assert odd.sum() < 3
