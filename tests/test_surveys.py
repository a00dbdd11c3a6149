"""Selection, limits on inputs and noisy fluxes, from the call to the file."""

import pickle
from functools import partial
from unittest import mock

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.fitting import ModelsError, NonFiniteValueError
from astropy.utils.masked import Masked

from astropy_tcup import (
    NcupFitter,
    NoisyInputWarning,
    TcupFitter,
    UnconstrainedWarning,
    compare,
    load,
    plot,
    save,
)
from astropy_tcup._inference import nuts
from benchmarks import surveys

from .helpers import assert_agree, assert_recovers, line, rough_fit

MASK = np.arange(100) == 3
LOG_W, LOG_JY = u.dex(u.W), u.dex(u.Jy)


def survey():
    """Fluxes with a noise of 1 Jy, listed above 5 Jy. A quarter of x are limits."""
    rng = np.random.default_rng(0)
    x = rng.normal(0, 1, 400)
    flux = rng.normal(10 ** rng.normal(0.8 + 0.4 * x, 0.15), 1)
    x, flux = (a[flux > 5][:100] for a in (rng.normal(x, 0.05), flux))
    return {
        "x": Masked(np.maximum(x, 0) * LOG_W, MASK),
        "y": np.log10(flux) * LOG_JY,
        "xerr": 0.05,
        "yerr": 1000 * u.mJy,
        "upper_limit": {"x": np.where(x < 0, "<", "")},
        "selected_above": 5 * u.Jy,
    }


def brief_fit(model, settings, *data, **keywords):
    """With all three, each limit is hundreds of terms. So one short chain has to do."""
    with mock.patch.object(nuts, "_RETRIES", 0):
        return rough_fit(model, *data, fitter=partial(NcupFitter, **settings), **keywords)


@pytest.fixture(scope="module")
def together():
    return brief_fit(models.Linear1D(), {"x_prior": "joint"}, **survey())


@pytest.mark.lengthy
def test_the_three_work_together_and_are_saved(together):
    truth = {"slope": 0.4, "intercept": 0.8 * u.dex, "sigma_68": 0.15 * u.dex}
    assert_recovers(together, **truth)
    posterior = together.posterior
    assert list(posterior) == ["slope", "intercept", "sigma_68"]
    limits = (survey()["upper_limit"]["x"] == "<") & ~MASK
    assert posterior.fit_info["n_limits"] == limits.sum()
    assert (posterior.objects(draws=50)["x_true"][limits] < 0).all()
    save(together, "fit.asdf")
    for copy in (load("fit.asdf"), pickle.loads(pickle.dumps(together))):
        assert copy.posterior.fit_info == posterior.fit_info
        for result in (
            lambda p: p.objects(draws=20).filled(0).as_array(),
            lambda p: p.predict([0, 1] * LOG_W, xerr=0.1, scatter=True, draws=20),
            lambda p: p.to_arviz(thin=16)["log_likelihood"]["y"].values,
        ):
            assert np.all(result(copy.posterior) == result(posterior))


@pytest.mark.lengthy
def test_replicas_pass_the_cut_and_predictions_are_of_the_parent(together):
    replicas = together.posterior.to_arviz(thin=4)["posterior_predictive"]["y"]
    assert replicas.min() >= np.log10(5) - 1e-9
    new = together.posterior.predict(-0.25 * LOG_W, scatter=True)
    assert np.mean(new < 5 * u.Jy) == pytest.approx(0.5, abs=0.25)


def test_plots_draw_the_cut_and_sideways_arrows(together):
    from matplotlib.markers import CARETLEFTBASE

    ax = plot.fit(together, outliers=None)
    (cut,) = (line for line in ax.lines if line.get_label() == "selection cut")
    np.testing.assert_allclose(cut.get_ydata(), np.log10(5))
    (heads,) = (line for line in ax.lines if line.get_marker() == CARETLEFTBASE)
    assert len(heads.get_xdata()) == together.posterior.fit_info["n_limits"]
    for figure in (plot.residuals, plot.edge_on):
        assert "selection cut" in figure(together).get_legend_handles_labels()[1]


def test_a_limit_on_both_axes_has_a_diagonal_arrow():
    model, data, truth = surveys.limits_on_both(np.random.default_rng(0))
    fitted = NcupFitter()(model, **data)
    assert_recovers(fitted, **truth)
    (arrows,) = (c for c in plot.fit(fitted, outliers=None).collections if hasattr(c, "U"))
    assert np.sum(data["upper_limit"]["x"] & data["upper_limit"]["y"]) == arrows.N
    assert max(*arrows.U, *arrows.V) < 0


@pytest.mark.lengthy
def test_magnitudes_under_emcee_are_the_same_fit_as_logarithms():
    data = survey() | {"upper_limit": None}
    logs = NcupFitter(x_prior="xd")(models.Linear1D(), **data).posterior
    data["y"], data["selected_below"] = data["y"].to(u.ABmag), data.pop("selected_above")
    magnitudes = NcupFitter(sampler="emcee", x_prior="xd")(
        models.Linear1D(), **data
    ).posterior
    for name in ("slope", "sigma_68"):
        assert_agree(np.abs(magnitudes[name].value) / 2.5, logs[name].value)


