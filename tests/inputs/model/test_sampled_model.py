"""The model that comes back is the model that was sampled, and the one that was meant."""

import pickle

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.convolution import convolve_models
from astropy.coordinates import SpectralCoord
from astropy.modeling import Fittable1DModel, Parameter, models
from astropy.modeling.fitting import LinearLSQFitter, ModelsError
from hypothesis import given, settings
from hypothesis import strategies as st

from astropy_tcup import Hyperplane, NcupFitter, TcupFitter, load, save
from astropy_tcup._inputs.model.template import Template, adapt
from astropy_tcup._model.relation import Curve

from ...helpers import assert_agree, assert_recovers, line, observe, rough_fit

X = np.linspace(1, 10, 40)
NOISE = np.random.default_rng(0).normal(size=40)
MASS, MAGNITUDE = u.dex(u.Msun), u.ABmag


class Drift(Fittable1DModel):
    m0, rate = Parameter(default=0, mag=True), Parameter(default=1)

    @staticmethod
    def evaluate(t, m0, rate):
        return m0 + rate * t


class LogLine(models.Polynomial1D):
    def evaluate(self, x, c0, c1):
        return c0 + c1 * np.log(x)


@pytest.mark.parametrize("m0", [15 * MAGNITUDE, 15 * u.mag, 15_000 * u.mmag])
def test_a_parameter_keeps_its_own_unit_beside_magnitudes(m0):
    y = (15 + 0.03 * 24 * X + 0.01 * NOISE) * MAGNITUDE
    fitted = NcupFitter()(Drift(m0, 0.02 * u.mag / u.h), X * u.day, y, yerr=0.01)
    assert fitted.rate.unit == u.mag / u.h
    assert_recovers(fitted, rate=0.03 * u.mag / u.h)
    assert fitted(X * u.day).unit == MAGNITUDE
    np.testing.assert_allclose(fitted(24 * X * u.h).value, y.value, atol=0.04)


def test_a_parameter_keeps_its_own_unit_beside_a_logarithmic_input():
    model = Drift(0 * u.m / u.s, 1 * u.km / u.s / u.dex)
    fitted = NcupFitter()(model, X * MASS, (2000 * X + NOISE) * u.m / u.s, yerr=1)
    assert_recovers(fitted, rate=2 * u.km / u.s / u.dex)


def test_a_flux_is_converted_to_the_datas_magnitudes():
    truth = models.PowerLaw1D(2 * u.mJy, 1 * u.GHz, 0.7, fixed={"x_0": True})
    y = truth(X * u.GHz).to(MAGNITUDE) + 0.01 * NOISE * u.mag
    truth.amplitude *= 300  # a step from here would make the flux negative
    fitted = rough_fit(truth, X * u.GHz, y, yerr=0.01)
    assert_recovers(fitted, amplitude=2 * u.mJy, alpha=0.7)
    assert fitted(X * u.GHz).unit == MAGNITUDE


def test_units_that_cannot_be_reconciled_are_named():
    with pytest.raises(u.UnitsError, match="Drift whose m0 is in 'm' and rate is in 'kg'"):
        NcupFitter()(Drift(1 * u.m, 1 * u.kg), X * u.s, X * u.m)
    with pytest.raises(u.UnitsError, match=r"m0 is in 'mag\(ST\)'"):
        NcupFitter()(Drift(1 * u.STmag, 1 * u.mag / u.dex), X * MASS, X * MAGNITUDE)


@pytest.mark.parametrize("units", [(1, 1), (u.s, u.Jy)])
def test_a_subclass_is_fitted_by_its_own_formula(units):
    x, y = X * units[0], (1 + 2 * np.log(X) + 0.05 * NOISE) * units[1]
    fitted = NcupFitter()(LogLine(1), x, y, yerr=0.05)
    assert_recovers(fitted, c0=1, c1=2)
    assert np.abs(np.asarray(fitted(x) - y)).max() < 0.2


def custom(function, **keywords):
    return models.custom_model(function)(**keywords)


