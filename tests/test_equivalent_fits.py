"""Aliases, signs and origins of x that the data cannot tell apart."""

import warnings

import numpy as np
import pytest
from astropy.modeling import custom_model
from astropy.modeling.models import Const1D, Cosine1D, Drude1D, Linear1D, Sine1D

from astropy_tcup import DataWarning, NcupFitter, TcupFitter, TcupWarning

from .helpers import assert_agree, chosen, rough_fit

pytestmark = pytest.mark.lengthy


@pytest.mark.parametrize(
    ("wave", "expected"),
    [
        (Sine1D(), 0.2),
        (Cosine1D(frequency=7.79), 0.2),
        (Sine1D(bounds={"frequency": (0.01, 3)}), 0.2),
        (Sine1D(bounds={"frequency": (0.5, 3)}), 0.8),
        (Sine1D(bounds={"frequency": (1, 1.5)}), 1.2),
    ],
)
def test_the_lowest_alias_that_the_bounds_allow(wave, expected):
    times = 59000.3 + np.arange(60)
    signal = 3 + np.sin(2 * np.pi * (0.2 * times + 0.1))
    y = np.random.default_rng(0).normal(signal, 0.2)
    fitted = rough_fit(wave + Const1D(), times, y, yerr=0.2)
    assert fitted.frequency_0.value == pytest.approx(expected, abs=0.002)
    np.testing.assert_allclose(fitted(times), signal, atol=0.25)


@pytest.mark.parametrize("guess", [{}, {"x_0": 10, "fwhm": 3}, {"fwhm": 0.01}])
def test_a_parameter_whose_sign_makes_no_difference_stays_positive(guess):
    x = np.linspace(1, 6, 80)
    y = np.random.default_rng(0).normal(Drude1D(2, 3, 0.5)(x), 0.1)
    fitted = rough_fit(Drude1D(**guess), x, y, yerr=0.1)
    np.testing.assert_allclose(fitted.parameters, [2, 3, 0.5], atol=0.2)


def test_so_do_all_of_its_draws_if_it_may_be_zero():
    @custom_model
    def Hyperbola(x, slope=1.0, core=1.0):
        return slope * np.sqrt(x**2 + core**2)

    x = np.linspace(0.5, 6, 40)
    y = np.random.default_rng(0).normal(Hyperbola(1, 0.4)(x), 0.2)
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        assert NcupFitter()(Hyperbola(), x, y, yerr=0.2).posterior["core"].min() >= 0


@pytest.mark.parametrize(
    ("model", "own", "vary", "name"),
    [
        (Linear1D(), {"intercept": [0, 1, 2], "slope": 0.002}, "intercept", "slope"),
        (
            Sine1D(frequency=0.2) + Const1D(),
            {"phase_0": [0.1, 0.3, 0.45]},
            "phase_0",
            "frequency_0",
        ),
        (
            Sine1D(frequency=0.2, bounds={"frequency": (0.05, 0.5)}) + Const1D(),
            {"frequency_0": [0.11, 0.23, 0.37]},
            True,
            "frequency_0",
        ),
    ],
)
def test_groups_on_julian_dates_give_what_they_do_with_the_epoch_subtracted(
    model, own, vary, name
):
    rng, groups = np.random.default_rng(0), np.arange(150) % 3
    times = rng.uniform(0, 60, 150)
    values = [own.get(key, getattr(model, key).value) for key in model.param_names]
    each = (np.broadcast_to(value, 3)[groups] for value in values)
    data = {"y": rng.normal(model.evaluate(times, *each), 0.3), "groups": groups}
    near, far = (
        NcupFitter()(model, times + epoch, **data, yerr=0.2, vary=vary).posterior[name]
        for epoch in (0, 2_459_000)
    )
    assert_agree(far, near)


@pytest.mark.parametrize("option", ["vary", "pool"])
def test_slopes_that_differ_alone_must_meet_at_zero(option):
    rng, groups = np.random.default_rng(0), np.arange(120) % 6
    x = rng.normal(0, 0.5, 120)
    y = rng.normal(np.linspace(0.5, 2, 6)[groups] * x, 0.1)
    data = {"y": y, "groups": groups, option: "slope"}
    assert chosen(Linear1D(), data | {"x": x}) == ()
    with pytest.warns(DataWarning, match=f"meet at an input of zero.*Use {option}="):
        chosen(Linear1D(), data | {"x": x + 44})


def test_groups_that_their_own_lines_fit_exactly_are_refused():
    x, y = np.random.default_rng(0).normal(size=(2, 160))
    with pytest.raises(
        ValueError, match="cannot tell the spreads of pool from the scatter"
    ):
        TcupFitter()(
            Linear1D(), x, y, groups=np.arange(160) // 2, pool=["slope", "intercept"]
        )


def test_the_work_is_bounded_if_the_data_do_not_fix_a_curve():
    @custom_model
    def Logistic(x, height=1.0, level=0.0, middle=5.0, rate=1.0):
        return level + height / (1 + np.exp(-rate * (x - middle)))

    y = np.random.default_rng(0).normal(1, 0.1, 11)
    with pytest.warns(TcupWarning) as caught:
        posterior = TcupFitter()(Logistic(), np.arange(11.0), y).posterior
    assert any("unconstrained" in str(own.message) for own in caught)
    steps = posterior.to_arviz(thin=10)["sample_stats"]["n_steps"].mean()
    assert steps * posterior.fit_info["thinning"] < 256
