"""A frequency is found from a poor guess, wherever time begins."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import custom_model, models

from astropy_tcup import ConvergenceWarning, DataWarning, NcupFitter
from benchmarks.broken import light_curve

from .helpers import assert_agree, assert_recovers, grid_quantiles, rough_fit

RNG = np.random.default_rng(1)
NIGHT = np.sort(RNG.uniform(0, 0.3, 80))
MAGS = RNG.normal(12 + 0.3 * np.sin(2 * np.pi * (12 * NIGHT + 0.2)), 0.03)
SEASON = 59_000 + RNG.uniform(0, 300, 120)
BOUNDS = {"frequency": (0.05, 1)}


def wave(frequency, phase=0.1):
    return 2 * np.pi * (frequency * SEASON + phase)


@pytest.mark.parametrize("seed", range(4))
def test_the_right_peak_is_found(seed):
    model, data, truth = light_curve(np.random.default_rng(seed))
    assert_recovers(NcupFitter()(model, **data), 4, **truth)


def frequency_by_least_squares(trend):
    """For flat priors, the other parameters are linear and integrate out."""
    grid = np.linspace(11.7, 12.3, 600)

    def log_density(frequency):
        angle = 2 * np.pi * frequency * NIGHT
        design = np.column_stack([np.sin(angle), np.cos(angle), np.vander(NIGHT, trend)])
        return -np.linalg.lstsq(design, MAGS)[1][0] / (2 * 0.03**2)

    return grid_quantiles(grid, np.array(list(map(log_density, grid))), 0)


@pytest.mark.parametrize("origin", [0, 59_000, 2_459_000])
@pytest.mark.parametrize(
    ("trend", "terms"),
    [
        (models.Const1D(12), 1),
        pytest.param(models.Linear1D(), 2, marks=pytest.mark.lengthy),
        pytest.param(models.Polynomial1D(1), 2, marks=pytest.mark.lengthy),
    ],
)
def test_the_origin_of_time_does_not_matter(origin, trend, terms):
    model = models.Sine1D(0.3, 12.15) + trend
    fitted = NcupFitter(sigma_68=0)(model, NIGHT + origin, MAGS, yerr=0.03)
    expected = frequency_by_least_squares(terms)
    assert_agree(fitted.posterior["frequency_0"], expected, 0.15)
    assert fitted.frequency_0.value == pytest.approx(expected[1], abs=0.004)
    assert np.std(MAGS - fitted(NIGHT + origin)) < 0.033


@pytest.mark.lengthy
def test_a_phase_is_reported_within_its_bounds_and_units_are_kept():
    model = models.Cosine1D(0.3, 0.51 / u.h, bounds={"phase": (0, 1)}) + models.Const1D(12)
    time = (NIGHT + 59_000) * u.day
    fitted = NcupFitter(sigma_68=0)(model, time, MAGS * u.mag, yerr=0.03)
    frequency = fitted.posterior["frequency_0"].to_value(1 / u.day)
    assert_agree(frequency, frequency_by_least_squares(1), 0.15)
    assert 0 <= fitted.posterior["phase_0"].min() < fitted.posterior["phase_0"].max() <= 1
    assert np.std(MAGS - fitted(time).value) < 0.033


def with_harmonic():
    model = models.Sine1D(bounds=BOUNDS) + models.Sine1D()
    model.frequency_1.tied = lambda m: 2 * m.frequency_0
    return model


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("model", "truth", "frequencies"),
    [
        (models.Cosine1D(bounds=BOUNDS), np.cos(wave(0.31)), [0.31]),
        (models.Tangent1D(bounds=BOUNDS), 1.5 * np.tan(wave(0.31)), [0.31]),
        (models.Sine1D(1, 0.1), np.sin(wave(0.17)), [0.17]),
        (
            models.Sine1D(bounds=BOUNDS) + models.Sine1D(bounds=BOUNDS),
            np.sin(wave(0.731)) + 0.4 * np.sin(wave(0.213)),
            [0.213, 0.731],
        ),
        (with_harmonic(), np.sin(wave(0.4)) + 2 * np.sin(wave(0.8, 0.6)), [0.4, 0.8]),
    ],
)
def test_each_kind_of_term_is_searched(model, truth, frequencies):
    fitted = rough_fit(model, SEASON, np.random.default_rng(0).normal(truth, 0.2), yerr=0.2)
    found = sorted(fitted.parameters[1::3])
    np.testing.assert_allclose(found, frequencies, atol=5e-4)
    assert (fitted.parameters[::3] > 0).all()


@pytest.mark.lengthy
def test_aliases_are_named():
    days = np.arange(100.0)
    y = np.random.default_rng(0).normal(np.sin(2 * np.pi * 0.31 * days), 0.2)
    with pytest.warns(ConvergenceWarning, match=r"(?=.*y = 0\.3[01])(?=.*y = 0\.6[89])"):
        NcupFitter()(models.Sine1D(bounds=BOUNDS), days, y, yerr=0.2)


def test_bounds_too_wide_to_search_are_refused():
    with pytest.raises(ValueError, match=r"bounds of frequency hold .* Narrow them"):
        NcupFitter()(models.Sine1D(bounds={"frequency": (0, 1e9)}), NIGHT, MAGS)


@custom_model
def own_sine(x, size=0.3, rate=12.15, turn=0.0, level=12.0):
    return level + size * np.sin(2 * np.pi * (rate * x + turn))


@pytest.mark.parametrize("origin", [20, 59_000, 2_459_000])
@pytest.mark.lengthy
def test_any_other_curve_is_advised_to_subtract_an_epoch(origin):
    with pytest.warns(DataWarning, match=rf"Subtract an epoch: fit x - {origin}\.1"):
        rough_fit(own_sine(), NIGHT + origin, MAGS, yerr=0.03)


@pytest.mark.lengthy
def test_a_spectral_line_needs_no_epoch():
    x = np.linspace(6500, 6600, 100)
    line = models.Gaussian1D(1, 6560, 5) + models.Linear1D(0, 1)
    y = np.random.default_rng(0).normal(line(x), 0.05)
    assert_recovers(NcupFitter()(line, x, y, yerr=0.05), mean_0=6560)
