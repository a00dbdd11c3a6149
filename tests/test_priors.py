"""The choice of default priors, the wide ones, and the warning that one has mattered."""

import re

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from scipy import special, stats

from astropy_tcup import (
    DataWarning,
    NcupFitter,
    PriorWarning,
    TcupFitter,
    TcupWarning,
    UnconstrainedWarning,
)
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.settings import Settings
from benchmarks import recipes

from .helpers import assert_agree, assert_recovers, grid_quantiles, line

X, Y, XERR, YERR = line()


@pytest.mark.parametrize("model", [models.Linear1D(), models.Exponential1D()])
@pytest.mark.parametrize("priors", ["auto", "wide", "paper"])
def test_the_priors_are_wide_unless_the_papers_are_asked_for(model, priors):
    call = read_call(model, (X, Y, XERR), {}, Settings("student", priors=priors), None)
    assert call.wide == (priors != "paper")
    if priors == "paper":
        assert call.settings["x_prior"] == "xd"


@pytest.mark.parametrize("value", ["flat", None, dist.Normal(), np.ones(2)])
def test_other_choices_are_refused(value):
    with pytest.raises(ValueError, match="priors must be 'auto', 'paper' or 'wide'"):
        TcupFitter(priors=value)


def unrelated(size, seed=0):
    return np.random.default_rng(seed).normal(size=(2, size))


def scatter_quantiles(x, y, log_prior):
    """With a flat prior on the line, which integrates out in closed form."""
    squares = np.polyfit(x, y, 1, full=True)[1][0]
    sigma = np.linspace(0.01, 30, 30_000) * y.std()
    level = (
        (2 - len(x)) * np.log(sigma) - squares / sigma**2 / 2 + log_prior(sigma / y.std())
    )
    return grid_quantiles(sigma, level, 0)


def test_the_wide_posterior_of_a_weak_relation():
    x, y = unrelated(8)
    fitted = NcupFitter(priors="wide")(models.Linear1D(), x, y)
    posterior = fitted.posterior
    expected = scatter_quantiles(x, y, stats.halfcauchy(scale=1.5).logpdf)
    assert_agree(posterior["sigma_68"], expected, 0.15)
    assert_recovers(fitted, 0.1, slope=np.polyfit(x, y, 1)[0])
    assert posterior.fit_info["priors"] == posterior.summary().meta["priors"] == "wide"
    assert posterior.to_arviz(thin=200)["posterior"].attrs["priors"] == "wide"


@pytest.mark.parametrize("size", [6, 20, 50])
def test_the_warning_says_where_wide_priors_would_put_the_scatter(size):
    """For 6 points that is beyond the draws' reach, and for 50 it is within it."""
    x, y = unrelated(size)
    with pytest.warns(
        PriorWarning, match='moves sigma_68 by.* m\\).*priors="wide"'
    ) as caught:
        fitted = NcupFitter(priors="paper")(models.Linear1D(), x * u.s, y * u.m)
    assert isinstance(caught[0].message, DataWarning)
    wide, paper = map(
        float, re.search(r"from (\S+) to (\S+)", str(caught[0].message)).groups()
    )
    low, median, high = scatter_quantiles(x, y, stats.halfcauchy(scale=1.5).logpdf)
    assert wide == pytest.approx(median, abs=0.15 * (high - low))
    assert paper == pytest.approx(np.median(fitted.posterior["sigma_68"].value), rel=0.01)


def test_the_users_own_priors_win_and_do_not_warn():
    x, y = unrelated(20)
    for priors in ("paper", "wide"):
        fitter = NcupFitter(priors=priors, sigma_prior=dist.Exponential(20.0))
        expected = scatter_quantiles(x, y, lambda share: -20 * share * y.std())
        assert_agree(fitter(models.Linear1D(), x, y).posterior["sigma_68"], expected)


def test_mostly_limits_match_a_grid():
    _, data, _ = recipes.mostly_limits(np.random.default_rng(0))
    x, y, limits = data["x"], data["y"], data["upper_limit"]
    posterior = NcupFitter()(models.Linear1D(), x, y, upper_limit=limits).posterior
    axes = np.linspace(-0.5, 4.5, 51), np.linspace(-6, 2, 61), np.linspace(0.3, 4.5, 61)
    slope, intercept, sigma = (a[..., None] for a in np.meshgrid(*axes, indexing="ij"))
    z = (y - intercept - slope * x) / sigma
    level = special.log_ndtr(z[..., limits]).sum(axis=-1)
    level -= (z[..., ~limits] ** 2 / 2 + np.log(sigma)).sum(axis=-1)
    hidden = stats.CensoredData.left_censored(y - y.mean(), limits)
    scale = 1.5 * np.hypot(*stats.norm.fit(hidden)) / (1 + 7 * 0.85**2)
    level -= (2 + 0.85) / 2 * np.log1p((sigma[..., 0] / scale) ** 2)
    for axis, name in enumerate(("slope", "intercept", "sigma_68")):
        assert_agree(posterior[name], grid_quantiles(axes[axis], level, axis))
    with pytest.warns(PriorWarning, match="sigma_68"):
        NcupFitter(priors="paper")(models.Linear1D(), x, y, upper_limit=limits)


def test_limits_far_below_a_clump_of_detections():
    """The line sinks a thousand times further than the limits show."""
    rng = np.random.default_rng(0)
    x = rng.normal(np.repeat([0, -3000], [20, 40]))
    y = np.maximum(rng.normal(x, 0.3), -4)
    fitted = NcupFitter()(models.Linear1D(), x, y, upper_limit=y == -4)
    assert_recovers(fitted, 0.15, slope=np.polyfit(x[:20], y[:20], 1)[0])


@pytest.mark.lengthy
def test_one_detection_leaves_the_line_to_the_prior():
    model, data, _ = recipes.mostly_limits(np.random.default_rng(0), 40, 0.98)
    with pytest.warns(TcupWarning) as caught:
        NcupFitter(chains=2, draws=150)(model, **data)
    assert caught[0].category is UnconstrainedWarning


@pytest.mark.parametrize("hold", ["fixed", "bounds", "prior"])
def test_a_slope_held_far_from_the_data_leaves_its_misfit_to_the_scatter(hold):
    model = models.Linear1D(50)
    held = {"fixed": True, "bounds": (50, 50.001), "prior": dist.Normal(50, 0.001)}
    setattr(model.slope, hold, held[hold])
    fitted = NcupFitter(priors="wide")(model, X, Y)
    offsets = Y - 50 * X
    assert_recovers(fitted, 0.4, intercept=offsets.mean(), sigma_68=offsets.std(ddof=1))


def test_wide_priors_leave_collinear_inputs_to_the_data():
    rng = np.random.default_rng(0)
    x, gap = rng.normal(size=(2, 40))
    inputs, z = (x, x + 0.01 * gap), rng.normal(gap, 0.5)
    fitted = NcupFitter(priors="wide")(models.Planar2D(), *inputs, z)
    slopes = np.linalg.lstsq(np.transpose([*inputs, x**0]), z)[0]
    assert_recovers(fitted, 0.1, slope_x=slopes[0], slope_y=slopes[1])


def test_wide_priors_do_not_depend_on_the_units_or_their_zero():
    x, y = unrelated(8)
    first, second = (
        NcupFitter(priors="wide")(models.Linear1D(), *data).posterior
        for data in ((x, y), (1e6 + 1e-3 * x, 1e-20 * (y - 500)))
    )
    assert_agree(second["sigma_68"] * 1e20, first["sigma_68"], 0.05)
    assert_agree(second["slope"] * 1e17, first["slope"], 0.05)
