"""The warnings of a bias that nothing in the call gives away. Any other is an error."""

import re

import numpy as np
import pytest
from astropy.modeling.models import Linear1D

from astropy_tcup import DataWarning, NcupFitter, PriorWarning, TcupFitter
from benchmarks import dependent, recipes

from ..helpers import assert_recovers


def shift(one, other):
    """Between two lines, in the first one's sigmas, along the worst direction."""
    change = one.parameters - other.parameters
    return np.sqrt(change @ np.linalg.solve(one.cov_matrix.cov_matrix, change))


def quoted(caught):
    return float(re.search(r"about ([\d.]+) sigma", str(caught[0].message))[1])


@pytest.mark.parametrize(
    ("recipe", "function"),
    [
        (dependent.counts, np.sqrt),
        (lambda rng: dependent.fractional(rng, 0.2), lambda y: 0.2 * y),
    ],
)
def test_errors_from_the_measured_output_warn_by_as_much_as_the_remedy_moves(
    recipe, function
):
    model, data, truth = recipe(np.random.default_rng(0))
    with pytest.warns(DataWarning, match="errors in y follow.*yerr=np.sqrt") as caught:
        biased = NcupFitter()(model, **data)
    mended = NcupFitter()(model, **data | {"yerr": function})
    assert_recovers(mended, 3, **truth)
    assert quoted(caught) == pytest.approx(shift(biased, mended), rel=0.3)


def test_the_skew_of_counts_is_put_down_to_their_errors():
    model, data, _ = dependent.counts(np.random.default_rng(0), size=2000)
    with pytest.warns(DataWarning, match="errors in y follow"):
        table = NcupFitter()(model, **data).posterior.check()
    advice = table["advice"][table["check"] == "skew"][0]
    assert "yerr=np.sqrt" in advice
    assert "select" not in advice


@pytest.mark.lengthy
def test_an_emission_line_warns():
    model, data, truth = dependent.emission_line(np.random.default_rng(0))
    with pytest.warns(DataWarning, match="errors in y follow"):
        TcupFitter()(model, **data)
    assert_recovers(TcupFitter()(model, **data | {"yerr": np.sqrt}), 3, **truth)


@pytest.mark.lengthy
def test_errors_that_follow_the_input_warn_by_as_much_as_the_remedy_moves():
    model, data, _ = dependent.noisier(np.random.default_rng(0))
    for x_prior in ("xd", "joint"):
        with pytest.warns(DataWarning, match='x follow.*x_prior="conditional"') as caught:
            biased = NcupFitter(x_prior=x_prior)(model, **data)
        mended = NcupFitter(x_prior="conditional")(model, **data)
        assert quoted(caught) == pytest.approx(shift(biased, mended), rel=0.3)


@pytest.mark.parametrize(
    "x_prior", ["xd", pytest.param("conditional", marks=pytest.mark.lengthy)]
)
def test_errors_from_the_measured_input_warn_that_there_is_no_remedy(x_prior):
    model, data, _ = dependent.noisier(np.random.default_rng(0), measured=True)
    with pytest.warns(DataWarning, match="from its measured values.*cannot correct"):
        NcupFitter(x_prior=x_prior)(model, **data)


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


@pytest.mark.lengthy
def test_a_large_normal_sample_is_told_to_use_the_wide_priors():
    model, data, truth = recipes.large_normal(np.random.default_rng(0), 2000)
    with pytest.warns(PriorWarning, match='lighter tails.*priors="wide"'):
        paper = TcupFitter()(model, **data).posterior["sigma_68"]
    wide = TcupFitter(priors="wide")(model, **data)
    assert_recovers(wide, 2.5, **truth)
    assert (
        0.4 < (np.median(wide.posterior["sigma_68"]) - np.median(paper)) / paper.std() < 1
    )


def test_a_lone_outlier_is_named_if_it_has_inflated_the_scatter():
    model, data, _ = recipes.one_outlier(np.random.default_rng(0))
    with pytest.warns(DataWarning, match="inflated sigma_68: row 10.*background=True"):
        TcupFitter()(model, **data)
    # With small errors, the other objects hold the scatter down.
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 20)
    y = rng.normal(2 * x - 5 * (x == 0), 0.3)
    assert_recovers(TcupFitter()(Linear1D(), x, y, 0.01, 0.01), 2, sigma_68=0.3)


def test_oblique_errors_warn_before_the_orthogonal_intervals_fail():
    rng = np.random.default_rng(0)
    model, data, _ = recipes.perpendicular(rng, 0, error=0.25, length=1)
    with pytest.warns(DataWarning, match="oblique"):
        NcupFitter(scatter="orthogonal")(model, **data)


@pytest.mark.lengthy
@pytest.mark.parametrize("scatter", [0.1, 0.3])
def test_the_crowded_edge_of_a_power_law_is_quiet(scatter):
    rng = np.random.default_rng(0)
    x = (1 - rng.random(10_000) * (1 - 30**-1.5)) ** (-1 / 1.5)
    error, y = 0.2 * x.std(), rng.normal(x, np.hypot(scatter, 0.1) * x.std())
    fitted = NcupFitter()(Linear1D(), rng.normal(x, error), y, error, error / 2)
    assert_recovers(fitted, 3, slope=1, intercept=0)