@pytest.mark.parametrize(
    ("model", "exact", "noisy"),
    [
        (LogLine(1), "basis", "curve"),
        (custom(lambda x, a=1.0, b=0.0: a * x + b), "plane", "plane"),
        (custom(lambda x, a=1.0: a + 1e30 * x), "plane", "plane"),
        (custom(lambda x, a=1.0, b=1.0: a + b * np.abs(x - 1.2)), "basis", "curve"),
        (custom(lambda x, a=1.0, b=1.0: a + b * np.abs(x - 0.9)), "plane", "curve"),
        (custom(lambda x, a=1.0, b=1.0: a + 1e-30 * b * x**2), "basis", "curve"),
        (custom(lambda x, a=1.0, b=1.0: np.maximum(a + b * x, 0)), "curve", "curve"),
        (custom(lambda x, a=1.0, b=1.0: np.minimum(a + b * x, 500)), "curve", "curve"),
        (custom(lambda x, a=1.0, b=1.0: a + np.abs(b) * x), "curve", "curve"),
        (custom(lambda x, a=1.0, b=1.0, c=1.0: a + b + c * x), "curve", "curve"),
        (models.Gaussian1D(1, 1e4, 1) + models.Linear1D(), "curve", "curve"),
        (models.Shift() | models.Linear1D(), "curve", "curve"),
        (models.Shift(-5, fixed={"offset": True}) | models.Linear1D(), "plane", "plane"),
        (models.Chebyshev1D(1), "plane", "plane"),
        (models.Polynomial1D(2), "basis", "curve"),
    ],
)
def test_linearity_is_decided_by_what_a_model_computes(model, exact, noisy):
    for xerr, expected in ((0, exact), (0.1, noisy)):
        observations = observe(model, X + 0.1, X + NOISE, xerr)
        relation = Template(adapt(model.copy(), observations), observations).relation
        if isinstance(relation, Curve):
            assert expected == "curve"
        else:
            assert expected == ("plane" if relation.flat else "basis")


def test_a_line_of_ones_own_is_the_papers_fit(plain_fit):
    fitted = TcupFitter()(custom(lambda x, slope=1.0, b=0.0: slope * x + b), *line())
    assert fitted.posterior.fit_info["sampler"] == "nuts"
    assert_agree(fitted.posterior["slope"], plain_fit.posterior["slope"], 0.15)


def test_a_model_that_looks_at_all_of_its_inputs():
    def blurred(x, height=2.0, centre=5.3):
        return np.convolve(height * np.exp(-((x - centre) ** 2)), np.ones(7) / 7, "same")

    y = blurred(X, 3, 5) + 0.01 * NOISE
    assert_recovers(rough_fit(custom(blurred), X, y, yerr=0.01), height=3, centre=5)
    with pytest.raises(ModelsError, match="xerr cannot be used with this blurred"):
        NcupFitter()(custom(blurred), X, y, 0.1)


def test_a_convolution_of_models():
    kernel = models.Gaussian1D(1, 5.5, 0.3)
    kernel.fixed.update(dict.fromkeys(kernel.param_names, True))
    y = convolve_models(models.Gaussian1D(3, 5, 0.5), kernel)(X) + 0.01 * NOISE
    fitted = rough_fit(
        convolve_models(models.Gaussian1D(2, 5.2, 0.7), kernel), X, y, yerr=0.01
    )
    assert_recovers(fitted, amplitude_0=3, mean_0=5, stddev_0=0.5)
    with pytest.raises(ValueError, match="ASDF cannot hold"):
        save(fitted, "fit.asdf")


def test_a_model_that_changes_under_the_fit_is_an_error(monkeypatch):
    from astropy_tcup._record import record

    gain, make_record = [1.0], record.make_record

    def spoiled(*arguments):
        gain[0] = 2.0
        return make_record(*arguments)

    monkeypatch.setattr(record, "make_record", spoiled)
    model = custom(lambda x, rate=1 * u.m / u.s, x0=0 * u.m: gain[0] * rate * x + x0)
    with pytest.raises(ModelsError, match=r"not the model.*that rate \(in 'm / s'\) plays"):
        NcupFitter()(model, X * u.s, (X + NOISE) * u.m)


def test_a_hyperplane_takes_quantities():
    assert Hyperplane(1, 2 * u.m / u.s, 1 * u.m)(1 * u.s) == 3 * u.m


