"""A curve's search for its best fit, and the wide prior that is placed there."""

import numpy as np
import pytest
from astropy.modeling import models
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import ConvergenceWarning, NcupFitter
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inference.setup import set_up
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.settings import Settings
from astropy_tcup._model.relation.default_prior import uncensored_rms
from benchmarks.nist import MODELS, read_nist

from ...helpers import needs_data, rough_fit

WAVE = np.linspace(6500, 6600, 120)


def searched(model, x, y, family="normal", **keywords):
    """The best fit, and its prior's widths and skew, in the parameters' units."""
    call = read_call(model, (x, y), keywords, Settings(family), None)
    rough = set_up(call.regression, call.parameters, wide=True).relation
    (best, matrix), prior = rough.variables.to_parameters, rough.prior
    unit = matrix.sum(axis=0)
    return best, unit / np.diag(prior.to_standard.matrix), prior.skew / unit


@pytest.mark.parametrize("family", ["normal", "student"])
@pytest.mark.parametrize(
    ("truth", "start", "x"),
    [
        (
            models.Gaussian1D(-3e-17, 6531, 1.5) + models.Linear1D(1e-18, -6e-15),
            models.Gaussian1D() + models.Linear1D(),
            WAVE,
        ),
        (models.Lorentz1D(3, 6580, 4), models.Lorentz1D(1, 6520, 1), WAVE),
        (models.Exponential1D(3, -400), models.Exponential1D(1, 1e5), 20 * (WAVE - 6500)),
        (models.Sine1D(3, 0.083, 0.2), models.Sine1D(1, 0.05), (WAVE - 6500) ** 2 / 100),
    ],
)
def test_a_far_start_finds_the_curve(truth, start, x, family):
    error = abs(truth.parameters[0]) / 20
    y = np.random.default_rng(0).normal(truth(x), error)
    y[9] += 100 * error * (family == "student")
    found = start.copy()
    found.parameters = searched(start, x, y, family, yerr=error)[0]
    assert np.sum((found(x) - truth(x)) ** 2) / error**2 < 30


def test_values_that_a_model_refuses_are_passed_by():
    @models.custom_model
    def fussy(x, height=1.0, centre=6510.0):
        if np.any(centre < 6400):
            raise RuntimeError("off the detector")
        return height * np.exp(-((x - centre) ** 2) / 8)

    y = np.random.default_rng(0).normal(fussy(3, 6570)(WAVE), 0.1)
    np.testing.assert_allclose(searched(fussy(), WAVE, y)[0], [3, 6570], atol=0.2)


def test_limits_are_not_taken_for_values():
    x = np.linspace(0, 10, 60)
    y = np.random.default_rng(0).normal(20 * np.exp(-x / 2), 0.2)
    best = searched(models.Exponential1D(), x, np.maximum(y, 8), upper_limit=y < 8)[0]
    np.testing.assert_allclose(best, [20, -2], rtol=0.05)


def test_a_guess_at_the_weaker_of_two_lines_stays_there_and_warns():
    lines = models.Gaussian1D(3, 6530, 2) + models.Gaussian1D(1.5, 6570, 2)
    y = np.random.default_rng(0).normal(lines(WAVE), 0.1)
    with pytest.warns(ConvergenceWarning, match="Another one fits.*mean = 6530"):
        fitted = NcupFitter()(models.Gaussian1D(1, 6571, 1), WAVE, y, yerr=0.1)
    assert fitted.mean.value == pytest.approx(6570, abs=1)


def test_two_equal_lines_far_from_the_guess_are_rivals():
    half = np.random.default_rng(0).normal(models.Gaussian1D(3, 6525, 2)(WAVE[:60]), 0.1)
    with pytest.warns(ConvergenceWarning, match="2 separate modes"):
        NcupFitter()(models.Gaussian1D(), WAVE, [*half, *half[::-1]], yerr=0.1)


def test_the_papers_priors_keep_the_local_search():
    y = np.random.default_rng(0).normal(models.Gaussian1D(3, 6580, 2)(WAVE), 0.1)
    model = models.Gaussian1D(1, 6510, 2, bounds={"mean": (6500, 6600), "stddev": (1, 3)})
    call = read_call(model, (WAVE, y), {}, Settings("normal"), None)
    for wide, far in ((False, True), (True, False)):
        variables = set_up(call.regression, call.parameters, wide).relation.variables
        assert (abs(variables.to_parameters.base[1] - 6580) > 20) == far


