"""correlation() and pivot(), against simulated true values and least squares."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter, load, save
from benchmarks import checks
from benchmarks.recipes import s68

from ..helpers import assert_agree, line

RNG = np.random.default_rng(0)
X, OFFSET, NOISE, OTHER = RNG.normal(size=(4, 600))
GROUPS = np.arange(600) % 60


def test_exact_data_give_fishers_interval():
    y = 3 * OFFSET[:200] - 4 * X[:200]
    draws = NcupFitter(priors="wide")(models.Linear1D(), X[:200], y).posterior.correlation()
    found = stats.pearsonr(X[:200], y)
    low, high = found.confidence_interval(0.68)
    assert_agree(draws, [low, found.statistic, high])


@pytest.mark.parametrize(
    ("x", "y", "settings", "keywords"),
    [
        (X, X + OFFSET, {}, {}),
        (X, X + OFFSET, {"x_prior": "joint"}, {}),
        (X, X + OFFSET, {"x_prior": dist.StudentT(500.0)}, {}),
        (X, X + OFFSET * np.exp(0.4 * X), {"scatter": "varying"}, {}),
        (X, X + 0.5 * OFFSET + OTHER[GROUPS], {}, {"groups": GROUPS}),
        (X - 0.8 * OFFSET, 2 * X + 0.4 * OFFSET, {"scatter": "orthogonal"}, {}),
    ],
    ids=["plain", "joint", "known", "varying", "groups", "orthogonal"],
)
@pytest.mark.lengthy
def test_it_is_that_of_the_true_values(x, y, settings, keywords):
    data = x + 0.3 * NOISE, np.random.default_rng(1).normal(y, 0.3), 0.3, 0.3
    fitter = NcupFitter(priors="wide", draws=300, **settings)
    draws = fitter(models.Linear1D(), *data, **keywords).posterior.correlation()
    assert np.median(draws) == pytest.approx(np.corrcoef(x, y)[0, 1], abs=0.025)
    assert draws.shape == (1200,)


def test_heavy_tails_count_by_sigma_68():
    y = X + np.random.default_rng(0).standard_t(1.5, 600) / s68(1.5)
    draws = TcupFitter(priors="wide")(models.Linear1D(), X, y).posterior.correlation()
    assert abs(np.median(draws) - np.sqrt(0.5)) < 3 * draws.std() < 0.1


def test_selection_needs_the_parent():
    x, y = X + 0.1 * NOISE, X + 0.5 * OFFSET
    data = models.Linear1D(), x[y > 0], y[y > 0], 0.1
    with pytest.raises(ValueError, match=r"parent population.*x_prior"):
        NcupFitter(x_prior="xd")(*data, selected_above=0).posterior.correlation()
    fitted = NcupFitter(x_prior=dist.Normal())(*data, selected_above=0)
    draws = fitted.posterior.correlation()
    assert abs(np.median(draws) - np.corrcoef(X, y)[0, 1]) < 3 * draws.std() < 0.1


@pytest.mark.lengthy
def test_its_intervals_cover():
    ranks = [checks.run_one("correlation|normal x, N = 15|", i)["rank"] for i in range(40)]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_a_pivot_is_the_weighted_mean_with_its_unit():
    x, y, *_ = line(xerr=0)
    yerr = np.linspace(0.2, 2, 30)
    fitted = NcupFitter(sigma_68=0)(models.Linear1D(), x * u.dex(u.s), y * u.m, yerr=yerr)
    save(fitted, "fit.asdf")
    pivot, loaded = fitted.posterior.pivot(), load("fit.asdf").posterior
    assert pivot.unit == u.dex(u.s)
    assert pivot.value == pytest.approx(np.average(x, weights=yerr**-2), abs=0.1)
    assert loaded.pivot() == pivot
    np.testing.assert_array_equal(loaded.correlation(), fitted.posterior.correlation())


@pytest.mark.parametrize("fixed", [False, True])
def test_a_planes_height_there_is_uncorrelated_with_each_slope(fixed):
    x, y = 1e4 + X[:50], 1e-3 * (X + NOISE)[:50]
    model = models.Planar2D(slope_y=0, fixed={"slope_y": fixed})
    posterior = NcupFitter()(model, x, y, x + 0.2 * OFFSET[:50]).posterior
    pivot = posterior.pivot()
    height = posterior.predict(*pivot)[:, 0]
    for name in ["slope_x", "slope_y"][: 2 - fixed]:
        assert np.corrcoef(height, posterior[name])[0, 1] == pytest.approx(0, abs=1e-6)
    assert pivot[1] == pytest.approx(np.median(y) if fixed else y.mean(), abs=1e-4)
    with pytest.raises(ValueError, match="for a line, and this model has 2 inputs"):
        posterior.correlation()


def test_any_straight_model_will_do_and_others_are_refused():
    x, y, *_ = line(xerr=0)
    fit = NcupFitter(priors="wide")
    first, second = (
        fit(m, x, y).posterior for m in (models.Linear1D(), models.Legendre1D(1))
    )
    assert second.pivot() == pytest.approx(first.pivot(), abs=0.2)
    assert_agree(second.correlation(), first.correlation())
    curved = fit(models.Polynomial1D(2), x, y).posterior
    for method in (curved.pivot, curved.correlation):
        with pytest.raises(ValueError, match="Polynomial1D is curved"):
            method()
    with pytest.raises(ValueError, match="needs a free slope"):
        fit(models.Linear1D(2, fixed={"slope": True}), x, y).posterior.pivot()
