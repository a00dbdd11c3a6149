"""Biases that nothing in the call gives away. The fit mends each, or else warns of it."""

import numpy as np
import pytest
from astropy.modeling.models import Linear1D

from astropy_tcup import DataWarning, NcupFitter, TcupFitter
from benchmarks import dependent, recipes

from ..helpers import assert_agree, assert_recovers, chosen


@pytest.mark.parametrize(
    ("recipe", "function"),
    [
        (lambda rng: dependent.fractional(rng, 0.2), lambda y: 0.2 * y),
        pytest.param(dependent.emission_line, np.sqrt, marks=pytest.mark.lengthy),
    ],
)
def test_errors_from_the_measured_output_fit_as_their_function_does(recipe, function):
    model, data, _ = recipe(np.random.default_rng(0))
    mended = NcupFitter()(model, **data).posterior
    exact = NcupFitter()(model, **data | {"yerr": function}).posterior
    for name in model.param_names:
        assert_agree(mended[name], exact[name], 0.5)


def test_the_skew_of_counts_is_said_to_be_expected():
    model, data, _ = dependent.counts(np.random.default_rng(0), least=3, size=2000)
    table = NcupFitter()(model, **data).posterior.check()
    assert "a count, this is expected" in table["advice"][table["check"] == "skew"][0]


@pytest.mark.parametrize("x_prior", ["xd", "joint"])
def test_a_population_that_ignores_the_errors_trend_warns(x_prior):
    model, data, _ = dependent.noisier(np.random.default_rng(0))
    with pytest.warns(DataWarning, match='x follow.*x_prior="conditional"'):
        assert "input_errors" not in chosen(model, data, x_prior=x_prior)


def test_errors_from_the_measured_input_are_told_from_honest_ones():
    """They differ by a random exposure too, so only the outputs can show which they are."""
    for measured in (False, True):
        sample = dependent.noisier(np.random.default_rng(0), 3000, measured=measured)
        assert ("input_errors" in chosen(*sample[:2])) == measured


def honest(rng):
    """Errors that follow the relation, but not each object's noise."""
    x = rng.uniform(1, 10, 500)
    errors = 0.2 * (2 + 3 * x) * rng.lognormal(0, 0.3, 500)
    data = {"x": x, "y": rng.normal(2 + 3 * x, np.hypot(1, errors)), "yerr": errors}
    return Linear1D(), data, {"intercept": 2, "slope": 3}


def three_sigma_limits(rng):
    """Among the detections alone, large errors go with high residuals."""
    x, errors = rng.normal(size=500), rng.lognormal(-1, 0.5, 500)
    y = rng.normal(1 + x, np.hypot(0.2, errors))
    data = {"y": np.maximum(y, 3 * errors), "yerr": errors, "upper_limit": y < 3 * errors}
    return Linear1D(), {"x": x, **data}, {"intercept": 1, "slope": 1}


@pytest.mark.parametrize(
    "recipe",
    [
        honest,
        three_sigma_limits,
        lambda rng: dependent.counts(rng, least=3000, size=200),
        lambda rng: dependent.fractional(rng, 0.02),
        lambda rng: dependent.noisier(rng, typical=0.02),
    ],
)
def test_errors_that_follow_the_values_and_do_no_harm_are_quiet(recipe):
    model, data, truth = recipe(np.random.default_rng(0))
    assert_recovers(NcupFitter()(model, **data), 3, **truth)


def test_a_lone_outlier_is_named_if_it_has_inflated_the_scatter():
    model, data, _ = recipes.one_outlier(np.random.default_rng(0))
    assert chosen(model, data) == ("background",)
    with pytest.warns(DataWarning, match="inflated sigma_68: row 10.*background=True"):
        chosen(model, data, background=False)
    # With small errors, the other objects hold the scatter down.
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 20)
    y = rng.normal(2 * x - 5 * (x == 0), 0.3)
    assert_recovers(TcupFitter(adapt=False)(Linear1D(), x, y, 0.01, 0.01), 2, sigma_68=0.3)


@pytest.mark.lengthy
@pytest.mark.parametrize("scatter", [0.1, 0.3])
def test_the_crowded_edge_of_a_power_law_is_quiet(scatter):
    rng = np.random.default_rng(0)
    x = (1 - rng.random(10_000) * (1 - 30**-1.5)) ** (-1 / 1.5)
    error, y = 0.2 * x.std(), rng.normal(x, np.hypot(scatter, 0.1) * x.std())
    fitted = NcupFitter()(Linear1D(), rng.normal(x, error), y, error, error / 2)
    assert_recovers(fitted, 3, slope=1, intercept=0)
