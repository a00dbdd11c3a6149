"""Real data, against the paper's tables and dense quadrature."""

import json
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from astropy.table import Table
from astropy.uncertainty import Distribution

from astropy_tcup import (
    DataWarning,
    Likelihood,
    NcupFitter,
    NoisyInputWarning,
    PriorWarning,
    TcupFitter,
    TcupWarning,
)
from astropy_tcup._inference.runtime.shield import float64
from benchmarks.evidence import CASES
from benchmarks.real_data import DATA, real_data
from benchmarks.recipes import draws_of

from .helpers import QUANTILES, assert_agree, needs_data

NAMES = ["kelly", "park_fwhm", "park_sigma_line", "park_mad", "hogg"]
KEYS = [*NAMES, *(f"{name}:normal" for name in NAMES), "kelly:nu4"]


def further(*names):
    """Cases whose tables do not come with the package."""
    return [pytest.param(name, marks=needs_data) for name in names]


def fit(key, **settings):
    """With the paper's model."""
    name, _, kind = key.partition(":")
    if kind == "nu4":
        settings["nu"] = 4
    fitter = (NcupFitter if kind == "normal" else TcupFitter)(priors="paper", **settings)
    model, data = real_data(name)
    noisy = name == "kelly" and "x_prior" not in settings
    expected = pytest.warns(NoisyInputWarning, match='x_prior="joint"')
    with warnings.catch_warnings(), expected if noisy else nullcontext():
        if name == "hogg":  # its scatter is as large as its trend
            warnings.simplefilter("ignore", PriorWarning)
        return fitter(model, **data)


def assert_matches(key, fitted):
    for name, expected in json.loads((DATA / "expected.json").read_text())[key].items():
        assert_agree(
            fitted.posterior[name], expected, 0.35 if name in ("nu", "sigma_68") else 0.25
        )
    info = fitted.posterior.fit_info
    assert info["converged"]
    assert info["divergences"] == 0
    assert max(info["rhat"].values()) < 1.01
    assert min(info["ess_bulk"].values()) >= 1000


@needs_data
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.lengthy) for seed in (1, 2, 3))]
)
@pytest.mark.parametrize("key", KEYS)
def test_nuts_matches_quadrature(key, seed):
    assert_matches(key, fit(key, seed=seed))


@needs_data
@pytest.mark.parametrize("key", ["kelly", "park_fwhm", "hogg"])
@pytest.mark.lengthy
def test_emcee_matches_quadrature(key):
    fitted = fit(key, sampler="emcee")
    assert fitted.posterior.fit_info["sampler"] == "emcee"
    assert_matches(key, fitted)


@pytest.mark.parametrize("name", NAMES[:4])
def test_the_papers_tables_are_reproduced(name):
    """Martin & Mortlock 2025, to a quarter of their error and the rounding of their table.

    Their intervals for the scatter are not central, so only the other widths are compared.
    """
    posterior = fit(name).posterior
    for key, (value, *errors) in CASES[name].published.items():
        low, median, high = np.quantile(posterior[key], QUANTILES)
        assert median == pytest.approx(value, abs=np.mean(errors) / 4 + 0.005), key
        if key != "sigma_68":
            assert (high - low) / 2 == pytest.approx(np.mean(errors), rel=0.2), key


def test_joint_population_gives_kellys_own_answer():
    slope = fit("kelly", x_prior="joint").posterior["slope"]
    assert np.median(slope) == pytest.approx(1.5, abs=0.2)
    assert np.std(slope) == pytest.approx(0.5, abs=0.12)


