"""A population that depends on each object's error bars."""

import jax
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D, Planar2D
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st
from numpyro import handlers
from scipy import stats

from astropy_tcup import Likelihood, NcupFitter, TcupFitter, load, save
from astropy_tcup._model.population.error_trend import covariates, whitening
from benchmarks import dependent

from ...helpers import assert_recovers, assert_same_posterior, line, observe

CONDITIONAL = NcupFitter(x_prior="conditional")
#: In `dependent.noisier`, ln e = -0.7 x + Normal(0, 0.3). So given e, x has these.
SLOPE, WIDTH = -0.7 / (0.7**2 + 0.3**2), 0.3 / np.hypot(0.7, 0.3)


def expected_input(x, errors):
    """The mean and variance of the true input, in that recipe."""
    share = WIDTH**2 / (WIDTH**2 + errors**2)
    return share * x + (1 - share) * SLOPE * np.log(errors / 0.15), share * errors**2


@pytest.fixture(scope="module")
def data():
    return dependent.noisier(np.random.default_rng(0), size=2000).data


@pytest.fixture(scope="module")
def fitted(data, tmp_path_factory):
    x = Masked(data["x"] * u.s, mask=np.arange(2000) == 7)
    own = CONDITIONAL(Linear1D(), x, data["y"] * u.m, data["xerr"], 0.1)
    save(own, path := tmp_path_factory.mktemp("conditional") / "fit.asdf")
    return load(path)


def test_it_removes_the_bias(fitted):
    assert_recovers(fitted, 2.5, slope=1 * u.m / u.s, intercept=0 * u.m, sigma_68=0.2 * u.m)
    assert fitted.posterior.keys() == ("slope", "intercept", "sigma_68")
    assert fitted.posterior.summary().meta["x_prior"] == "conditional"
    assert (
        fitted.posterior.to_arviz(thin=200)["posterior"].attrs["x_prior"] == "conditional"
    )
    assert fitted.posterior.check()["passed"].all()


def test_a_new_object_has_the_population_of_its_error(fitted):
    x, errors = np.array([-1.0, -1.0, 1.0]), np.array([0.1, 0.6, 0.3])
    draws = fitted.posterior.predict(x * u.s, xerr=errors * u.s).value
    mean, variance = expected_input(x, errors)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.06)
    np.testing.assert_allclose(draws.std(axis=0), np.sqrt(variance), rtol=0.12)


def test_the_correlation_is_that_of_the_whole_sample(fitted):
    draws = fitted.posterior.correlation()
    assert abs(draws.mean() - 1 / np.hypot(1, 0.2)) < 3 * draws.std() < 0.01


def test_likelihood_holds_it_at_the_best_fit(data):
    with jax.enable_x64():
        found = np.asarray(Likelihood(**data, x_prior="conditional")(lambda x: x, 0.2))
    mean, variance = expected_input(data["x"], data["xerr"])
    expected = stats.norm.logpdf(data["y"], mean, np.sqrt(variance + 0.2**2 + 0.1**2))
    assert np.median(np.abs(found - expected)) < 0.01
    assert abs(np.sum(found - expected)) < 5


@pytest.mark.lengthy
def test_the_model_is_the_documented_one():
    """One Gaussian, moved by ln e and e, and stretched by ln e."""
    _, data, _ = dependent.noisier(np.random.default_rng(1), size=40)
    fitter = NcupFitter(x_prior="conditional", n_components=1)
    with jax.enable_x64():
        model = handlers.substitute(
            fitter.numpyro_model(Linear1D(), **data),
            {"slope": 0.9, "intercept": 0.1, "sigma_68": 0.3},
        )
        sites = handlers.trace(handlers.seed(model, 0)).get_trace()
        found = np.asarray(sites["measurements"]["fn"].log_factor)
    x, y, e = data["x"], data["y"], data["xerr"]
    (a, _, b), (c, *rest) = (
        np.ravel(sites[f"population.{name}_slopes"]["value"]) for name in ("mean", "width")
    )
    logs, ratios = (v - v.mean() for v in (np.log(e), e / np.median(e)))
    mean = sites["population.means"]["value"].item() + a * logs + b * ratios
    variance = sites["population.covs"]["value"].item() * np.exp(2 * c * logs)
    share = variance / (variance + e**2)
    width = np.sqrt(0.9**2 * share * e**2 + 0.3**2 + 0.1**2)
    expected = stats.norm.logpdf(y, 0.1 + 0.9 * (mean + share * (x - mean)), width)
    expected += stats.norm.logpdf(x, mean, np.sqrt(variance + e**2))
    np.testing.assert_allclose(rest, 0, atol=1e-12)
    assert np.ptp(found - expected) < 1e-8  # they differ by a constant, for the unit of x


@given(st.lists(st.sampled_from([0, 0.1, 0.3, 0.7, 2]), min_size=3, max_size=9))
def test_the_covariates_are_whitened_and_no_more_than_the_errors_can_tell_apart(errors):
    errors = np.array([*errors, 0.1])
    x = np.arange(len(errors))
    own = covariates(observe(Linear1D(), x, x, errors).data)
    white = whitening(own, for_width=False) @ own
    np.testing.assert_allclose(white @ white.T / len(x), np.eye(len(white)), atol=1e-9)
    assert len(white) == min(len(set(errors) - {0}) - 1, 2) + (0 in errors)


@pytest.mark.lengthy
def test_equal_errors_give_the_joint_fit():
    fits = (
        TcupFitter(x_prior=p)(Linear1D(), *line(xerr=1)) for p in ("joint", "conditional")
    )
    assert_same_posterior(*fits)


def test_exact_inputs_have_no_population():
    posterior = CONDITIONAL(Linear1D(), *line(xerr=0)).posterior
    assert "x_prior" not in posterior.fit_info


@pytest.mark.lengthy
def test_exact_and_noisy_objects_may_have_different_inputs():
    """As spectroscopic and photometric redshifts do."""
    rng, exact = np.random.default_rng(0), np.arange(1500) < 300
    x, errors = rng.normal(2 * ~exact, 0.3 + 0.3 * ~exact), 0.5 * ~exact
    fitted = CONDITIONAL(Linear1D(), rng.normal(x, errors), rng.normal(x, 0.2), errors)
    assert_recovers(fitted, 3, slope=1, intercept=0, sigma_68=0.2)


@pytest.mark.lengthy
@pytest.mark.parametrize("shared", [False, True])
def test_a_plane_with_correlated_inputs(shared):
    rng = np.random.default_rng(0)
    true = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 1500).T
    errors = 0.15 * np.exp(rng.normal(-0.6 * true, 0.3))[[0, 1 - shared]]
    z = rng.normal(1 + true[0] - 2 * true[1], 0.2)
    fitted = CONDITIONAL(Planar2D(), *rng.normal(true, errors), z, *errors)
    assert_recovers(fitted, 3, slope_x=1, slope_y=-2, intercept=1, sigma_68=0.2)


@pytest.mark.lengthy
def test_errors_that_are_an_exact_share_of_the_true_input():
    model, data, truth = dependent.fractional_input(np.random.default_rng(0))
    assert_recovers(CONDITIONAL(model, **data), 3, **truth, sigma_68=0.2)
