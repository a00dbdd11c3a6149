"""The call, its result, and what it leaves alone."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.fitting import Fitter, LinearLSQFitter
from astropy.modeling.models import Linear1D, Planar2D
from astropy.uncertainty import Distribution
from scipy import stats

from astropy_tcup import ConvergenceWarning, Hyperplane, NcupFitter, TcupFitter
from astropy_tcup._inference.runtime import compilation, progress
from benchmarks.recipes import clumps

from .helpers import (
    assert_agree,
    assert_recovers,
    assert_same_posterior,
    grid_quantiles,
    line,
)


def test_result_is_an_ordinary_fitted_model(unit_fit):
    posterior = unit_fit.posterior
    assert type(unit_fit) is Linear1D
    assert unit_fit.slope.quantity == np.median(posterior["slope"])
    assert unit_fit.intercept.quantity == np.median(posterior["intercept"])
    assert isinstance(unit_fit.slope.posterior, Distribution)
    assert unit_fit.slope.posterior.pdf_median() == unit_fit.slope.quantity
    assert (2 * unit_fit.slope.posterior).unit == u.m / u.s
    assert posterior["sigma_68"].unit == u.m
    assert posterior["nu"].shape == (4000,)
    np.testing.assert_allclose(
        posterior["outlier_fraction"], 2 * stats.t.cdf(-3, posterior["nu"])
    )
    cov = np.cov(posterior["slope"].value, posterior["intercept"].value)
    np.testing.assert_allclose(unit_fit.cov_matrix.cov_matrix, cov)
    assert unit_fit.stds["slope"] == unit_fit.slope.std == pytest.approx(np.sqrt(cov[0, 0]))
    assert_recovers(unit_fit, slope=2 * u.m / u.s, intercept=1 * u.m)


def test_normal_fit_with_exact_inputs_matches_a_grid():
    x, y, _, yerr = line(8, xerr=0.0)
    fitted = NcupFitter(priors="paper")(Linear1D(), x, y, yerr=yerr)
    slopes, sigmas = np.linspace(1, 3, 161), np.linspace(0.005, 2.5, 250)
    level, slope, sigma = np.ix_(y.mean() + np.linspace(-2, 2, 81), slopes, sigmas)
    log_density = (
        sum(
            stats.norm.logpdf(b, level + slope * (a - x.mean()), np.hypot(sigma, 0.2))
            for a, b in zip(x, y, strict=True)
        )
        + stats.norm.logpdf(level, y.mean(), 2 * y.std())
        + stats.norm.logpdf(slope, 0, 2 * y.std() / x.std())
        + stats.gamma.logpdf(sigma, 1.1, scale=y.std() / 5)
    )
    assert_agree(fitted.posterior["slope"], grid_quantiles(slopes, log_density, 1), 0.15)
    assert_agree(fitted.posterior["sigma_68"], grid_quantiles(sigmas, log_density, 2), 0.15)
    assert "nu" not in fitted.posterior


def test_seeds(plain_fit):
    def slopes(seed):
        fitter = TcupFitter(seed=seed)
        return fitter(Linear1D(), *line()).posterior["slope"], fitter.fit_info["seed"]

    np.testing.assert_array_equal(slopes(0)[0], plain_fit.posterior["slope"])
    assert not np.array_equal(slopes(1)[0], plain_fit.posterior["slope"])
    fresh, recorded = slopes(None)
    assert recorded != slopes(None)[1]
    np.testing.assert_array_equal(slopes(recorded)[0], fresh)


def test_a_fit_changes_nothing_of_the_callers():
    model, arrays = Linear1D(3, 4), line()
    config, state = dict(jax.config.values), np.random.get_state()[1].copy()  # noqa: NPY002
    fitted = TcupFitter()(model, *arrays)
    assert model.parameters.tolist() == [3, 4]
    assert not hasattr(model, "posterior")
    assert model.slope.posterior is None
    np.testing.assert_array_equal(arrays, line())
    assert jax.config.values == config
    assert jax.numpy.ones(1).dtype == np.float32
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    # Nor can the caller change the fit by accident.
    arrays[1][:] = fitted.posterior["slope"][:] = 0
    assert fitted.posterior["slope"].min() > 1
    assert fitted.posterior.objects(draws=5)["y_true"].max() > 10


@pytest.mark.parametrize("first", ["astropy.modeling.fitting", "astropy_tcup.fitters"])
def test_entry_points_load_in_either_order_without_jax(first):
    script = f"""
