"""Recording a model as a formula, and the choice of a sampler that follows."""

import math

import jax
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.fitting import ModelsError
from scipy import special

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._inference.runtime import compilation
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.settings import Settings
from astropy_tcup._model.relation import formula as formulae
from astropy_tcup._model.relation.formula import UntraceableError
from astropy_tcup._model.relation.traced import value_and_slopes
from astropy_tcup._model.relation.voigt import voigt_profile
from benchmarks.curves import Decay, decay

from ...helpers import assert_recovers, assert_same_posterior, rough_fit

X = np.linspace(0.5, 6, 25)
custom = models.custom_model


def traced(model, x=X, unit=None):
    """The formula, the model's own function, and three sets of parameters."""
    inputs = [x, x[::-1] / 2][: model.n_inputs]
    y = np.cos(X) if unit is None else np.cos(X) * unit
    template = read_call(model, (*inputs, y), {}, Settings("normal"), None).template
    function, inputs = template.function, template.observations.data.inputs
    fixed = [model.fixed[name] for name in model.param_names]
    parameters = function.tie(np.where(fixed, function.trials[0], function.trials))
    return function.formula(parameters, inputs), function, parameters, inputs


def doublet(unit=1):
    model = models.Gaussian1D(2, 2 * unit, 0.5 * unit, name="first")
    model += models.Gaussian1D(1, 4 * unit, 0.5 * unit)
    model.amplitude_1.tied = lambda m: m["first"].amplitude.value / 3
    model.stddev_1.tied = lambda m: np.hypot(m.stddev_0, m[0].mean / 10)
    return model


@custom
def masked(x, height=2.0, knee=3.0):
    result = np.zeros_like(x)
    result[x > knee] = height * np.sqrt(x[x > knee] - knee) ** 3
    result += special.erf(x / knee)
    return result


@custom
def with_constants(x, speed=2000 * u.km / u.s, height=1 * u.mJy):
    return height * np.exp(-((x / (3 * u.um * (1 + speed / constants.c))).decompose() ** 2))


CASES = {
    "constant": (
        models.Gaussian1D(2, 3, 1) * models.Const1D(2, fixed={"amplitude": True}),
    ),
    "voigt": (models.Voigt1D(3, 2, 1, 0.7) + models.Const1D(),),
    "smoothly broken": (models.SmoothlyBrokenPowerLaw1D(2, 3, -1, 2, 0.1),),
    "kink": (models.BrokenPowerLaw1D(2, 3.1, -1, 2),),
    "sersic": (models.Sersic1D(2, 3, 4, fixed={"n": True}),),
    "series": (models.Lorentz1D(2, 3, 1) + models.Chebyshev1D(3, c3=1),),
    "pipe": (models.RedshiftScaleFactor(0.1) | models.Moffat1D(2, 3, 1, 2),),
    "image": (models.Gaussian2D(2, 3, 1, 2, 1, 0.3) + models.Const2D(),),
    "tied": (doublet(),),
    "masked": (masked(),),
    "zero input": (custom(lambda x, a=2.0, b=0.5: (x / a) ** b)(), X - 0.5),
    "tied with units": (doublet(u.nm), X * u.nm, u.Jy),
    "own units": (
        custom(lambda x, a=2 * u.km, t=1 * u.min: a / (1 + x / t))(),
        X * u.s,
        u.m,
    ),
    "constants": (with_constants(), X * 1e3 * u.nm, u.Jy),
    "brightness": (models.BlackBody(3000 * u.K), X * u.um, u.MJy / u.sr),
    "flux": (models.BlackBody(900 * u.K) + models.Const1D(), X * u.um, u.W / u.m**2 / u.um),
    "magnitudes": (models.BlackBody(900 * u.K), X * 10 * u.THz, u.ABmag),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_are_the_models_own(name):
    formula, function, parameters, inputs = traced(*CASES[name])
    point, step = parameters[1], 1e-4 * (parameters[2] - parameters[1])
    with jax.enable_x64(True):
        run = jax.jit(lambda p, x: value_and_slopes(formula, list(p), list(x)))
        value, slopes = jax.tree.map(np.asarray, run(point, inputs))
    below, own, above = function(function.tie(point + np.outer([-1, 0, 1], step)), inputs)
    np.testing.assert_allclose(value, own, 1e-9, 1e-11 * np.abs(own).max())
    change = sum(2 * slope * step[index] for index, slope in slopes.items())
    np.testing.assert_allclose(change, above - below, 1e-5, 1e-7 * np.abs(change).max())
    assert not formula.has_steps(point, inputs)


@pytest.mark.parametrize("gamma", [0, 1e-4, 0.3, 50, -0.3])
def test_the_voigt_profile_is_scipys(gamma):
    x = np.append(0, np.geomspace(1e-3, 1e4, 200))
    expected = special.wofz((x + 1j * gamma) / np.sqrt(2)).real / np.sqrt(2 * np.pi)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.jit(voigt_profile)(x, 1.0, gamma), expected, 1e-10, 1e-12
        )


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        (lambda x, a=1.0: x * math.exp(np.asarray(a).item()), "plain arrays"),
        (lambda x, a=1.0: x**a if a > 0 else x, "branches"),
        (lambda x, a=1.0: special.j0(a * x), "uses j0"),
        (lambda x, a=1.0: np.interp(a * x, X, X**2), "uses interp"),
        (lambda x, a=1.0: x**a * (2 if isinstance(x, np.ndarray) else 1), "own values"),
    ],
)
def test_what_cannot_be_traced_says_why(code, reason):
    with pytest.raises(UntraceableError, match=reason):
        traced(custom(code)())
    with pytest.raises(ModelsError, match=f"sampler='nuts' cannot fit.*{reason}"):
        NcupFitter(sampler="nuts")(custom(code)(), X, X**1.2 + np.cos(X))


