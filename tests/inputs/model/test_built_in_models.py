"""Every fittable model of astropy's with one output is recovered, or refused by name."""

import inspect

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import Model, models
from astropy.modeling.fitting import ModelsError

from ...helpers import rough_fit

# Each name has the true parameters, and those that are fixed because others cancel
# them, or because they set an edge that only the nearest points could measure.
CASES = {
    "AiryDisk2D": ((3, 2, 2.2, 1.5), ""),
    "ArcCosine1D": ((6, 0.2, 0.1), ""),
    "ArcSine1D": ((4.5, 0.2, 0.1), ""),
    "ArcTangent1D": ((2, 0.2, 0.1), ""),
    "BlackBody": ((1500, 2), ""),
    "Box1D": ((3, 2, 1.5), "x_0 width"),
    "Box2D": ((3, 2, 2.2, 1.5, 2), "x_0 y_0 x_width y_width"),
    "BrokenPowerLaw1D": ((3, 2, -0.5, 1), ""),
    "Const1D": ((3,), ""),
    "Const2D": ((3,), ""),
    "Cosine1D": ((3, 0.3, 0.1), ""),
    "Disk2D": ((3, 2, 2.2, 1), "x_0 y_0 R_0"),
    "Drude1D": ((3, 2, 1), ""),
    "Ellipse2D": ((3, 2, 2.2, 1.5, 1, 0.4), "x_0 y_0 a b theta"),
    "Exponential1D": ((3, 2), ""),
    "ExponentialCutoffPowerLaw1D": ((3, 1, -1, 2), "x_0"),
    "Gaussian1D": ((3, 2, 0.5), ""),
    "Gaussian2D": ((3, 2, 2.2, 0.9, 0.5, 0.4), ""),
    "GeneralSersic2D": ((3, 1.5, 0.8, 2, 2.2, 0.3, 0.4, 0.5), "x_0 y_0"),
    "KingProjectedAnalytic1D": ((3, 1, 5), ""),
    "Linear1D": ((3, 2), ""),
    "LogParabola1D": ((3, 2, 0.5, 1), "x_0"),
    "Logarithmic1D": ((3, 2), ""),
    "Lorentz1D": ((3, 2, 1), ""),
    "Lorentz2D": ((3, 2, 2.2, 1), ""),
    "Moffat1D": ((3, 2, 1, 2), ""),
    "Moffat2D": ((3, 2, 2.2, 1, 2), ""),
    "Multiply": ((3,), ""),
    "NFW": ((1e5, 5, 0), "redshift"),
    "Planar2D": ((3, 2, 1), ""),
    "Plummer1D": ((3, 2), ""),
    "PowerLaw1D": ((3, 2, 0.5), "x_0"),
    "RedshiftScaleFactor": ((0.5,), ""),
    "RickerWavelet1D": ((3, 2, 0.5), ""),
    "RickerWavelet2D": ((3, 2, 2.2, 0.7), ""),
    "Ring2D": ((3, 2, 2.2, 0.5, 1), "x_0 y_0 r_in width"),
    "Scale": ((3,), ""),
    "Schechter1D": ((3, 2, -0.5), ""),
    "Sersic1D": ((3, 2, 1.5), ""),
    "Sersic2D": ((3, 1.5, 0.8, 2, 2.2, 0.3, 0.4), ""),
    "Shift": ((3,), ""),
    "Sine1D": ((3, 0.3, 0.1), ""),
    "SmoothlyBrokenPowerLaw1D": ((3, 1.5, -1, 2, 0.3), ""),
    "Tangent1D": ((3, 0.05, 0.01), ""),
    "Trapezoid1D": ((3, 2, 1, 4), ""),
    "TrapezoidDisk2D": ((3, 2, 2.2, 0.7, 4), ""),
    "Voigt1D": ((2, 3, 0.6, 0.8), ""),
}
SERIES = {
    **dict.fromkeys(["Chebyshev1D", "Hermite1D", "Legendre1D"], ((2,), ["domain"])),
    **dict.fromkeys(
        ["Chebyshev2D", "Hermite2D", "Legendre2D"], ((1, 2), ["x_domain", "y_domain"])
    ),
    "Polynomial1D": ((2,), []),
    "Polynomial2D": ((2,), []),
}
REFUSED = {"Identity": (1,), "Mapping": ((0,),), "Spline1D": ()}
ABSTRACT = {"OrthoPolynomialBase", "PolynomialModel"}
OWN_UNITS = {
    "BlackBody": (u.um, u.MJy / u.sr),
    "NFW": (u.kpc, u.g / u.cm**3),
    "RedshiftScaleFactor": (u.um, u.um),
    "Schechter1D": (u.ABmag, u.Mpc**-3),
    "Shift": (u.um, u.um),
}


def test_every_model_is_listed():
    kinds = [kind for kind in vars(models).values() if inspect.isclass(kind)]
    fittable = {
        kind.__name__
        for kind in kinds
        if issubclass(kind, Model)
        and kind.fittable
        and (kind.n_outputs == 1 or isinstance(kind.n_outputs, property))
    }
    assert fittable - ABSTRACT <= {*CASES, *SERIES, *REFUSED}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name(name):
    with pytest.raises(ModelsError, match=name):
        rough_fit(getattr(models, name)(*REFUSED[name]), np.arange(9), np.arange(9))


def true_model(name):
    if name not in vars(models):
        pytest.skip(f"This astropy has no {name}.")
    if name in SERIES:
        degrees, domains = SERIES[name]
        model = getattr(models, name)(*degrees, **dict.fromkeys(domains, (0, 4)))
        model.parameters = 1.0 + np.arange(len(model.parameters))
        return model
    model = getattr(models, name)()
    model.parameters, fixed = CASES[name]
    model.fixed.update(dict.fromkeys(fixed.split(), True))
    return model


@pytest.mark.lengthy
@pytest.mark.parametrize("with_units", [False, True], ids=["bare", "units"])
@pytest.mark.parametrize("name", [*CASES, *SERIES])
def test_known_parameters_are_recovered(name, with_units):
    truth, rng = true_model(name), np.random.default_rng(0)
    inputs = rng.uniform(0.3, 4, (truth.n_inputs, 40 * truth.n_inputs))
    x_unit, y_unit = OWN_UNITS.get(name, (u.um, u.Jy))
    if name in ("BlackBody", "NFW"):
        exact = truth(inputs[0] * x_unit).to_value(y_unit)
    else:
        exact = truth(*inputs)
    error = 3e-4 * np.abs(exact).max()
    output, guess = rng.normal(exact, error), truth.copy()
    guess.parameters = truth.parameters * np.where([*truth.fixed.values()], 1, 1.03)
    if with_units:
        inputs, output = inputs * x_unit, output * y_unit
    elif name in ("BlackBody", "NFW"):
        with pytest.raises(u.UnitsError, match=f"x has no unit.*{name}"):
            rough_fit(guess, *inputs, output)
        return

    fitted = rough_fit(guess, *inputs, output, weights=1 / error)
    for parameter, value in zip(truth.param_names, truth.parameters, strict=True):
        draws = np.asarray(fitted.posterior[parameter])
        assert abs(np.median(draws) - value) <= 5 * draws.std() + 1e-12, parameter
        assert draws.std() <= 0.1 * max(abs(value), 0.1), parameter
    found = fitted(*inputs)
    assert getattr(found, "unit", None) == (y_unit if with_units else None)
    np.testing.assert_allclose(np.asarray(found), exact, atol=4 * error)
