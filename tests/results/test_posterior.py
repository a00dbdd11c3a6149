import io

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology.units import littleh
from astropy.modeling.fitting import NonFiniteValueError
from astropy.modeling.models import Linear1D, Planar2D
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import AsymmetricError, NcupFitter
from astropy_tcup._results.summary import _interval

from ..helpers import line


def test_summary(unit_fit):
    table = unit_fit.posterior.summary()
    assert table["name"].tolist() == [
        "slope",
        "intercept",
        "sigma_68",
        "nu",
        "outlier_fraction",
    ]
    slope, info = unit_fit.posterior["slope"].value, unit_fit.posterior.fit_info
    expected = [*np.percentile(slope, [50, 16, 84]), slope.std(ddof=1)]
    np.testing.assert_allclose(list(table[0]["median", "p16", "p84", "std"]), expected)
    assert table[0]["unit"] == "m / s"
    assert table[0]["ess_bulk"] == info["ess_bulk"]["slope"]
    assert f"{expected[0]:.4g} " in str(table)
    assert "<table" in table._repr_html_()
    table.write("summary.ecsv")
    np.testing.assert_array_equal(Table.read("summary.ecsv")["median"], table["median"])


def test_latex(unit_fit):
    text = io.StringIO()
    unit_fit.posterior.summary(latex=True).write(text, format="latex")
    assert r"$\sigma_{68}$ & $0." in text.getvalue()
    assert "outlier fraction" in text.getvalue()
    assert _interval(2.0123, 1.9, 2.3) == "$2.01^{+0.29}_{-0.11}$"
    assert _interval(3e44, 2.5e44, 3.2e44) == r"$(3.00^{+0.20}_{-0.50}) \times 10^{44}$"


@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3))
def test_latex_rounding_is_small_beside_the_error(median, error):
    shown = _interval(median, median - error, median + error)
    assert float(shown[1:].split("^")[0]) == pytest.approx(median, abs=0.051 * error)


def test_repr_names_and_table(unit_fit):
    posterior = unit_fit.posterior
    assert repr(posterior).startswith(
        "<Posterior: t-cup, 30 points, 4000 draws, converged, wide priors>"
    )
    assert len(repr(posterior).splitlines()) < 10
    with pytest.raises(KeyError, match="This fit has slope, intercept, sigma_68"):
        posterior["sigma"]
    table = posterior.to_table()
    assert np.all(table["slope"] == posterior["slope"])
    assert (table["chain"][1001], table["draw"][1001]) == (1, 1)


def test_predict_the_relation(unit_fit):
    posterior, x = unit_fit.posterior, [0, 0.1, 0.2] * u.min
    expected = posterior["intercept"][:, None] + posterior["slope"][:, None] * x
    assert u.allclose(posterior.predict(x), expected)
    masked = posterior.predict(np.ma.array(x, mask=[0, 1, 0]), draws=10)
    assert masked.shape == (10, 3)
    assert np.isnan(masked[0]).tolist() == [False, True, False]
    with pytest.raises(u.UnitsError, match="x has no unit"):
        posterior.predict([1, 2])
    with pytest.raises(ValueError, match="Pass draws=100,"):
        posterior.predict(np.zeros(10**6) * u.s)


def test_predicted_scatter_has_sigma_68_and_t_tails(plain_fit):
    posterior, x = plain_fit.posterior, np.zeros(50)
    offset = np.abs(posterior.predict(x, scatter=True) - posterior.predict(x))
    sigma_68, nu = posterior["sigma_68"][:, None], posterior["nu"][:, None]
    assert np.mean(offset < sigma_68) == pytest.approx(0.6827, abs=0.005)
    beyond = offset > 3 * sigma_68 / stats.t.ppf(stats.norm.cdf(1), nu)
    assert beyond.mean() == pytest.approx(posterior["outlier_fraction"].mean(), rel=0.05)


@pytest.mark.parametrize("fitted_xerr", [0, 0.1])
def test_predict_from_a_noisy_input(fitted_xerr):
    x, y, _, yerr = line()
    fitter = NcupFitter(n_components=1, x_prior="xd")
    posterior = fitter(Linear1D(), x, y, fitted_xerr, yerr).posterior

    def true_input(*data, **keywords):
        draws = posterior.predict(*data, **keywords)
        return (draws - posterior["intercept"][:, None]) / posterior["slope"][:, None]

    nine, variance = np.full(20, 9.0), x.var() - fitted_xerr**2
    trust = variance / (variance + 1)
    informed, flat = true_input(nine, 1), true_input(nine, xerr=1, population=False)
    assert informed.mean() == pytest.approx(x.mean() + trust * (9 - x.mean()), abs=0.02)
    assert informed.var() == pytest.approx(trust, rel=0.03)
    assert (flat.mean(), flat.var()) == pytest.approx((9, 1), abs=0.02)
    lopsided = true_input(nine, AsymmetricError(1, 3), population=False)
    assert np.mean(lopsided > 9) == pytest.approx(0.75, abs=0.01)


def test_predict_a_plane_with_correlated_errors():
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    posterior = NcupFitter()(Planar2D(), x, y, x + y, zerr=0.01).posterior
    draws = posterior.predict(np.zeros(20), 0, 1, 1, corr=-0.5, population=False)
    assert draws.std() == pytest.approx(1, rel=0.02)


def test_hoggs_known_outliers_rank_first(hogg_fits):
    table = hogg_fits["t"].posterior.objects()
    ranking = np.argsort(-table["outlier_probability"])
    # Hogg, Bovy & Lang 2010 set aside their first four points; the first is on the line.
    assert set(ranking[:3]) == {1, 2, 3}
    assert table["outlier_probability"][ranking[3]] < 0.5


def test_object_table_has_units_and_residuals(unit_fit):
    x, y, _, _ = line()
    table = unit_fit.posterior.objects(draws=100)
    assert [table[n].unit for n in ("x_true", "x_true_err", "offset")] == [u.s, u.s, u.m]
    np.testing.assert_allclose(table["residual"], y - unit_fit(x * u.s).value)


def test_a_latex_summary_with_a_unit_that_is_not_enabled():
    x, y, _, yerr = line()
    fitted = NcupFitter()(Linear1D(), x * u.Mpc / littleh, y * u.km / u.s, yerr=yerr)
    assert "h_{100}" in fitted.posterior.summary(latex=True)["Unit"][0]


def test_predict_advises_only_what_it_takes(plain_fit):
    with pytest.raises(
        NonFiniteValueError, match=r"x is NaN.*Mask those rows, or leave them out\.$"
    ):
        plain_fit.posterior.predict([1, np.nan])
