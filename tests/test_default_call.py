"""The default call finds a relation that is true, and says what it added to do so."""

import warnings
from functools import partial

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import (
    AsymmetricError,
    ConvergenceWarning,
    DataWarning,
    NcupFitter,
    TcupFitter,
    compare,
    load,
    plot,
    save,
)
from benchmarks import dependent, multivariate, regimes
from benchmarks.real_data import real_data

from .helpers import (
    assert_agree,
    assert_recovers,
    assert_same_posterior,
    chosen,
    needs_data,
    rough_fit,
)

lengthy = pytest.mark.lengthy


def simulate(recipe, size, seed=0, **how):
    return recipe(np.random.default_rng(seed), size=size, **how)


def added(fitted):
    return fitted.posterior.fit_info["added"]


#: A recipe, its size and its strength, by the addition that it needs.
CASES = {
    "input_errors": (regimes.positive, 1000, {"x_share": 0.1}),
    "output_errors": (regimes.counts, 600, {"exposures": 0.5}),
    "varying_scatter": (regimes.line, 300, {"fan": 0.7}),
    "background": (regimes.line, 50, {"clump": 5}),
    "group_means": (regimes.grouped, 400, {"apart": 1, "trend": 0.7}),
    "pooled_slopes": (regimes.grouped, 200, {"slopes": 0.5}),
    "group_inputs": (regimes.hosts, 150, {}),
}
QUICK = "output_errors", "varying_scatter", "background"


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=lengthy) for name in CASES]
)
def test_each_addition_finds_the_truth_and_needs_no_new_argument(name):
    recipe, size, how = CASES[name]
    model, data, truth = simulate(recipe, size, **how)
    fitted = TcupFitter()(model, **data)
    posterior = fitted.posterior
    assert added(fitted) == posterior.summary().meta["added"] == (name,)
    assert f"added ({name})" in repr(posterior)
    assert "led us to allow for" in posterior.describe()
    assert_recovers(fitted, 3, **truth)

    save(fitted, "fit.asdf")
    loaded = load("fit.asdf").posterior
    assert loaded.fit_info == posterior.fit_info
    assert loaded.describe() == posterior.describe()
    middle = np.median(data["x"])
    new = posterior.predict(middle, 0.01, scatter=True, draws=300)
    np.testing.assert_array_equal(
        loaded.predict(middle, 0.01, scatter=True, draws=300), new
    )
    assert np.median(new) == pytest.approx(fitted(middle), abs=new.std() / 3)
    assert plot.fit(fitted, outliers=None).lines
    if "groups" in data:
        assert "offset" in posterior.groups().colnames
    else:
        found = posterior.invert(fitted(middle), 0.01, draws=200)
        assert np.median(found) == pytest.approx(middle, abs=found.std())


@pytest.mark.parametrize(("share", "warns"), [(0.002, False), (0.15, True)])
def test_errors_that_follow_x_warn_only_if_their_bias_matters(share, warns):
    model, data, _ = simulate(regimes.positive, 100, x_share=share)
    with warnings.catch_warnings(record=True, action="always") as caught:
        chosen(model, data, adapt=False)
    assert any("errors in x" in str(w.message) for w in caught) == warns


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("settings", [{"adapt": False}, {"priors": "paper"}])
def test_nothing_is_added_if_that_is_forbidden_and_the_fit_warns(name, settings):
    recipe, size, how = CASES[name]
    model, data, _ = simulate(recipe, size, **how)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert chosen(model, data, **settings) == ()
    # check() reports a fan.
    assert [w.category for w in caught] == [DataWarning] * (name != "varying_scatter")


@pytest.mark.filterwarnings("ignore::astropy_tcup.DataWarning")
@pytest.mark.parametrize(
    ("name", "settings", "keywords"),
    [
        ("varying_scatter", {"scatter": "constant"}, {}),
        ("varying_scatter", {"sigma_68": 0.5}, {}),
        ("background", {"background": False}, {}),
        ("background", {"fitter": NcupFitter}, {}),
        ("input_errors", {"x_prior": "conditional"}, {}),
        ("pooled_slopes", {}, {"pool": False}),
        ("pooled_slopes", {}, {"vary": "intercept"}),
        ("group_inputs", {}, {"group_inputs": False}),
    ],
)
def test_an_explicit_argument_is_obeyed(name, settings, keywords):
    recipe, size, how = CASES[name]
    model, data, _ = simulate(recipe, size, **how)
    assert name not in chosen(model, data | keywords, **settings)


