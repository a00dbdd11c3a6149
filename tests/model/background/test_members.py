"""The search for the members, which must not be led by the interlopers."""

import numpy as np
import pytest
from astropy.modeling import models
from hypothesis import given
from hypothesis import strategies as st

from astropy_tcup import DataWarning, NcupFitter, TcupFitter
from astropy_tcup._inference.setup import set_up
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.settings import Settings
from astropy_tcup._model.population.outskirts import far_out
from benchmarks.real_data import real_data
from benchmarks.recipes import interlopers

from ...helpers import assert_recovers, needs_data


def first_guess(model, family="normal", **data):
    call = read_call(model, (), data, Settings(family, background=True), None)
    setup = set_up(call.regression, call.parameters, True)
    best, unit = setup.fits[0], call.regression.scaling.spread[-1]
    own = {
        "sigma_68": best.scatter * unit,
        "background_fraction": best.members.outliers.fraction,
    }
    return setup.relation.variables.named(best.variables) | own


@needs_data
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.lengthy
def test_the_stars_give_the_reference(seed):
    model, data = real_data("stars")
    posterior = NcupFitter(background=True, seed=seed)(model, **data).posterior
    assert np.median(posterior["slope"]) == pytest.approx(2.9, abs=0.1)
    assert np.std(posterior["slope"]) == pytest.approx(0.6, abs=0.1)
    assert np.median(posterior["sigma_68"]) == pytest.approx(0.37, abs=0.015)
    assert np.median(posterior["background_fraction"]) == pytest.approx(0.12, abs=0.015)
    chance = posterior.objects(draws=300)["background_probability"]
    assert (chance[[10, 19, 29, 33]] > 0.99).all()
    assert np.sum(chance > 0.5) == 5


@pytest.mark.parametrize("family", ["normal", "student"])
@pytest.mark.parametrize("parent", ["normal", "uniform"])
@pytest.mark.parametrize("kind", ["cloud", "clump"])
def test_the_first_guess_has_the_members(kind, parent, family):
    for seed in range(3):
        model, data, _ = interlopers(np.random.default_rng(seed), 0.3, kind, parent)
        guess = first_guess(model, family, **data)
        assert guess["slope"] == pytest.approx(2, abs=0.15)
        assert guess["background_fraction"] == pytest.approx(0.3, abs=0.15)


@pytest.mark.parametrize("parent", ["uniform", "lognormal", "t(2)", "two clumps"])
def test_a_population_that_is_not_normal_is_no_background(parent):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        model, data, _ = interlopers(rng, 0, parent=parent.replace("two clumps", "normal"))
        if parent == "two clumps":
            data["x"][:20] += 8
            data["y"][:20] += 16
        assert first_guess(model, **data)["background_fraction"] < 0.025


@pytest.mark.lengthy
def test_repeated_inputs_do_not_hide_the_background():
    rng = np.random.default_rng(0)
    x = np.arange(120.0) % 3
    y = np.where(np.arange(120) < 30, rng.normal(3, 8, 120), rng.normal(1 + 2 * x, 0.3))
    fitted = NcupFitter(background=True)(models.Linear1D(), x, y)
    assert_recovers(fitted, slope=2, sigma_68=0.3, background_fraction=0.25)


def test_a_background_of_over_a_half_warns():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y = np.where(np.arange(100) < 65, rng.normal(0, 8, 100), rng.normal(2 * x, 0.2))
    with pytest.warns(DataWarning, match="about half of the objects"):
        NcupFitter(background=True)(models.Linear1D(), x, y)


@pytest.mark.lengthy
def test_a_curve_with_limits_a_far_clump_and_a_fan():
    rng = np.random.default_rng(0)
    x, stray = rng.uniform(1, 10, 150), np.arange(150) < 30
    y = rng.normal(3 * x**-0.7, 0.04 * np.exp(0.2 * (x - 6)))
    x[stray], y[stray] = rng.normal([25, 2], [1, 0.2], (30, 2)).T
    model = models.PowerLaw1D(fixed={"x_0": True})
    fitter = TcupFitter(background=True, scatter="varying")
    fitted = fitter(model, x, y.clip(0.65), yerr=0.005, upper_limit=y < 0.65)
    assert fitter.fit_info["sampler"] == "nuts"
    assert_recovers(
        fitted, amplitude=3, alpha=0.7, sigma_slope=0.2, background_fraction=0.2
    )


@given(st.integers(0, 2**32), st.integers(1, 3), st.floats(0, 0.3))
def test_a_far_clump_is_far_out_and_the_bulk_is_not(seed, n_inputs, share):
    inputs = np.random.default_rng(seed).normal(size=(n_inputs, 200))
    clump = np.arange(200) < 200 * share
    inputs[0] += 15 * clump
    far = far_out(inputs - np.median(inputs, axis=1, keepdims=True))
    assert far[clump].all()
    assert far[~clump].mean() < 0.1
