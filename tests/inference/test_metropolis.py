"""The sampler for large samples."""

import warnings

import asdf
import numpy as np
import pytest
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import ConvergenceWarning, NcupFitter, TcupFitter, load, save
from astropy_tcup._inference import metropolis
from benchmarks.grid import Case
from benchmarks.surveys import noisy_fluxes

from ..helpers import QUANTILES, assert_agree, assert_same_posterior

X, NOISE = np.random.default_rng(0).normal(size=(2, 6000))
Y = 1 + 2 * X + NOISE


@pytest.fixture(scope="module")
def large_fit():
    return NcupFitter()(Linear1D(), X, Y)


def test_it_matches_the_closed_form(large_fit):
    posterior, expected = large_fit.posterior, stats.linregress(X, Y)
    assert posterior.fit_info["sampler"] == "metropolis"
    assert min(posterior.fit_info["ess_bulk"].values()) > 1000
    assert_agree(
        posterior["slope"], stats.norm.ppf(QUANTILES, expected.slope, expected.stderr), 0.1
    )
    squares = np.sum((Y - expected.slope * X - expected.intercept) ** 2)
    sigma = np.sqrt(squares / stats.chi2.isf(QUANTILES, len(X) - 3))
    assert_agree(posterior["sigma_68"], sigma, 0.1)
    save(large_fit, "fit.asdf")
    assert load("fit.asdf").posterior.fit_info == posterior.fit_info


@pytest.mark.parametrize("safety", [1e9, 0.3])
def test_the_approximation_changes_no_draw(large_fit, monkeypatch, safety):
    """With no trust in it, or with too much, the exact density decides."""
    monkeypatch.setattr(metropolis, "_SAFETY", safety)
    exact = NcupFitter()(Linear1D(), X, Y)
    np.testing.assert_array_equal(exact.posterior["slope"], large_fit.posterior["slope"])


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore:These data have lighter tails")
@pytest.mark.parametrize("scatter", ["t", "normal", "no"])
def test_it_agrees_with_nuts(scatter):
    case = Case("line", "uniform", scatter, 0.07)
    model, data = case.simulate(np.random.default_rng(0), 5000)
    fits = [TcupFitter(sampler=sampler)(model, **data) for sampler in ("auto", "nuts")]
    assert [fit.posterior.fit_info["sampler"] for fit in fits] == ["metropolis", "nuts"]
    assert_same_posterior(*fits)


def test_it_says_that_it_is_approximate(large_fit):
    assert "fitted approximation" in large_fit.posterior.fit_info["sampler_reason"]
    assert "approximate sampler" in repr(large_fit.posterior)
    stats = large_fit.posterior.to_arviz(thin=250)["sample_stats"]
    assert "approximate_lp" in stats
    assert "lp" not in stats


def test_an_older_files_log_densities_are_renamed(large_fit):
    save(large_fit, "fit.asdf")
    with asdf.open("fit.asdf") as file:
        tree = file["astropy_tcup"]
        tree["format_version"] = 5
        tree["sample_stats"]["lp"] = values = np.array(
            tree["sample_stats"].pop("approximate_lp")
        )
        del tree["parts"]
        file.write_to("older.asdf")
    stats = load("older.asdf").posterior.to_arviz(thin=250)["sample_stats"]
    assert "lp" not in stats
    np.testing.assert_array_equal(stats["approximate_lp"], values[:, ::250])


def test_a_small_sample_has_an_exact_sampler_however_costly():
    model, data, _ = noisy_fluxes(np.random.default_rng(0), 4, size=100)
    assert NcupFitter()(model, **data).posterior.fit_info["sampler"] == "nuts"


@pytest.mark.lengthy
def test_a_posterior_that_is_far_from_normal_goes_to_nuts():
    """Only five of the points count."""
    yerr = np.where(np.arange(6000) < 5, 0.01, 1e6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitter = NcupFitter(priors="wide", chains=2, draws=100)
        info = fitter(Linear1D(), X, Y, yerr=yerr).posterior.fit_info
    assert info["sampler"] == "nuts"
    assert "too far from normal" in info["sampler_reason"]


@pytest.mark.filterwarnings("ignore:These data have lighter tails")
@pytest.mark.parametrize("scatter", ["normal", "no"])
@pytest.mark.lengthy
def test_a_skewed_nu_or_scatter_does_not_need_nuts(scatter):
    case = Case("line", "normal", scatter, 0.07)
    model, data = case.simulate(np.random.default_rng(0), 6000)
    info = TcupFitter()(model, **data).posterior.fit_info
    assert info["sampler"] == "metropolis"
    assert min(info["ess_tail"].values()) > 1000