@pytest.mark.parametrize(
    ("recipe", "size", "how", "names"),
    [
        (regimes.line, 300, {"fan": 0.5, "cloud": 0.25}, {"varying_scatter", "background"}),
        (regimes.line, 200, {"fan": 0.4, "clump": 10}, {"varying_scatter", "background"}),
        (regimes.line, 200, {"fan": 0.7, "shape": "plane"}, {"varying_scatter"}),
        (regimes.line, 100, {"cloud": 0.25, "shape": "curve"}, {"background"}),
        (
            regimes.positive,
            200,
            {"x_share": 0.1, "y_share": 0.15},
            {"input_errors", "output_errors"},
        ),
        (
            regimes.grouped,
            400,
            {"apart": 1, "trend": 1.5, "slopes": 0.4},
            {"pooled_slopes", "group_means"},
        ),
    ],
)
def test_additions_combine_and_serve_planes_and_curves(recipe, size, how, names):
    assert set(chosen(*simulate(recipe, size, **how)[:2])) == names


@pytest.mark.parametrize(
    ("recipe", "size", "how"),
    [
        (regimes.line, 60, {}),
        (regimes.line, 60, {"parent": "exponential"}),
        (regimes.line, 200, {"nu": 3}),
        (regimes.line, 200, {"fainter": 0.7}),
        (regimes.grouped, 100, {}),
    ],
)
def test_few_fits_get_an_addition_that_they_do_not_need(recipe, size, how):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        found = [chosen(*simulate(recipe, size, seed, **how)[:2]) for seed in range(25)]
    assert stats.binom.sf(sum(map(bool, found)) - 1, len(found), 0.1) > 0.02


@pytest.mark.parametrize("name", ["input_errors", "output_errors", "background"])
def test_the_choice_does_not_depend_on_units(name):
    recipe, size, how = CASES[name]
    model, data, _ = simulate(recipe, size, **how)
    factors = {"x": 1e12 * u.m, "y": -1e-9 * u.Jy, "xerr": 1e12 * u.m, "yerr": 1e-9 * u.Jy}
    assert chosen(model, {k: a * factors[k] for k, a in data.items()}) == (name,)


def test_counts_with_empty_bins_give_the_poisson_likelihoods_answer():
    """Iteratively reweighted least squares finds that likelihood's peak and its errors."""
    model, data, _ = simulate(regimes.counts, 500, least=2)
    assert (data["yerr"] == 0).any()
    design, best = np.vander(data["x"], 2), np.array([4.0, 2.0])
    for _ in range(20):
        cov = np.linalg.inv(design.T / (design @ best) @ design)
        best = cov @ (design.T / (design @ best) @ data["y"])
    posterior = NcupFitter(sigma_68=0.01)(model, **data).posterior
    for name, peak, variance in zip(model.param_names, best, np.diag(cov), strict=True):
        assert_agree(posterior[name], peak + np.sqrt(variance) * np.array([-1, 0, 1]))


def test_group_means_give_the_slope_within_the_groups():
    model, data, _ = simulate(regimes.grouped, 400, apart=1, trend=0.7)
    x, y = (
        a - a.mean(1, keepdims=True)
        for a in np.reshape([data["x"], data["y"]], (2, -1, 10))
    )
    slope = np.sum(x * y) / np.sum(x**2)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (400 - 41) / np.sum(x**2))
    draws = NcupFitter()(model, **data).posterior["slope"]
    assert_agree(draws, slope + error * np.array([-1, 0, 1]))


@lengthy
@pytest.mark.parametrize("unit", [u.dex(u.Jy), u.ABmag])
def test_the_lopsided_bars_of_fluxes_give_the_fluxes_own_likelihood(unit):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 80)
    flux = rng.normal(10 ** rng.normal(0.7 + 0.5 * x, 0.1), 1) * u.Jy
    y, ends = flux.to_value(unit), [(flux + side * u.Jy).to_value(unit) for side in (-1, 1)]
    bars = AsymmetricError(*np.abs(np.sort(ends, axis=0) - y).round(3))
    fitter = NcupFitter(scatter="constant")
    fitted = fitter(Linear1D(), x, y, yerr=bars)
    exact = fitter(Linear1D(), x, y * unit, yerr=1 * u.Jy)
    assert added(fitted) == ("output_errors",)
    for name in exact.posterior:
        assert_agree(fitted.posterior[name], exact.posterior[name].value, 0.35)