def test_a_step_falls_back_to_emcee():
    x = np.linspace(0, 10, 60)
    y = np.random.default_rng(0).normal(models.Box1D(3, 4, 3)(x), 0.1)
    info = rough_fit(models.Box1D(2, 4, 3), x, y, yerr=0.1).posterior.fit_info
    assert (info["sampler"], info["sampler_reason"]) == (
        "emcee",
        "a parameter moves a step in the curve",
    )


@pytest.mark.parametrize("fault", ["values", "gradient"])
def test_a_fault_in_jax_is_caught(fault, monkeypatch):
    def cbrt(x):
        right = jax.lax.cbrt(x)
        return (
            1.001 * right if fault == "values" else 2 * right - jax.lax.stop_gradient(right)
        )

    monkeypatch.setenv("ASTROPY_TCUP_CACHE", "off")
    monkeypatch.setattr(compilation, "_cache", type(compilation._cache)())
    monkeypatch.setattr(jax.numpy, "cbrt", cbrt)
    with pytest.raises(ModelsError, match=f"traced.*{fault}"):
        NcupFitter(sampler="nuts")(
            custom(lambda x, a=1.0: np.cbrt(a + x))(), X, np.cbrt(2 + X), yerr=0.01
        )


def test_every_operation_is_the_same_in_both_namespaces():
    arguments = np.array([[0.3, 0.6, 1.4], [0.7, 0.6, 0.2], [0.5, 0.1, 0.9]])

    def all_of(xp, arguments):
        def count(name):
            return getattr(getattr(np, name, 0) or getattr(special, name), "nin", 3)

        return {
            n: formulae.operation(n, xp)(*arguments[: count(n)])
            for n in formulae.OPERATIONS
        }

    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        found = jax.jit(lambda a: all_of(jax.numpy, a))(arguments)
        for name, expected in all_of(np, arguments).items():
            np.testing.assert_allclose(found[name], expected, 1e-10, err_msg=name)


@pytest.mark.lengthy
def test_the_two_samplers_agree_on_a_curve():
    model, data, _ = decay(np.random.default_rng(0))
    fits = [TcupFitter(sampler=sampler)(model, **data) for sampler in ("auto", "emcee")]
    assert [fit.posterior.fit_info["sampler"] for fit in fits] == ["nuts", "emcee"]
    assert_same_posterior(*fits)


def test_one_form_compiles_once_and_is_never_stale(monkeypatch):
    state = {"stretch": 1.0, "shape": np.exp}
    changing = custom(
        lambda x, height=1.0, time=1.0: (
            height * state["shape"](-x * state["stretch"] / time)
        )
    )
    x = np.linspace(0, 5, 70)
    y = np.random.default_rng(0).normal(Decay(5, 2)(x), 0.05)
    assert_recovers(NcupFitter()(changing(), x[::2], y[::2], yerr=0.05), time=2)
    with monkeypatch.context() as patch:
        patch.setattr(compilation, "_start", None)
        state["stretch"] = 3.0
        assert_recovers(NcupFitter()(changing(2, 4), x, y, yerr=0.05), time=6)
    state["shape"] = np.exp2
    fitted = NcupFitter(sampler="nuts")(changing(), x, y, yerr=0.05)
    assert_recovers(fitted, time=6 * np.log(2))
