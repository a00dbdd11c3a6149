"""The posterior with a covariance of the outputs."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling import models
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import curve_fit

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._model.shared.matrices import own_errors, shared_factor
from benchmarks.shared import correlated

from ...helpers import assert_agree, assert_same_posterior, grid_quantiles
from .exact import assert_normal, gibbs, least_squares, log_evidence


def sample(size=40):
    data = correlated(np.random.default_rng(0), size).data
    return data["x"], data["y"], data["cov_y"], np.column_stack([data["x"], np.ones(size)])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 12), st.integers(1, 15), st.integers(0, 2**32 - 1))
def test_the_two_shares_add_up_to_any_covariance(size, rank, seed):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-8, 8, size) * (rng.random(size) > 0.1)
    factor = scales[:, None] * rng.normal(size=(size, rank))
    matrix = factor @ factor.T
    own = own_errors(matrix)
    rest = shared_factor(matrix, own)
    errors = np.sqrt(np.diag(matrix))
    miss = np.diag(own**2) + rest @ rest.T - matrix
    assert (np.abs(miss) <= 1e-6 * np.outer(errors, errors)).all()


@pytest.mark.parametrize("more", ["nothing", "a huge zero point and tilt", "a placeholder"])
def test_no_scatter_gives_generalised_least_squares(more):
    x, y, cov, design = sample()
    if more == "a placeholder":  # which is too wide a range to be integrated out
        cov[7, 7] = 1e20
    elif more != "nothing":
        cov = cov + 1e4 + 100 * np.outer(x, x)
    posterior = NcupFitter(sigma_68=0)(models.Linear1D(), x, y, cov_y=cov).posterior
    values, errors = least_squares(design, y, cov)
    for index, name in enumerate(("slope", "intercept")):
        assert_normal(posterior[name], values[index], errors[index, index])


@pytest.mark.parametrize(
    ("size", "sampler", "ran"),
    [
        (40, "auto", "nuts"),
        pytest.param(40, "emcee", "emcee", marks=pytest.mark.lengthy),
        pytest.param(300, "auto", "nuts", marks=pytest.mark.lengthy),
    ],
)
def test_so_does_a_curve(size, sampler, ran):
    x, y, cov, _ = sample(size)
    y, cov = 20 * np.exp(x / 2) + y - 1 - x, cov + 0.09 * np.eye(size)
    fitter = NcupFitter(sigma_68=0, sampler=sampler)
    posterior = fitter(models.Exponential1D(10, 3), x, y, cov_y=cov).posterior
    assert posterior.fit_info["sampler"] == ran
    values, errors = curve_fit(lambda x, a, b: a * np.exp(x / b), x, y, (20, 2), cov, True)
    for index, name in enumerate(("amplitude", "tau")):
        assert_normal(posterior[name], values[index], errors[index, index])


@pytest.fixture(scope="module")
def normal_fit():
    x, y, cov, _ = sample()
    return NcupFitter(sigma_prior=dist.Uniform(0, 2))(models.Linear1D(), x, y, cov_y=cov)


def test_the_scatter_matches_quadrature(normal_fit):
    (_, y, cov, design), grid = sample(), np.linspace(0.001, 1, 300)
    levels = np.array([log_evidence(design, y, cov + s**2 * np.eye(40)) for s in grid])
    assert_agree(normal_fit.posterior["sigma_68"], grid_quantiles(grid, levels, 0), 0.2)


def test_each_likelihood_is_given_the_other_objects(normal_fit):
    x, y, cov, _ = sample()
    posterior = normal_fit.posterior
    slope, intercept, sigma = (posterior[name][0] for name in posterior)
    residual, total = y - intercept - slope * x, cov + sigma**2 * np.eye(40)
    expected = [
        stats.multivariate_normal.logpdf(residual, cov=total)
        - stats.multivariate_normal.logpdf(residual[rest], cov=total[np.ix_(rest, rest)])
        for rest in ~np.eye(40, dtype=bool)
    ]
    exported = posterior.to_arviz(thin=2)
    np.testing.assert_allclose(exported["log_likelihood"]["y"][0, 0], expected, 1e-8)

    draws = exported["posterior"]
    lines = draws["intercept"].values[..., None] + draws["slope"].values[..., None] * x
    noise = (exported["posterior_predictive"]["y"].values - lines).reshape(-1, 40)
    whole = cov + np.mean(posterior["sigma_68"] ** 2) * np.eye(40)
    np.testing.assert_allclose(np.cov(noise.T), whole, atol=0.03)


@pytest.mark.lengthy
def test_sampling_the_shared_errors_agrees_with_integrating_them(normal_fit):
    x, y, cov, design = sample()
    fitter = NcupFitter(sigma_prior=dist.Uniform(0, 2))
    sampled = fitter(models.Linear1D(), x, y, 1e-4, cov_y=cov)
    assert_same_posterior(sampled, normal_fit)

    sigma = np.median(normal_fit.posterior["sigma_68"])
    total = cov + sigma**2 * np.eye(40)
    residual = y - design @ least_squares(design, y, total)[0]
    expected = y - cov @ np.linalg.solve(total, residual)
    for fitted in (sampled, normal_fit):
        table = fitted.posterior.objects()
        assert np.abs((table["y_true"] - expected) / table["y_true_err"]).max() < 0.15


@pytest.mark.lengthy
def test_heavy_tails_match_a_gibbs_sampler_and_resist_an_outlier():
    x, y, cov, design = sample()
    fitter = TcupFitter(nu=3, sigma_prior=dist.Uniform(0, 5))
    clean = fitter(models.Linear1D(), x, y, cov_y=cov)
    y[x.argmax()] -= 30
    fitted = fitter(models.Linear1D(), x, y, cov_y=cov)
    draws = gibbs(design, y, cov, 3, np.random.default_rng(0))
    for name, expected in zip(("slope", "intercept", "sigma_68"), draws, strict=True):
        assert_agree(fitted.posterior[name], expected, 0.2)
    assert abs(fitted.slope.value - clean.slope.value) < clean.slope.std / 2


@pytest.mark.lengthy
def test_a_singular_matrix_with_limits_is_the_groups_that_it_describes():
    x, y, _, _ = sample()
    groups, data = np.arange(40) % 5, (x, np.maximum(y, 0.3))
    fits = [
        TcupFitter()(models.Linear1D(), *data, upper_limit=y < 0.3, **shared)
        for shared in (
            {"groups": groups, "group_err": 0.4},
            {"cov_y": 0.16 * (groups == groups[:, None])},
        )
    ]
    assert_same_posterior(*fits)