@pytest.mark.lengthy
def test_a_flux_limit_at_each_distance_removes_the_malmquist_bias():
    rng = np.random.default_rng(0)
    x, threshold = rng.normal([[0], [0.5]], [[1], [0.3]], (2, 1200))
    y = rng.normal(x, 0.5)
    x, y, threshold = (a[y > threshold] for a in (x, y, threshold))
    fit = NcupFitter(priors="wide")
    blind, aware = (
        fit(models.Linear1D(), x, y),
        fit(models.Linear1D(), x, y, selected_above=threshold),
    )
    assert blind.slope.value < 1 - 6 * blind.slope.std
    assert_recovers(aware, slope=1, intercept=0, sigma_68=0.5)
    assert compare({"blind": blind, "aware": aware})["name"][0] == "aware"


@pytest.mark.lengthy
def test_a_curve_takes_a_cut_and_fluxes():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 250)
    flux = rng.normal(10 ** rng.normal(1.5 * np.exp(-x / 2), 0.1), 1)
    data = x[flux > 4], np.log10(flux[flux > 4]) * LOG_JY
    guess = models.Exponential1D(1, -1)
    fitted = NcupFitter()(guess, *data, yerr=1 * u.Jy, selected_above=4 * u.Jy)
    assert_recovers(fitted, tau=-2, sigma_68=0.1 * u.dex)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::astropy_tcup.NoisyInputWarning")
def test_they_work_on_a_plane_with_varying_scatter():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 250))
    flux = rng.normal(10 ** rng.normal(1 + 0.3 * x - 0.2 * y, 0.15 * np.exp(0.3 * y)), 1)
    x, y, flux = (a[flux > 5] for a in (x, y, flux))
    data = np.maximum(x, -0.5), y, np.log10(flux) * LOG_JY
    fitted = brief_fit(
        models.Planar2D(),
        {"scatter": "varying"},
        *data,
        zerr=1 * u.Jy,
        upper_limit={"x": x < -0.5},
        selected_above=5 * u.Jy,
    )
    truth = {"slope_x": 0.3 * u.dex, "slope_y": -0.2 * u.dex, "sigma_slope_1": 0.3}
    assert_recovers(fitted, **truth)


@pytest.mark.lengthy
def test_noisy_inputs_behind_a_cut_need_the_sampled_population():
    model, data, truth = surveys.selected(np.random.default_rng(0), xerr=0.5, size=300)
    with pytest.warns(NoisyInputWarning, match='cut on y has changed.*x_prior="joint"'):
        NcupFitter(x_prior="xd")(model, **data)
    assert_recovers(NcupFitter()(model, **data), **truth)


def test_the_tail_of_a_parent_warns_and_does_not_run_away():
    rng = np.random.default_rng(0)
    model, data, truth = surveys.selected(rng, kept=0.01, xerr=0, slope=0.2)
    with pytest.warns(UnconstrainedWarning, match="only the tail of its parent"):
        fitted = NcupFitter()(model, **data)
    assert_recovers(fitted, **truth)
    assert fitted.intercept.std < 10 * np.ptp(data["y"])


X, Y, *_ = line()
FLAGS = np.arange(30) == 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"selected_above": 3.0}, r"wrong side.* row.*selection_width.*run backwards"),
        ({"selected_below": 9.0, "selection_width": 0.1}, "over 6 of selection_width"),
        ({"selected_above": {"x": 5.0}}, r"x is on the wrong side of selected_above"),
        ({"selected_above": {"w": 5.0}}, "selected_above.*'w'"),
        ({"selected_above": FLAGS}, "not a flag"),
        ({"selected_above": np.zeros(4)}, "selected_above"),
        ({"selected_above": np.nan}, "selected_above.*NaN"),
        ({"selected_above": 0 * u.m}, "selected_above is in 'm'"),
        ({"selection_width": 1.0}, "needs selected_above or selected_below"),
        ({"selected_above": 0, "selection_width": -1}, "selection_width is negative"),
        ({"selected_above": Y, "upper_limit": FLAGS}, "leaves no room"),
        ({"upper_limit": {"z": FLAGS}}, "upper_limit.*'z'"),
        ({"upper_limit": {"x": FLAGS}, "lower_limit": {"x": FLAGS}}, "row 2"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(
        (ValueError, TypeError, NonFiniteValueError, u.UnitsError), match=message
    ):
        TcupFitter()(models.Linear1D(), X, Y, **keywords)


@pytest.mark.parametrize(
    "keywords", [{"selected_above": -9}, {"upper_limit": {"x": FLAGS}}]
)
@pytest.mark.parametrize("settings", [{"background": True}, {"scatter": "orthogonal"}])
def test_other_pairs_are_refused_by_name(settings, keywords):
    with pytest.raises(ValueError, match=f"{next(iter(settings))}.*{next(iter(keywords))}"):
        TcupFitter(**settings)(models.Linear1D(), X, Y, **keywords)


def test_a_curve_refuses_limits_on_its_input():
    with pytest.raises(ModelsError, match="on an input is for lines and planes"):
        TcupFitter()(models.Gaussian1D(), X, Y, upper_limit={"x": FLAGS})