@pytest.mark.parametrize(
    ("x_unit", "m_unit"), [(MAGNITUDE, MAGNITUDE), (u.mag, MAGNITUDE), (MAGNITUDE, u.mag)]
)
def test_a_luminosity_function_in_magnitudes(x_unit, m_unit):
    x = np.linspace(-23, -17, 40)
    y = (models.Schechter1D(5, -21, -1.2)(x) + 0.05 * NOISE) / u.Mpc**3
    model = models.Schechter1D(3 / u.Mpc**3, -20.5 * m_unit, -1)
    fitted = rough_fit(model, x * x_unit, y, yerr=0.05)
    assert fitted.m_star.value == pytest.approx(-21, abs=0.05)
    assert fitted.m_star.unit == (MAGNITUDE if x_unit == m_unit else u.mag)
    assert fitted.m_star.posterior.pdf_median().value == fitted.m_star.value
    save(fitted, "fit.asdf")
    for twin in (load("fit.asdf"), pickle.loads(pickle.dumps(fitted))):
        assert np.all(twin(x * x_unit) == fitted(x * x_unit))
    assert len(fitted.posterior.summary(latex=True)) == 4


WAVELENGTH = np.geomspace(1, 20, 40) * u.um
FLUX = (models.BlackBody(900 * u.K)(WAVELENGTH) * 2e-17 * u.sr).to(u.Jy)


@pytest.mark.parametrize("unit", [u.Jy, u.Unit("erg / (s cm2 AA)"), MAGNITUDE])
@pytest.mark.lengthy
def test_a_black_body_on_fluxes(unit):
    flux = (FLUX * (1 + 0.01 * NOISE)).to(unit, u.spectral_density(WAVELENGTH))
    error = 0.01 if unit == MAGNITUDE else 0.01 * flux
    fitted = rough_fit(models.BlackBody(700 * u.K), WAVELENGTH, flux, yerr=error)
    assert_recovers(fitted, temperature=900 * u.K, scale=2e-17)
    assert fitted.temperature.std < 3
    save(fitted, "fit.asdf")
    for model in (fitted, load("fit.asdf")):
        assert model(WAVELENGTH).unit == unit
        found = model(WAVELENGTH).to(u.Jy, u.spectral_density(WAVELENGTH))
        assert u.allclose(found, FLUX, rtol=0.03)


@pytest.mark.lengthy
def test_a_modified_black_body():
    emissivity = models.PowerLaw1D(1, 5 * u.um, 1, fixed={"amplitude": True, "x_0": True})
    model = models.BlackBody(700 * u.K, scale=1 * u.MJy / u.sr) * emissivity
    flux = FLUX * (WAVELENGTH / (5 * u.um)) ** -1.5 * (1 + 0.01 * NOISE)
    fitted = rough_fit(model, WAVELENGTH, flux, yerr=0.01 * flux)
    assert_recovers(fitted, temperature_0=900 * u.K, scale_0=2e-17, alpha_1=1.5)
    save(fitted, "fit.asdf")
    assert np.all(load("fit.asdf")(WAVELENGTH) == fitted(WAVELENGTH))


@pytest.mark.parametrize("bounds", [(0, None), (0.999, 1.6)])
def test_a_model_is_never_evaluated_outside_its_bounds(bounds):
    seen = []

    def decay(x, height=1.0, time=1.0):
        seen.append((np.min(time), np.max(time)))
        return height * np.exp(-x / time)

    model = custom(decay, bounds={"time": bounds})
    fitted = rough_fit(model, X, 1e9 * (np.exp(-X / 1.5) + 1e-3 * NOISE), yerr=1e6)
    assert_recovers(fitted, height=1e9, time=1.5)
    assert bounds[0] <= np.min(seen) <= np.max(seen) <= (bounds[1] or np.inf)


