"""``sigma_68=``, and the chi-square fit."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.table import MaskedColumn
from scipy import optimize, stats

from astropy_tcup import NcupFitter, TcupFitter, load, plot, save
from astropy_tcup._inputs.data.conversions import difference_factor
from benchmarks.recipes import s68

from .helpers import assert_agree, grid_quantiles, line

X, Y, XERR, YERR = line()
BARS = np.geomspace(0.05, 2, 30)


def assert_least_squares(fitted, values, cov):
    errors = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(fitted.parameters / errors, values / errors, atol=0.07)
    np.testing.assert_allclose(fitted.stds.stds, errors, rtol=0.05)


@pytest.mark.parametrize(
    ("sigma_68", "size", "factor"),
    [(0, 30, 1), (0, 2, 1), (0, 30, 1e4), (0.7, 30, 1), (1e4, 30, 1)],
)
def test_it_is_weighted_least_squares(sigma_68, size, factor):
    x, y, yerr = X[:size], Y[:size], factor * BARS[:size]
    fitted = NcupFitter(sigma_68=sigma_68)(models.Linear1D(), x, y, yerr=yerr)
    design = np.transpose([x, x**0] / np.hypot(yerr, sigma_68))
    cov = np.linalg.inv(design.T @ design)
    assert_least_squares(fitted, cov @ design.T @ (y / np.hypot(yerr, sigma_68)), cov)
    assert (fitted.posterior["sigma_68"] == sigma_68).all()


def test_a_chi_square_curve_matches_curve_fit():
    y = np.random.default_rng(0).normal(5 * np.exp(-X / 4), BARS / 20)
    fitted = NcupFitter(sigma_68=0)(models.Exponential1D(4, -3), X, y, yerr=BARS / 20)
    expected = optimize.curve_fit(
        models.Exponential1D.evaluate, X, y, (4, -3), BARS / 20, True
    )
    assert_least_squares(fitted, *expected)


def test_a_fixed_t_scatter_with_units_matches_a_grid():
    fitter = TcupFitter(sigma_68=30 * u.cm, nu=3)
    fitted = fitter(models.Const1D(), X * u.s, (Y - 2 * X) * u.m)
    grid = np.linspace(0, 2, 2001)
    level = stats.t.logpdf((Y - 2 * X)[:, None], 3, grid, 0.3 / s68(3)).sum(axis=0)
    assert_agree(fitted.posterior["amplitude"], grid_quantiles(grid, level, 0), 0.1)
    assert (fitted.posterior["sigma_68"] == 0.3 * u.m).all()
    save(fitted, "fit.asdf")
    again = TcupFitter(**load("fit.asdf").posterior.settings)
    assert (again.sigma_68, again.sigma_68.unit) == (30 * u.cm, u.cm)


def test_all_results_work_with_no_scatter():
    """The row with no error is masked, and so is no obstacle."""
    y = MaskedColumn(Y, mask=np.arange(30) == 4)
    fitted = NcupFitter(sigma_68=0)(models.Linear1D(), X, y, yerr=np.where(y.mask, 0, BARS))
    save(fitted, "fit.asdf")
    posterior = load("fit.asdf").posterior
    assert posterior.fit_info["priors"] == "wide"
    assert posterior.summary()["rhat"].mask.tolist() == [False, False, True]
    objects = posterior.objects(draws=400)[~y.mask]
    np.testing.assert_allclose(objects["y_true"], fitted(X[~y.mask]), atol=0.02)
    assert not objects["offset"].any()
    assert not objects["outlier_probability"].any()
    assert (posterior.predict(5, scatter=True) == posterior.predict(5)).all()
    data = posterior.to_arviz(thin=200)
    slope, intercept = (data["posterior"][n].values[..., None] for n in fitted.param_names)
    expected = stats.norm.logpdf(Y, intercept + slope * X, BARS)[..., ~y.mask]
    np.testing.assert_allclose(data["log_likelihood"]["y"], expected, atol=1e-8)
    assert len(plot.trace(fitted)) == 2


@pytest.mark.parametrize(
    ("unit", "output", "factor"),
    [(u.mmag, u.ABmag, 1e-3), (u.dex, u.dex(u.Msun), 1), (u.K, u.imperial.deg_F, 1.8)],
)
def test_a_width_converts_as_a_difference(unit, output, factor):
    assert difference_factor("sigma_68", unit, "y", output) == pytest.approx(factor)


@pytest.mark.parametrize(
    ("fitter", "settings", "error", "message"),
    [
        (TcupFitter, {"sigma_68": 0 * u.m}, ValueError, "NcupFitter\\(sigma_68=0\\)"),
        (NcupFitter, {"sigma_68": -1}, ValueError, "sigma_68 must be finite and not neg"),
        (NcupFitter, {"sigma_68": np.nan}, ValueError, "sigma_68 must be finite"),
        (NcupFitter, {"sigma_68": [1, 2] * u.m}, TypeError, "sigma_68 must be one number"),
        (NcupFitter, {"sigma_68": True}, TypeError, "sigma_68 must be one number"),
        (NcupFitter, {"sigma_68": dist.HalfNormal()}, TypeError, "use sigma_prior"),
        (
            NcupFitter,
            {"sigma_68": 1, "sigma_prior": dist.HalfNormal()},
            ValueError,
            "fixes",
        ),
    ],
)
def test_bad_settings(fitter, settings, error, message):
    with pytest.raises(error, match=message):
        fitter(**settings)


def test_bad_calls():
    yerr = np.where(np.arange(30) == 7, 0, BARS)
    with pytest.raises(ValueError, match="sigma_68 is 0, but y has no error in row 7"):
        NcupFitter(sigma_68=0)(models.Linear1D(), X, Y, yerr=yerr)
    with pytest.raises(ValueError, match="sigma_68 is 0, but y has no error in row 7"):
        NcupFitter(sigma_68=0)(models.Const1D(), X, Y, XERR, yerr)
    with pytest.raises(u.UnitsError, match=r"sigma_68 is in 's'.*y has the unit 'm'"):
        NcupFitter(sigma_68=1 * u.s)(models.Linear1D(), X, Y * u.m)
    with pytest.raises(ValueError, match="nothing to fit"):
        NcupFitter(sigma_68=1)(models.Const1D(fixed={"amplitude": True}), X, Y)
