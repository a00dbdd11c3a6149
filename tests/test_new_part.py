"""The code map's example adds a part in one file, and the whole package follows it."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import TcupFitter, compare, load, plot, save
from astropy_tcup._model.part import KINDS

from .helpers import QUANTILES, assert_agree, assert_recovers

EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "new_part.py"
BoostedFitter = runpy.run_path(str(EXAMPLE))["BoostedFitter"]
RNG = np.random.default_rng(0)
X, YERR = RNG.uniform(0, 10, 90), RNG.uniform(0.1, 1.5, 90)
Y = RNG.normal(1 + 2 * X + 1.5 * YERR, np.hypot(0.2, YERR))
DATA = X * u.s, Y * u.m, 0, YERR


@pytest.fixture(scope="module")
def fitted():
    """Its scatter is known and normal, so that the posterior has a closed form."""
    return BoostedFitter(nu=1e6, sigma_68=0.2)(Linear1D(), *DATA)


def test_its_posterior_is_that_of_least_squares(fitted):
    design = np.column_stack([X, np.ones(90), YERR]) / np.hypot(0.2, YERR)[:, None]
    cov = np.linalg.inv(design.T @ design + np.diag([0, 0, 1 / 2**2]))
    means = cov @ design.T @ (Y / np.hypot(0.2, YERR))
    for name, mean, variance in zip(
        ("slope", "intercept", "boost"), means, np.diag(cov), strict=True
    ):
        assert_agree(
            fitted.posterior[name], stats.norm.ppf(QUANTILES, mean, variance**0.5), 0.15
        )


def test_it_shows_everywhere_and_survives_a_file(fitted):
    save(fitted, "fit.asdf")
    for model in (fitted, load("fit.asdf")):
        posterior = model.posterior
        row = posterior.summary()[-1]
        assert (row["name"], row["median"]) == (
            "boost",
            np.median(fitted.posterior["boost"]),
        )
        assert row["rhat"] < 1.01
        assert posterior.summary(latex=True)["Parameter"][-1] == r"$\beta$"
        assert plot.trace(model)[-1].get_ylabel() == r"$\beta$"
        assert posterior.check()["passed"].all()
        # The bias is in the measurement, and so is no part of the true values.
        assert np.std(posterior.objects(draws=100)["y_true"] - 1 - 2 * X) < 0.15

        exported = posterior.to_arviz(thin=250)
        slope, intercept, boost = (
            np.asarray(posterior[n])[0] for n in ("slope", "intercept", "boost")
        )
        expected = stats.norm.logpdf(
            Y, intercept + slope * X + boost * YERR, np.hypot(0.2, YERR)
        )
        assert exported["posterior"]["boost"][0, 0] == boost
        np.testing.assert_allclose(
            exported["log_likelihood"]["y"][0, 0], expected, atol=1e-3
        )


@pytest.mark.lengthy
def test_it_works_with_emcee_other_options_and_compare(fitted):
    again = BoostedFitter(nu=1e6, sigma_68=0.2, sampler="emcee")(Linear1D(), *DATA)
    assert_agree(again.posterior["boost"], fitted.posterior["boost"])
    groups = np.arange(90) % 6
    shifted = Y + np.random.default_rng(1).normal(size=6)[groups]
    assert_recovers(
        BoostedFitter()(Linear1D(), X, shifted, 0.02, YERR, groups=groups), boost=1.5
    )
    plain = TcupFitter(nu=1e6, sigma_68=0.2, adapt=False)(Linear1D(), *DATA)
    assert compare({"plain": plain, "boosted": fitted})["name"][0] == "boosted"


def test_a_file_with_an_unknown_part_says_so(fitted, monkeypatch):
    save(fitted, "fit.asdf")
    monkeypatch.delitem(KINDS, "flux boosting")
    with pytest.raises(ValueError, match="a part of the kind 'flux boosting'"):
        load("fit.asdf")