@pytest.mark.parametrize("fitter", [TcupFitter, NcupFitter])
@pytest.mark.parametrize("continuum", [False, True])
@pytest.mark.lengthy
def test_a_default_amplitude_finds_the_line_in_any_flux_unit(fitter, continuum):
    x, model = np.linspace(6545, 6580, 40), models.Gaussian1D(mean=6560, stddev=2)
    y = models.Gaussian1D(3, 6563, 2.5)(x) + 0.1 * NOISE + continuum
    model = model + models.Linear1D() if continuum else model
    for scale in (1, 1e-2, 1e-6, 1e-17, 1e-26, 1e20):
        fitted = rough_fit(model, x, scale * y, yerr=0.1 * scale, fitter=fitter)
        found = fitted.parameters[:3] / [scale, 1, 1]
        np.testing.assert_allclose(found, [3, 6563, 2.5], rtol=0, atol=0.25)


def test_a_logarithmic_line_has_an_inverse():
    x, y, _, yerr = line()
    fitted = NcupFitter()(models.Linear1D(), x * MASS, y * MAGNITUDE, yerr=yerr)
    for _ in range(2):
        back = fitted.inverse(fitted(x * MASS))
        assert back.unit == MASS
        np.testing.assert_allclose(back.value, x)
        fitted.slope *= 2
    assert fitted.inverse.inverse(x * MASS).unit == MAGNITUDE


@pytest.mark.parametrize(
    ("model", "units"),
    [
        (models.Linear1D(), (MASS, MAGNITUDE)),
        (models.Linear1D(), (u.day, MAGNITUDE)),
        (models.Shift(-5, fixed={"offset": True}) | models.Linear1D(), (MASS, MAGNITUDE)),
    ],
)
def test_plain_asdf_keeps_the_datas_units(model, units):
    x, y = X * units[0], (X + NOISE) * units[1]
    fitted = NcupFitter()(model, x, y)
    asdf.AsdfFile({"model": fitted}).write_to("model.asdf")
    with asdf.open("model.asdf") as file:
        twin = file["model"]
        assert type(twin) is type(model)
        assert twin(x).unit == y.unit
        np.testing.assert_allclose(twin(x).value, fitted(x).value)
        np.testing.assert_allclose(twin.inverse(twin(x)).value, X)


def test_plain_asdf_keeps_the_units_of_a_series():
    fitted = NcupFitter()(models.Chebyshev1D(2), X * u.um, (X + NOISE) * u.Jy)
    asdf.AsdfFile({"model": fitted}).write_to("model.asdf")
    with asdf.open("model.asdf") as file:
        assert u.allclose(file["model"](1000 * X * u.nm), fitted(X * u.um))


def test_a_chain_gives_each_parameter_its_unit():
    model = models.Shift(-5, fixed={"offset": True}) | models.Linear1D()
    y = (1 + 2 * (X - 5) + 0.1 * NOISE) * u.m
    fitted = NcupFitter()(model, X * u.s, y, 0.01, 0.1)
    assert fitted.offset_0.quantity == -5 * u.s
    assert_recovers(fitted, slope_1=2 * u.m / u.s, intercept_1=1 * u.m)
    assert u.allclose(fitted(1000 * X * u.ms), y, atol=0.4 * u.m)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (models.Shift(1) | models.Scale(2), "s, m / s"),
        (models.Multiply(2) | models.Shift(1), "m / s, m"),
        (models.Gaussian1D(1, 5, 2) | models.Shift(1), "m, s, s, m"),
        (models.RedshiftScaleFactor(0.1) | models.Gaussian1D(1, 5, 2), "None, m, s, s"),
        (models.Shift(1) & models.Shift(2) | models.Planar2D(), "s, s, m / s, m / s, m"),
    ],
)
def test_units_pass_along_a_chain(model, expected):
    inputs = (X,) * model.n_inputs
    with_units = [x * u.s for x in inputs]
    adapted = adapt(model.copy(), observe(model, *with_units, X * u.m))
    assert ", ".join(str(getattr(adapted, n).unit) for n in model.param_names) == expected
    np.testing.assert_allclose(adapted(*with_units).to_value(u.m), model(*inputs))


def test_a_converted_input_is_still_taken():
    model, x = models.Linear1D(1 * u.Jy / u.THz, 0 * u.Jy), SpectralCoord(X * u.um)
    y = (300 / X + NOISE) * u.Jy
    assert u.allclose(NcupFitter()(model, x, y, yerr=1)(x), y, atol=4 * u.Jy)