def test_the_skew_is_half_of_jeffreys_slope():
    """For exp(-k x) on a long range, Jeffreys' prior is k**-1.5."""
    decay = models.custom_model(lambda x, rate=1.0: np.exp(-rate * x))
    x = np.linspace(0, 20, 400)
    y = np.random.default_rng(0).normal(np.exp(-2 * x), 0.01)
    (rate,), _, (skew,) = searched(decay(), x, y, yerr=0.01)
    assert skew == pytest.approx(-0.75 / rate, rel=0.01)


@settings(max_examples=6)
@given(st.integers(-20, 20), st.integers(-8, 8), st.floats(0.1, 10))
def test_the_prior_follows_the_units_and_not_the_guess(up, across, miss):
    x = np.linspace(0, 5, 15)
    y = np.random.default_rng(0).normal(5 * np.exp(-x / 2), 0.4)
    expected, units = (
        searched(models.Exponential1D(5, -2), x, y),
        10.0 ** np.array([up, across]),
    )
    start = models.Exponential1D(1, -2 * miss * units[1])
    best, widths, skew = searched(start, x * units[1], y * units[0])
    np.testing.assert_allclose([best / units, widths / units, skew * units], expected, 2e-3)


@needs_data
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.lengthy
def test_nist_from_both_starts(name):
    """The same prior makes the same posterior, so one fit serves for both."""
    problem = read_nist(name)
    far, near = (searched(start, problem.x, problem.y) for start in problem.starts)
    np.testing.assert_allclose(far, near, rtol=0.02)
    np.testing.assert_allclose(far[0], problem.certified, rtol=1e-3)
    # Rat43 has a ridge that bends so sharply that NUTS diverges, and advises emcee.
    sampler = "emcee" if name == "Rat43" else "auto"
    fitted = NcupFitter(sampler=sampler)(problem.starts[0], problem.x, problem.y)
    low, high = np.quantile(
        [fitted.posterior[n] for n in fitted.param_names], [0.16, 0.84], 1
    )
    assert ((low < problem.certified) & (problem.certified < high)).all()


def test_a_step_gets_a_prior_that_spans_its_range():
    x = np.linspace(-500, 500, 60)
    y = np.random.default_rng(0).normal(models.Box1D(3, 60, 300)(x), 0.1)
    fitted = rough_fit(models.Box1D(1, 0, 200), x, y, yerr=0.1)
    np.testing.assert_allclose(fitted.parameters, [3, 60, 300], rtol=0.05, atol=17)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("share", [0.3, 0.97])
def test_the_spread_behind_limits_is_scipys(share, sign):
    values = np.random.default_rng(0).normal(size=200)
    values -= np.quantile(values, share)
    mean, sd = stats.norm.fit(stats.CensoredData.left_censored(values.clip(0), values < 0))
    found = uncensored_rms(sign * values.clip(0), sign * (values < 0))
    assert found == pytest.approx(np.hypot(mean, sd), rel=1e-3)


def test_a_curve_that_swings_within_the_error_bars_is_no_better_fit():
    """A sine with a frequency of 12.2 passes closer to these measured points."""
    rng, truth = np.random.default_rng(0), models.Sine1D(1, 0.3, 0.1)
    x, *_ = rng.uniform(-4, 4, 12), rng.normal(size=24)
    x, y = rng.normal(x, 0.2), rng.normal(truth(x), 0.15)
    with float64():
        best = searched(truth, x, y, xerr=0.2, yerr=0.1)[0]
    assert best[1] == pytest.approx(0.3, abs=0.02)


@float64()
def test_a_curve_may_overflow_beside_a_fit_that_leaves_a_parameter_free():
    """Two outliers hide this knee, and the fit is then the faint end's power law."""
    truth, x = models.Schechter1D(1, -20.5, -1.2), np.linspace(-22, -17, 12)
    y = np.random.default_rng(2).normal(truth(x), 0.08) + 0.64 * (x < -21.5)
    best, widths, skew = searched(truth, x, y, "student", yerr=0.08)
    assert np.isfinite([widths, skew]).all()
    np.testing.assert_allclose(models.Schechter1D(*best)(x[-6:]), y[-6:], atol=0.2)
