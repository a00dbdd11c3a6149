import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.models import Linear1D, Planar2D

from astropy_tcup import TcupFitter
from astropy_tcup._inputs.model.template import adapt

from ...helpers import assert_agree, line, observe

X, Y, XERR, YERR = line()


@pytest.mark.parametrize(
    ("stretch_x", "shift_x", "stretch_y"),
    [(1e44, 0, 1), (1, 0, 1e-20), (1e-20, 0, 1e44), (1 / 1440, 2_460_000.5, 1)],
)
def test_other_units_give_the_same_physics(plain_fit, stretch_x, shift_x, stretch_y):
    x, y = (X * stretch_x + shift_x) * u.day, Y * stretch_y * u.erg / u.s
    fitted = TcupFitter()(Linear1D(), x, y, XERR * stretch_x, YERR * stretch_y)
    draws, expected = fitted.posterior, plain_fit.posterior
    assert_agree(draws["slope"].value * stretch_x / stretch_y, expected["slope"], 0.15)
    assert_agree(draws["sigma_68"].value / stretch_y, expected["sigma_68"], 0.15)
    band = expected.predict(X)
    assert_agree(draws.predict(x[0]).value[:, 0] / stretch_y, band[:, 0], 0.15)
    gap = (fitted(x).value / stretch_y - plain_fit(X)) / band.std(axis=0)
    assert np.abs(gap).max() < 0.2


@pytest.mark.parametrize(
    ("x_unit", "y_unit", "slope_unit"),
    [
        (u.dex, u.mag, u.mag / u.dex),
        (u.dex(u.Msun), u.ABmag, u.mag / u.dex),
        (u.ABmag, u.dex(u.Msun), u.dex / u.mag),
        (u.mag(), u.dex(), u.dex / u.mag),
        (u.day, u.ABmag, u.mag / u.day),
        (None, u.dex(u.Msun), u.dex),
        (None, u.Jy, u.Jy),
        (u.s, None, 1 / u.s),
    ],
)
@pytest.mark.lengthy
def test_the_fitted_model_evaluates_on_its_data(plain_fit, x_unit, y_unit, slope_unit):
    x, y = (a if unit is None else a * unit for a, unit in ((X, x_unit), (Y, y_unit)))
    fitted = TcupFitter()(Linear1D(), x, y, XERR, YERR)
    assert type(fitted) is Linear1D
    assert fitted.slope.unit == slope_unit
    refitted = TcupFitter()(fitted, x, y, XERR, YERR)
    for model in (fitted, refitted, pickle.loads(pickle.dumps(fitted))):
        assert model(x).unit == (y_unit or u.one)
        np.testing.assert_allclose(model(x).value, plain_fit(X))
        assert model(x[0]).shape == ()
    assert getattr(fitted.posterior.predict(x), "unit", None) == y_unit
    assert fitted.posterior.objects(draws=5)["y_true"].unit == y_unit


def test_a_logarithmic_input_converts_and_insists_on_a_unit():
    fitted = TcupFitter()(Linear1D(), X * u.dex(u.Msun), Y * u.ABmag, XERR, YERR)
    expected = fitted.intercept.value + 3 * fitted.slope.value
    assert fitted(1000 * u.Msun).value == pytest.approx(expected)
    fitted.intercept += 1000 * u.mmag
    assert fitted(3 * u.dex(u.Msun)).value == pytest.approx(expected + 1)
    with pytest.raises(u.UnitsError, match="needs a unit"):
        fitted(3)


@pytest.mark.parametrize(
    "model",
    [
        models.Polynomial1D(2, c0=1, c1=2, c2=3),
        models.Polynomial1D(2, domain=(0, 10), c0=1, c1=2, c2=3),
        models.Chebyshev1D(2, domain=(0, 10), c0=1, c1=2, c2=3),
        models.Const1D(2),
        models.Gaussian1D(1, 5, 2) + Linear1D(),
        models.Gaussian1D(1, 5, 2) * Linear1D(),
        models.Shift(1) | models.Scale(2),
        models.custom_model(lambda x, size=2.0: size * np.log(x))(),
        Planar2D(1, 2, 3),
        models.Legendre2D(1, 2, (0, 9), (-1, 1), (0, 9), (-1, 1), c0_0=1, c1_2=2),
    ],
)
@pytest.mark.parametrize("units", [(u.nm, u.Jy), (u.dex(u.Msun), u.ABmag)])
def test_a_model_without_units_adopts_the_datas(model, units):
    bare = (X,) * model.n_inputs
    inputs = [x * units[0] for x in bare]
    adapted = adapt(model.copy(), observe(model, *inputs, Y * units[1]))
    np.testing.assert_allclose(adapted(*inputs).to_value(units[1]), model(*bare))