def test_astropys_fitters_can_start_from_our_result():
    y = (1 + 2 * X + 0.1 * NOISE) * u.Jy
    fitted = NcupFitter()(models.Polynomial1D(1, domain=(0, 10)), X * u.um, y)
    again = LinearLSQFitter()(
        fitted.without_units_for_data(x=1 * u.one, y=y), X, 2 * y.value
    )
    np.testing.assert_allclose(again.parameters, 2 * fitted.parameters, rtol=0.01)


def scaled(base):
    return st.integers(-20, 20).map(lambda power: u.Unit(10.0**power * base))


@pytest.fixture(scope="module")
def reference():
    return NcupFitter()(Drift(0 * u.m, 1 * u.m / u.s), X * u.s, (X + NOISE) * u.m, 0.1, 0.5)


@settings(max_examples=15)
@given(st.booleans(), *map(scaled, (u.s, u.m, u.s, u.m, u.m, u.m / u.s)))
@pytest.mark.lengthy
def test_a_change_of_units_changes_nothing_physical(
    reference, built_in, x_unit, y_unit, xerr_unit, yerr_unit, m0_unit, rate_unit
):
    m0, rate = (0 * u.m).to(m0_unit), (1 * u.m / u.s).to(rate_unit)
    model = models.Linear1D(rate, m0) if built_in else Drift(m0, rate)
    x, y = (X * u.s).to(x_unit), ((X + NOISE) * u.m).to(y_unit)
    errors = (0.1 * u.s).to(xerr_unit), (0.5 * u.m).to(yerr_unit)
    fitted = NcupFitter()(model, x, y, *errors)
    names = ("intercept", "slope") if built_in else ("m0", "rate")
    for name, same in zip((*names, "sigma_68"), reference.posterior, strict=True):
        expected = reference.posterior[same]
        assert_agree(fitted.posterior[name].to_value(expected.unit), expected.value)
    assert u.allclose(fitted(x), reference(x), atol=0.05 * u.m)


@models.custom_model
def working_in_place(x, height=1.0, fwhm=3.0):
    fwhm /= 2.355
    x -= 5
    return height * np.exp(-((x / fwhm) ** 2) / 2)


@models.custom_model
def working_on_copies(x, height=1.0, fwhm=3.0):
    return height * np.exp(-(((x - 5) / (fwhm / 2.355)) ** 2) / 2)


@pytest.mark.parametrize("unit", [1, u.Jy])
@pytest.mark.lengthy
def test_a_model_may_change_its_arguments(unit):
    y = (working_on_copies(2, 4)(X) + 0.05 * NOISE) * unit
    fitted, expected = (
        NcupFitter()(kind(height=1.0 * unit), X, y, 0.02, 0.05)
        for kind in (working_in_place, working_on_copies)
    )
    before = fitted.posterior["fwhm"].copy()
    for _ in range(2):
        found, wanted = (f.posterior.objects(draws=50) for f in (fitted, expected))
        np.testing.assert_allclose(found["y_true"], wanted["y_true"], atol=0.02)
        np.testing.assert_allclose(found["x_true"], wanted["x_true"], atol=0.02)
    fitted.posterior.predict(X)
    fitted.posterior.check()
    np.testing.assert_array_equal(fitted.posterior["fwhm"], before)
    assert_agree(before, expected.posterior["fwhm"])


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (lambda t, chain=1.0, draw=0.0: chain * t + draw, ["chain_", "draw_"]),
        (lambda t, draw=1.0, draw_=0.0: draw * t + draw_, ["draw__", "draw_"]),
        (lambda t, y=1.0, row=0.0: y * t + row, ["y", "row"]),
    ],
)
@pytest.mark.lengthy
def test_no_name_of_a_parameter_is_lost_on_export(model, names):
    posterior = NcupFitter()(models.custom_model(model)(), *line()).posterior
    table, exported = posterior.to_table(), posterior.to_arviz(thin=10)
    assert set(table["chain"]) == {0, 1, 2, 3}
    assert table["draw"].max() == 999
    for own, name in zip(posterior, names, strict=False):
        np.testing.assert_array_equal(table[name], posterior[own])
        assert exported["posterior"][name].dims == ("chain", "draw")
        np.testing.assert_array_equal(
            np.ravel(exported["posterior"][name]), posterior[own][::10]
        )