@needs_data
def test_the_xray_binaries_give_the_published_fit_and_take_every_row():
    """Crook-Mansour et al. 2026 used linmix, without the X-ray limits."""
    model, data = real_data("xray_detected")
    published = NcupFitter()(model, **data).posterior
    assert_agree(published["slope"], 0.582 + 0.026 * np.array([-1, 0, 1]))
    assert np.median(published["sigma_68"]) == pytest.approx(0.483, abs=0.01)

    model, data = real_data("xray")
    whole, rows = NcupFitter()(model, **data).posterior, data["upper_limit"]["x"] == 0
    assert (whole.fit_info["n_points"], (~rows).sum()) == (246, 11)
    assert np.median(whole["slope"]) == pytest.approx(0.582, abs=0.026)
    assert (whole.objects(draws=100)["x_true"][~rows] < data["x"][~rows]).all()


@needs_data
@pytest.mark.parametrize(
    ("data", "name", "value", "error"),
    [("cepheids", "slope", -3.297, 0.025), ("supernovae", "omega_m", 0.297, 0.022)],
)
def test_shared_errors_give_the_reference(data, name, value, error):
    """Riess et al. 2022 and Scolnic et al. 2018, whose errors include any scatter."""
    model, arguments = real_data(data)
    posterior = NcupFitter(sigma_68=0, adapt=False)(model, **arguments).posterior
    assert_agree(posterior[name], value + error * np.array([-1, 0, 1]), 0.2)


@pytest.mark.lengthy
@pytest.mark.parametrize("name", ["mcconnell_types", *further("sleep", "cepheids_pooled")])
def test_groups_that_differ_give_the_reference(name):
    """Each lies in the 68 % interval. The references are peaks, of skewed posteriors."""
    model, data = real_data(name)
    posterior = NcupFitter(adapt=False)(model, **data).posterior
    for key, (value, _) in (CASES[name].reference or CASES[name].published).items():
        low, high = np.quantile(draws_of(posterior, key), [0.16, 0.84])
        assert low < value < high, key


@pytest.mark.lengthy
@pytest.mark.parametrize("name", ["clusters", "clusters_four"])
def test_several_outputs_give_the_reference(name):
    """Mulroy et al. 2019. The reference has flat priors, and is given to two digits."""
    models, data = real_data(name)
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        posterior = NcupFitter(adapt=False, x_prior="xd")(models, **data)[0].posterior
    for key, (value, *errors) in CASES[name].reference.items():
        assert_agree(posterior[key], [value - errors[0], value, value + errors[-1]], 0.5)


@pytest.mark.lengthy
def test_the_default_call_gives_the_reference_for_zhangs_supernovae():
    (model, data), (value, *errors) = real_data("hosts"), CASES["hosts"].reference["slope"]
    slopes = NcupFitter()(model, **data).posterior["slope"]
    assert_agree(slopes, [value - errors[0], value, value + errors[-1]], 0.5)
    joint = NcupFitter(x_prior="joint", n_components=1)(model, **data).posterior["slope"]
    assert_agree(joint, [value - errors[0], value, value + errors[-1]])


@needs_data
@pytest.mark.lengthy
def test_weights_give_the_reference():
    """Lange et al. 2015. The reference has the plain sandwich error, which is too small."""
    model, data = real_data("ellipticals")
    value, error = CASES["ellipticals"].reference["slope"]
    slopes = NcupFitter(**CASES["ellipticals"].settings)(model, **data).posterior["slope"]
    low, median, high = np.quantile(slopes, QUANTILES)
    assert median == pytest.approx(value, abs=error / 4)
    assert error < (high - low) / 2 < 1.3 * error


@needs_data
def test_agols_planets_are_found_to_be_correlated():
    table = Table.read(DATA / "agol2021.ecsv")
    with pytest.warns(DataWarning, match="correlated between objects.*cov_y"), float64():
        Likelihood(table["period"], Distribution(table["density"].value))


def test_hogg_without_the_reference_files(hogg_fits):
    assert_agree(hogg_fits["t"].posterior["slope"], [1.46, 1.965, 2.234])
    assert_agree(hogg_fits["normal"].posterior["slope"], [0.273, 0.634, 0.99])
