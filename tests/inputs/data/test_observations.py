"""Every way of holding data must give the same observations, and so the same fit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import SpectralCoord
from astropy.io import fits
from astropy.modeling.models import Linear1D, Planar2D
from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st

from astropy_tcup import AsymmetricError, TcupFitter

from ...helpers import line, observe

X, Y = np.array([1.0, 2, 4, 7, 9]), np.array([3.0, 5, 8, 16, 18])
ERR = np.array([1.0, 2, 1, 4, 2])
MASK = np.array([False, True, False, False, False])


def read(*data, model=None, **keywords):
    return observe(model or Linear1D(), *data, **keywords)


def assert_same(first, second):
    for name, value in vars(first.data).items():
        other = getattr(second.data, name)
        assert (value is None) == (other is None)
        if value is not None:
            np.testing.assert_allclose(value, other, rtol=1e-9, atol=0, err_msg=name)


def from_fits(values):
    Table({"a": values}).write("table.fits", overwrite=True)
    column = fits.getdata("table.fits", memmap=False)["a"]
    assert column.dtype.byteorder == ">"
    return column


@pytest.mark.parametrize(
    "hold",
    [
        list,
        tuple,
        lambda a: a.astype(int),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(object),
        lambda a: a[:, None],
        from_fits,
        Column,
        MaskedColumn,
        np.ma.array,
        Masked,
        lambda a: pd.Series(a, index=[9, 7, 5, 3, 1]),
        lambda a: pd.Series(a, dtype="Int64"),
        jnp.asarray,
    ],
)
def test_containers(hold):
    assert_same(read(*map(hold, (X, Y, ERR, ERR))), read(X, Y, ERR, ERR))


@pytest.mark.parametrize(
    "hold",
    [
        lambda a: Column(a, unit="m"),
        lambda a: MaskedColumn(a, unit="m"),
        lambda a: Masked(a * u.m),
        lambda a: np.ma.array(a * u.m),
        lambda a: list(a * u.m),
    ],
)
def test_containers_with_units(hold):
    observations = read(X, hold(Y), yerr=hold(ERR))
    assert observations.units == (None, u.m)
    assert_same(observations, read(X, Y, yerr=ERR))


@pytest.mark.parametrize(
    "error",
    [
        {"yerr": ERR},
        {"yerr": 100 * ERR * u.cm},
        {"yerr": StdDevUncertainty(ERR)},
        {"yerr": VarianceUncertainty(1e4 * ERR**2, unit="cm2")},
        {"yerr": InverseVariance(ERR**-2)},
        {"yerr": AsymmetricError(ERR, 100 * ERR * u.cm)},
        {"weights": 1 / ERR},
        {"weights": 1000 / ERR / u.km},
    ],
)
def test_ways_to_give_an_error(error):
    assert_same(read(X, Y * u.m, **error), read(X, Y, None, ERR))


def test_scalar_omitted_and_named_errors():
    assert_same(read(X, Y, 2, 0), read(y=Y, x=X, xerr=np.full(5, 2.0), z=None))


def test_covariances_equal_errors_with_a_correlation():
    cov = np.array([[ERR**2, 1.5 * ERR], [1.5 * ERR, 9 + 0 * ERR]]).T
    assert_same(read(X, Y, cov=cov), read(X, Y, ERR, 3, corr=0.5))
    assert_same(read(X, Y, cov=cov[0]), read(X, Y, 1, 3, corr=0.5))
    plane = {"model": Planar2D(), "zerr": 2}
    assert_same(read(X, Y, X, cov_x=cov, **plane), read(X, Y, X, ERR, 3, corr=0.5, **plane))


@pytest.mark.parametrize("argument", ["x", "y", "xerr", "yerr", "corr"])
@pytest.mark.parametrize(
    "hide",
    [
        np.ma.array,
        MaskedColumn,
        Masked,
        lambda a, mask: pd.Series(a, dtype="Float64").mask(mask),
    ],
)
def test_a_row_masked_anywhere_is_dropped_everywhere(argument, hide):
    clean = {"x": X, "y": Y, "xerr": ERR, "yerr": ERR, "corr": X / 10, "upper_limit": X > 8}
    hidden = hide(np.where(MASK, -np.inf, clean[argument]), mask=MASK)
    masked = read(**{**clean, argument: hidden})
    assert masked.used.tolist() == (~MASK).tolist()
    assert_same(masked, read(**{name: a[~MASK] for name, a in clean.items()}))


@pytest.mark.lengthy
def test_dropped_rows_are_counted_and_leave_the_clean_result(plain_fit):
    x, y, xerr, yerr = (np.append(a, [1, 1, 1]) for a in line())
    x[-1], weights = np.nan, 1 / yerr
    y[-2], weights[-2] = np.nan, 0
    fitter = TcupFitter()
    y = np.ma.array(y, mask=np.arange(33) == 30)
    fitted = fitter(Linear1D(), x, y, xerr, weights=weights, filter_non_finite=True)
    assert (fitter.fit_info["n_points"], fitter.fit_info["n_dropped"]) == (30, 3)
    np.testing.assert_array_equal(fitted.posterior["slope"], plain_fit.posterior["slope"])
    table = fitted.posterior.objects(draws=10)
    assert table["residual"].mask.tolist() == [False] * 30 + [True] * 3


@pytest.mark.parametrize("spectral_coord", [False, True])
def test_wavelength_to_frequency(spectral_coord):
    model = Linear1D(1 * u.Jy / u.Hz, 0 * u.Jy)
    wavelength, keywords = X * u.um, {"equivalencies": {"x": u.spectral()}}
    if spectral_coord:
        wavelength, keywords = SpectralCoord(wavelength), {}
    xerr = AsymmetricError(10 * u.nm, 20 * u.nm)
    data = read(wavelength, Y * u.Jy, xerr, 1, model=model, **keywords).data
    frequency = 2.99792458e14 / X
    np.testing.assert_allclose(data.inputs[0], frequency)
    # A longer wavelength is a lower frequency, so the sides swap and corr changes sign.
    np.testing.assert_allclose(data.minus[0], frequency * 0.02 / X)
    np.testing.assert_allclose(data.plus[0], frequency * 0.01 / X)
    data = read(wavelength, Y * u.Jy, 0.1, 1, corr=0.3, model=model, **keywords).data
    np.testing.assert_allclose(data.correlation[0, 1], -0.3)


@pytest.mark.parametrize("error", [2, 2 * u.K, 2 * u.deg_C, 3.6 * u.imperial.deg_F])
def test_a_temperature_error_has_no_offset(error):
    model = Linear1D(1 * u.m / u.K, 0 * u.m)
    celsius = (X - 1) * u.deg_C
    data = read(celsius, Y * u.m, error, model=model, equivalencies=u.temperature()).data
    np.testing.assert_allclose(data.inputs[0], X + 272.15)
    np.testing.assert_allclose(data.plus[0], 2)


@pytest.mark.parametrize(
    ("unit", "error", "expected"),
    [
        (u.ABmag, 0.1 * u.mag, 0.1),
        (u.ABmag, 0.1 * u.ABmag, 0.1),
        (u.ABmag, 0.1 * u.dex, 0.25),
        (u.mag, 100 * u.mmag, 0.1),
        (u.dex(u.Msun), 0.1 * u.dex, 0.1),
        (u.dex(u.Msun), 0.1 * 10**Y * u.Msun, 0.1 / np.log(10)),
    ],
)
def test_errors_of_logarithms(unit, error, expected):
    np.testing.assert_allclose(
        read(X, Y * unit, yerr=error).data.plus[1], expected, rtol=1e-6
    )


@given(st.lists(st.booleans(), min_size=5, max_size=5), st.floats(-30, 30))
def test_masks_and_unit_changes_commute(mask, decades):
    mask, unit = np.array(mask), u.Unit(10.0**decades * u.m)
    masked = read(X, Y * u.m, yerr=Masked((ERR * u.m).to(unit), mask))
    assert_same(masked, read(X[~mask], Y[~mask], yerr=ERR[~mask]))