def test_other_asymmetric_bars_are_left_alone():
    model, data, _ = simulate(regimes.line, 60)
    assert chosen(model, data | {"yerr": AsymmetricError(0.3, 0.1)}) == ()


def test_faint_noisy_objects_need_only_the_default_population():
    model, data, truth = dependent.noisier(np.random.default_rng(0), size=600, typical=0.3)
    fitted = NcupFitter()(model, **data)
    assert added(fitted) == ()
    assert_recovers(fitted, 3, **truth)
    assert "depend on the size of each object's error bars" in fitted.posterior.describe()


@lengthy
def test_a_background_follows_the_error_bars_as_the_members_do():
    """Otherwise it is left empty, and the members' tails take the interlopers."""
    model, data, truth = simulate(regimes.line, 400, fainter=0.7, cloud=0.15)
    fitted = TcupFitter()(model, **data)
    assert_recovers(fitted, 3, **truth, background_fraction=0.15)


@pytest.mark.parametrize("seed", [1, 2, 12])
def test_a_far_clump_three_errors_off_the_line_does_not_tilt_it(seed):
    """In these sets it is 2.5 to 2.9 errors from where the other points lead."""
    model, data, _ = simulate(regimes.line, 50, seed, clump=3)
    fitted = rough_fit(model, fitter=partial(TcupFitter, background=True), **data)
    (slope, _), cov = np.polyfit(data["x"][5:], data["y"][5:], 1, cov=True)
    assert abs(fitted.slope.value - slope) < np.sqrt(cov[0, 0])


@lengthy
def test_several_outputs_do_not_blame_their_scatter_on_a_noisy_input():
    """The truth's place among the draws is uniform, so its mean is near a half."""
    places = []
    for seed in range(12):
        models, data, truth = simulate(multivariate.several, 80, seed, xerr=0.6)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            posterior = NcupFitter(chains=1)(models, **data)[0].posterior
        places.append(np.mean(posterior["sigma_68"] < truth["sigma_68"]))
    assert abs(np.mean(places) - 0.5) < 2.5 / 12


@lengthy
def test_each_of_several_outputs_gets_what_it_needs():
    _, data, _ = simulate(regimes.positive, 200, y_share=0.15)
    other = np.random.default_rng(1).normal(data["x"], 1)
    lists = {
        "y": [other, np.ma.masked_where(data["x"] > 9, data["y"])],
        "yerr": [0.1, data["yerr"]],
    }
    first, second = NcupFitter()([Linear1D(), Linear1D()], data["x"], **lists)
    assert (added(first), added(second)) == ((), ("output_errors",))
    assert_recovers(second, 3, slope=3, intercept=2)


@lengthy
def test_compare_ranks_a_fit_with_a_background_by_the_output_given_the_input():
    """With no interlopers, the background changes that density very little."""
    model, data, _ = simulate(regimes.line, 60)
    fits = {str(own): NcupFitter(background=own)(model, **data) for own in (False, True)}
    with warnings.catch_warnings(action="ignore"):
        table = compare(fits)
    assert abs(table["elpd_diff"][1]) < 2


def test_the_settings_repeat_a_fit():
    model, data, _ = simulate(regimes.line, 300, fan=0.7)
    fitted = TcupFitter()(model, **data)
    assert fitted.posterior.settings["scatter"] == "auto"
    again = TcupFitter(**fitted.posterior.settings)(model, **data)
    assert added(again) == added(fitted)
    assert_same_posterior(again, fitted)


@needs_data
def test_the_giants_of_cygnus_ob1_are_set_aside():
    """Rousseeuw & Leroy 1987 find 3.05 by trimmed squares."""
    model, data = real_data("stars")
    fitted = TcupFitter()(model, **data)
    assert "background" in added(fitted)
    assert 2 < fitted.slope.value < 4