import sys, {first}
from astropy.modeling.fitting import NcupFitter, TcupFitter
import astropy_tcup
assert TcupFitter is astropy_tcup.TcupFitter and NcupFitter is astropy_tcup.NcupFitter
TcupFitter(nu=4)
assert not {{"jax", "numpyro", "matplotlib"}} & set(sys.modules)
"""
    run = subprocess.run(
        [sys.executable, "-Werror", "-c", script], capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    assert issubclass(TcupFitter, Fitter)


def test_similar_data_need_no_new_compilation(monkeypatch):
    def in_clumps(fitter, size, count):
        x, y, xerr, yerr = line(size, seed=1)
        shift = 20 * (np.arange(size) % count)
        fitter(Linear1D(), x + shift, y + 2 * shift, xerr, yerr)
        return fitter.fit_info["n_components"]

    # With several Gaussians, a fit compiles the test of whether fewer would do.
    assert in_clumps(TcupFitter(), 51, 2) == 2
    monkeypatch.setattr(compilation, "_start", None)
    assert in_clumps(TcupFitter(draws=700, seed=5), 90, 3) == 3
    assert in_clumps(TcupFitter(), 30, 1) == 1


def test_three_clumps_in_many_tiles():
    model, data, truth = clumps(np.random.default_rng(0), 700, 3)
    fitted = NcupFitter()(model, **data)
    assert fitted.posterior.fit_info["n_components"] == 3
    assert_recovers(fitted, **truth)


def test_too_few_draws_warn_and_say_what_to_change():
    fitter = TcupFitter(draws=20, warmup=0)
    with pytest.warns(ConvergenceWarning, match="effective sample size.*Try draws=1000"):
        fitted = fitter(Linear1D(), *line())
    assert fitter.fit_info["converged"] is False
    assert "NOT converged" in repr(fitted.posterior)


def test_errors_may_be_zero_for_some_points():
    x, y, xerr, yerr = line()
    xerr[::3], yerr[::2] = 0, 0
    mixed = TcupFitter()(Linear1D(), x, y, xerr, yerr)
    assert_same_posterior(mixed, TcupFitter()(Linear1D(), x, y, xerr + 1e-7, yerr + 1e-7))


def test_inplace_and_refit(unit_fit):
    x, y, xerr, yerr = line()
    model = Linear1D()
    assert TcupFitter()(model, x * u.s, y * u.m, xerr, yerr, inplace=True) is model
    assert model.slope == unit_fit.slope
    again = NcupFitter()(model, x * u.s, 100 * y * u.cm, xerr, 100 * yerr)
    assert again.slope.unit == u.cm / u.s
    assert "nu" in model.posterior
    assert "nu" not in again.posterior


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))]
)
def test_copies_keep_everything(clone, unit_fit, plain_fit):
    for fitted in (unit_fit, plain_fit):
        twin = clone(clone(fitted))
        assert isinstance(twin.slope.posterior, Distribution)
        assert np.all(twin.slope.posterior.distribution == fitted.posterior["slope"])
        assert np.all(twin.posterior.objects(draws=5) == fitted.posterior.objects(draws=5))
    fitter = TcupFitter(nu=4, seed=3)
    fitter.fit_info = plain_fit.posterior.fit_info
    assert repr(clone(fitter)) == "TcupFitter(nu=4, seed=3)"
    assert clone(fitter).fit_info == fitter.fit_info


def test_progress_bar_only_when_asked(capsys):
    TcupFitter()(Linear1D(), *line())
    assert capsys.readouterr() == ("", "")
    TcupFitter(progress=True)(Linear1D(), *line())
    shown = capsys.readouterr().err
    stages = "population", "starting points", "Compiling", "100%", "Checking", "Finished"
    places = [shown.index(stage) for stage in stages]
    assert places == sorted(places)


def test_progress_appears_unasked_during_a_long_stage_in_a_notebook(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(progress, "_DELAY", 0.01)
    with progress.Progress(None) as line:
        line.stage("A long calculation")
        shown = ""
        for _ in range(1000):  # nothing but its own thread can draw it now
            time.sleep(0.05)
            if (shown := shown + capsys.readouterr().err).count("A long calculation") > 1:
                break
    assert shown.count("A long calculation") > 1


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_stops_every_chain(plain_fit):
    before = set(threading.enumerate())
    timer = threading.Timer(1, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            TcupFitter(draws=1_000_000)(Linear1D(), *line(600))
    finally:
        timer.join()
        signal.signal(signal.SIGINT, handler)
    assert set(threading.enumerate()) <= before


def test_hyperplane_with_units():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(3, 60))
    y = (4 + [1, -2, 3] @ inputs + rng.normal(0, 0.3, 60)) * u.J
    x0, x1, x2 = rng.normal(inputs, 0.05)
    data = (x0 * u.m, x1 * u.s, x2 * u.kg, y)
    fitted = TcupFitter()(Hyperplane(3), *data, 5 * u.cm, 0.05, x2err=0.05, yerr=0.1)
    assert_recovers(
        fitted, slope_0=u.J / u.m * 1, slope_1=-2 * u.J / u.s, intercept=4 * u.J
    )
    assert np.std(y - fitted(data[0].to(u.km), *data[1:3])) < 0.5 * u.J
    assert pickle.loads(pickle.dumps(fitted)).slope_2 == fitted.slope_2


def test_hyperplane_is_a_normal_astropy_model():
    x, y = np.random.default_rng(0).normal(size=(2, 20))
    z = Planar2D(2, 3, 4)(x, y)
    np.testing.assert_allclose(
        LinearLSQFitter()(Hyperplane(2), x, y, z).parameters, [2, 3, 4]
    )
    assert Hyperplane(1).param_names == ("slope_0", "intercept")
    assert repr(Hyperplane(1, 2)) == "<Hyperplane(1, slope_0=2., intercept=0.)>"
    with pytest.raises(ValueError, match="n_inputs"):
        Hyperplane(0)


def test_the_options_of_astropys_fitters_have_no_effect(plain_fit):
    options = {"maxiter": 1, "acc": 1, "epsilon": 1, "estimate_jacobian": True, "rcond": 1}
    fitted = TcupFitter(calc_uncertainties=False)(Linear1D(), *line(), **options)
    np.testing.assert_array_equal(fitted.posterior["slope"], plain_fit.posterior["slope"])
    assert fitted.stds["slope"] == plain_fit.stds["slope"]


def test_param_cov_is_of_the_free_parameters():
    x, y, _, yerr = line()
    fitter = NcupFitter()
    fitted = fitter(Planar2D(fixed={"slope_y": True}), x, np.cos(x), y, zerr=yerr)
    expected = np.cov(fitted.posterior["slope_x"], fitted.posterior["intercept"])
    np.testing.assert_allclose(fitter.fit_info["param_cov"], expected)


def test_a_generator_as_the_seed():
    def fit(seed):
        return TcupFitter(seed=seed)(Linear1D(), *line()).posterior

    first, second = (fit(np.random.default_rng(3)) for _ in range(2))
    np.testing.assert_array_equal(first["slope"], second["slope"])
    np.testing.assert_array_equal(first["slope"], fit(first.settings["seed"])["slope"])
    new = [first.predict(1, scatter=True, seed=np.random.default_rng(s)) for s in (1, 1, 2)]
    assert np.all(new[0] == new[1])
    assert np.all(new[0] != new[2])
