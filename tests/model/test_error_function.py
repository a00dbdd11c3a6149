"""An error on the output that is a function of the relation's value."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling.fitting import NonFiniteValueError
from astropy.modeling.models import Const1D, Gaussian1D, Linear1D, Planar2D
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from astropy_tcup import Likelihood, NcupFitter, TcupFitter, load, plot, save
from benchmarks import dependent

from ..helpers import (
    assert_agree,
    assert_recovers,
    assert_same_posterior,
    grid_quantiles,
    observe,
    quad_log_likelihood,
)

X = np.linspace(1, 10, 12)
MEAN = 2 + 3 * X
Y = np.random.default_rng(0).normal(MEAN, 0.15 * MEAN)
SKY = np.linspace(9, 1, 12)
FUNCTIONS = {
    "counts": np.sqrt,
    "a fraction": lambda y: 0.1 * y,
    "a constant": lambda y: 1.5,
    "a sky for each": lambda y: np.sqrt(y + SKY),
    "a power": lambda y: 0.3 * y**0.7,
    "a power for each": lambda y: 0.1 * SKY * y**0.3,
    "a table": lambda y: np.interp(y, [0, 15.5, 40], [1, 1.5, 5]),
}


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def errors_at(values, y, function):
    table = observe(Linear1D(), np.arange(len(y)), y, None, function).error_function
    return np.sqrt(table.variance(np.asarray(values)[None])[0])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_likelihood_is_normal_with_the_relations_error(name, x64):
    function, limits = FUNCTIONS[name], np.arange(12) % 5 == 0
    found = Likelihood(X, Y, None, function, upper_limit=limits)(lambda x: 2 + 3 * x, 0.7)
    normal = stats.norm(MEAN, np.hypot(0.7, function(MEAN)))
    expected = np.where(limits, normal.logcdf(Y), normal.logpdf(Y))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_heavy_tails_match_quadrature(x64):
    found = Likelihood(X, Y, None, np.sqrt)(lambda x: 2 + 3 * x, 2.0, nu=3)
    expected = [
        quad_log_likelihood(*a, 2.0, 3) for a in zip(Y - MEAN, MEAN**0.5, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_noisy_input_leaves_the_output_its_mean_and_variance(x64):
    """The error is averaged over the true input, which is N(mean, variance) here."""
    likelihood = Likelihood(X, Y, 0.8, lambda y: 0.2 * y, x_prior=dist.Normal(5.0, 3.0))
    variance = 1 / (1 / 9 + 1 / 0.8**2)
    mean = 2 + 3 * variance * (5 / 9 + X / 0.8**2)
    total = 0.5**2 + 9 * variance + 0.2**2 * (mean**2 + 9 * variance)
    expected = stats.norm.logpdf(Y, mean, np.sqrt(total))
    np.testing.assert_allclose(likelihood(lambda x: 2 + 3 * x, 0.5), expected, atol=1e-8)


@given(st.floats(-1, 1.5), st.floats(0, 2), st.integers(-30, 40), st.floats(0.1, 6))
def test_the_table_follows_any_power_at_any_scale(power, constant, exponent, decades):
    unit = 10.0**exponent

    def function(y):
        return unit * np.hypot(constant, (y / unit) ** power)

    y = unit * np.geomspace(1, 10**decades, 9)
    np.testing.assert_allclose(errors_at(1.3 * y, y, function), function(1.3 * y), 1e-3)


def test_an_empty_bin_sets_a_floor_of_one_count():
    rates = np.array([0, 1, 4, 9]) / 50
    found = errors_at([-1, 0.001, 0.5, 2], rates, lambda y: np.sqrt(y / 50))
    np.testing.assert_allclose(found, [1 / 50, 1 / 50, 0.1, 0.2])
    np.testing.assert_allclose(errors_at([0.01] * 3, [1, 4, 9], np.sqrt), 0.1)


@pytest.mark.parametrize(
    ("unit", "function", "expected"),
    [
        (u.ct, np.sqrt, MEAN**0.5),
        (u.electron, lambda y: np.sqrt(y + 4), (MEAN + 4) ** 0.5),
        (u.Jy, lambda y: 0.1 * y, 0.1 * MEAN),
        (
            u.Jy,
            lambda y: np.hypot(0.1 * y, 500 * u.mJy).to(u.uJy),
            np.hypot(0.1 * MEAN, 0.5),
        ),
        (u.Jy, lambda y: np.sqrt(y.value) * y.unit, MEAN**0.5),
        (u.Jy, lambda y: 0.1 * y + 2, 0.1 * MEAN + 2),
        (u.ABmag, lambda m: 0.01 * np.exp(m.value / 10) * u.mag, 0.01 * np.exp(MEAN / 10)),
    ],
)
def test_units(unit, function, expected):
    np.testing.assert_allclose(errors_at(MEAN, Y * unit, function), expected, 1e-4)


def test_masks_in_the_data_and_in_the_function():
    y, sky = np.ma.masked_where(X == 1, Y), np.ma.masked_where(X == 10, SKY)
    observations = observe(Linear1D(), X, y, None, lambda y: np.sqrt(y + sky))
    assert observations.used.tolist() == [False, *[True] * 10, False]
    found = observations.error_function.variance(MEAN[None, 1:-1])[0]
    np.testing.assert_allclose(found, (MEAN + SKY)[1:-1])
    # A value that noise has taken outside the domain is data, and not a gap.
    assert observe(Linear1D(), X, np.where(X == 1, -1, Y), None, np.ma.sqrt).used.all()


@pytest.mark.parametrize(
    ("data", "kind", "message"),
    [
        ({"y": -Y}, ValueError, "y is outside the domain of the function yerr"),
        ({"y": -Y, "yerr": lambda y: 0.1 * y}, ValueError, "negative in rows 0.*np.abs"),
        ({"y": Y * u.Jy}, u.UnitsError, "yerr is in .*only for counts"),
        ({"yerr": lambda y: 0 * y}, ValueError, "yerr gives no measured value an error"),
        ({"yerr": lambda y: y / y.max()}, ValueError, "yerr must .* each value on its own"),
        (
            {"yerr": lambda x, y: y},
            TypeError,
            "yerr must be a function that takes an array",
        ),
        ({"yerr": lambda y: y[:3]}, ValueError, "yerr has shape"),
        ({"yerr": lambda y: y * np.where(X > 1, 1, np.nan)}, NonFiniteValueError, "row 0"),
        ({"xerr": np.sqrt}, TypeError, "xerr cannot be a function.*conditional"),
        ({"weights": 1}, ValueError, "yerr and weights"),
    ],
)
def test_bad_input(data, kind, message):
    with pytest.raises(kind, match=message):
        TcupFitter()(Linear1D(), **{"x": X, "y": Y, "yerr": np.sqrt} | data)


def test_a_relation_outside_the_domain_is_an_error_and_changes_nothing():
    model, y = Linear1D(), np.random.default_rng(0).normal(3 * X - 12, 0.5)
    with pytest.raises(ValueError, match=r"relation is outside the domain .* rows 0, 1, 2"):
        NcupFitter()(model, X, y, yerr=np.sqrt, inplace=True)
    assert model.slope == 1


@pytest.fixture(scope="module")
def fitted():
    return NcupFitter(sigma_68=0)(Linear1D(), X * u.s, Y * u.Jy, yerr=lambda y: 0.15 * y)


def test_the_posterior_matches_a_grid(fitted):
    intercept, slope = np.linspace(-0.9, 7, 300), np.linspace(1.8, 4.2, 300)
    mean = intercept[:, None, None] + slope[:, None] * X
    log_density = stats.norm.logpdf(Y, mean, 0.15 * mean).sum(axis=-1)
    assert_agree(
        fitted.posterior["intercept"], grid_quantiles(intercept, log_density, 0), 0.15
    )
    assert_agree(fitted.posterior["slope"], grid_quantiles(slope, log_density, 1), 0.15)


def test_the_results_have_the_relations_errors_and_are_saved(fitted):
    save(fitted, "fit.asdf")
    errors = 0.15 * fitted(X * u.s).value
    for own in (load("fit.asdf"), pickle.loads(pickle.dumps(fitted))):
        posterior = own.posterior
        assert posterior.summary().meta["error_function"]
        tree, means = posterior.to_arviz(thin=4), posterior.predict(X * u.s).value[::4]
        np.testing.assert_allclose(tree["constant_data"]["yerr"], errors)
        found = tree["log_likelihood"]["y"].values.reshape(means.shape)
        np.testing.assert_allclose(found, stats.norm.logpdf(Y, means, 0.15 * means))
        replicas = tree["posterior_predictive"]["y"].values.reshape(means.shape)
        np.testing.assert_allclose((replicas - means).std(axis=0), errors, rtol=0.1)
    bars = plot.fit(own, outliers=None).containers[0].lines[2][-1].get_segments()
    np.testing.assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars], errors)


def test_true_values_are_weighted_by_the_relations_error():
    model = Linear1D(3, 2, bounds={"slope": (2.9999, 3.0001)}, fixed={"intercept": True})
    table = NcupFitter(sigma_68=3)(model, X, Y, yerr=np.sqrt).posterior.objects()
    np.testing.assert_allclose(table["offset"], (Y - MEAN) * 9 / (9 + MEAN), atol=0.02)


@pytest.mark.parametrize(
    "fitter", [TcupFitter, pytest.param(NcupFitter, marks=pytest.mark.lengthy)]
)
def test_a_histogram_with_empty_tails_matches_the_poisson_fit(fitter):
    model, data, _ = dependent.histogram(np.random.default_rng(0))
    x, y = data["x"], data["y"]
    fitted = fitter()(model, x, y, yerr=np.sqrt)

    def cost(parameters):
        return -stats.poisson.logpmf(y, Gaussian1D.evaluate(x, *parameters)).sum()

    best = optimize.minimize(cost, [50, 0, 1], method="Nelder-Mead").x
    assert np.sum(y == 0) > 10
    assert_recovers(fitted, 1, amplitude=best[0], mean=best[1], stddev=best[2])
    assert_recovers(fitted, 2, stddev=1)


@pytest.mark.lengthy
def test_a_continuum_of_zero_is_no_obstacle():
    model, data, _ = dependent.histogram(np.random.default_rng(0))
    fitted = TcupFitter()(model + Const1D(1), data["x"], data["y"], yerr=np.sqrt)
    assert fitted.posterior.fit_info["converged"]
    assert_recovers(fitted, 2, stddev_0=1, amplitude_1=0)


@pytest.mark.lengthy
def test_emcee_agrees_on_a_function_for_each_object():
    data = Linear1D(), X, Y, 0.2, FUNCTIONS["a power for each"]
    fits = (NcupFitter(sampler=name, priors="wide")(*data) for name in ("nuts", "emcee"))
    assert_same_posterior(*fits)


@pytest.mark.lengthy
def test_a_plane_of_counts_in_groups_follows_each_groups_level():
    rng = np.random.default_rng(0)
    (x, y), groups = rng.uniform(0, 1, (2, 900)), np.arange(900) % 3
    z = rng.poisson(np.array([5, 50, 500])[groups] + 10 * x + 5 * y)
    fitted = NcupFitter()(Planar2D(), x, y, z, zerr=np.sqrt, groups=groups)
    assert_recovers(fitted, slope_x=10, slope_y=5)
    errors = fitted.posterior.to_arviz(thin=100)["constant_data"]["zerr"].values
    np.testing.assert_allclose(errors[2::3], np.sqrt(507), rtol=0.02)
    assert fitted.slope_x.std < 0.8  # the faint group measures it


@pytest.mark.lengthy
def test_a_sampled_parent_behind_a_cut():
    rng = np.random.default_rng(0)
    x, xerr = rng.normal(5, 1, 600), rng.lognormal(-1, 0.3, 600)
    x, y = rng.normal(x, xerr), rng.normal(2 * x, np.hypot(0.3, 0.08 * 2 * x))
    data = x[y > 9], y[y > 9], xerr[y > 9], lambda y: 0.08 * y
    fitted = NcupFitter(x_prior="conditional")(Linear1D(), *data, selected_above=9)
    assert_recovers(fitted, 3, slope=2, intercept=0)
