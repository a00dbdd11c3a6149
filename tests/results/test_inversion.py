"""Inverse prediction, against Bayes' theorem on a grid."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.table import Table
from astropy.utils.masked import Masked
from scipy import stats

from astropy_tcup import AsymmetricError, DataWarning, NcupFitter, TcupFitter
from benchmarks.broken import with_new_objects
from benchmarks.real_data import DATA
from benchmarks.recipes import s68
from benchmarks.studies import run_one
from tests.helpers import needs_data, rough_fit

GRID = np.linspace(-6, 6, 2401)[:, None]


def width_of(fitted, draw):
    if "sigma_68_0" in draw:
        return np.where(draw["knot_0"] > GRID, draw["sigma_68_0"], draw["sigma_68_1"])
    pivot = fitted.posterior.fit_info.get("sigma_pivot", 0)
    return draw["sigma_68"] * np.exp(draw.get("sigma_slope", 0) * (GRID - pivot))


def distribution_function(fitted, y, yerr, prior):
    """On the grid, averaged over the posterior's draws."""
    total, (nodes, shares) = 0, np.polynomial.hermite_e.hermegauss(11)
    table = fitted.posterior.to_table()
    for row in table:
        draw = dict(row)
        mean = fitted.evaluate(GRID, *(draw[name] for name in fitted.param_names))
        nu, width = draw.get("nu", 1e9), width_of(fitted, draw)
        density = stats.t.pdf(y + yerr * nodes, nu, mean, width / s68(nu)) @ shares
        mass = density * prior.pdf(GRID[:, 0])
        total = total + (mass.cumsum() - mass / 2) / mass.sum()
    return total / len(table)


NORMAL = dist.Normal(0.5, 1.2), stats.norm(0.5, 1.2)
FLAT = dist.Uniform(-0.5, 3), stats.uniform(-0.5, 3.5)
GAMMA = dist.Gamma(2, 2), stats.gamma(2, scale=0.5)
LENGTHY = pytest.mark.lengthy


@pytest.mark.parametrize(
    ("relation", "fitter", "scatter", "y"),
    [
        ("line", TcupFitter, "constant", 0.8),
        pytest.param("fan", TcupFitter, "varying", 2.0, marks=LENGTHY),
        ("parabola", NcupFitter, "constant", 1.5),
        pytest.param("broken", TcupFitter, "segments", -0.3, marks=LENGTHY),
    ],
)
@pytest.mark.lengthy
def test_the_draws_follow_bayes_theorem(relation, fitter, scatter, y):
    model, data, _ = with_new_objects(np.random.default_rng(0), relation, size=60)
    own = lambda **few: fitter(scatter=scatter, priors="wide", **few)  # noqa: E731
    fitted = rough_fit(model, fitter=own, **data)
    for given, prior in (NORMAL, FLAT, GAMMA):
        draws = fitted.posterior.invert(np.full(400, y), 0.1, x_prior=given).ravel()
        found = np.searchsorted(np.sort(draws), GRID[:, 0]) / len(draws)
        assert np.abs(found - distribution_function(fitted, y, 0.1, prior)).max() < 0.015


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "study", ["a line, t(3) scatter", "a line, orthogonal", "a parabola"]
)
def test_intervals_hold_their_share_of_new_objects(study):
    fits = [own for i in range(20) for own in run_one(study, i)["fits"].values()]
    for level, allowed in ((68, 0.04), (95, 0.02)):
        share = np.mean([fit["within"][f"{level} %"] for fit in fits])
        assert share == pytest.approx(level / 100, abs=allowed)


@needs_data
def test_the_crystals():
    table = Table.read(DATA / "crystal.ecsv")
    fitted = NcupFitter(priors="wide")(models.Linear1D(), table["time"], table["weight"])
    times = fitted.posterior.invert([5000] * 10 * u.mg, x_prior=dist.Uniform(-100, 100))
    # The published interval is frequentist, with one more degree of freedom than ours.
    assert u.allclose(
        np.percentile(times, [5, 50, 95]), [5.88, 9.93, 13.82] * u.h, 0, 0.3 * u.h
    )


@pytest.mark.lengthy
def test_units_masks_and_asymmetric_errors(unit_fit):
    invert = unit_fit.posterior.invert
    draws = invert(Masked([1100, 0] * u.cm, [False, True]), 10 * u.cm)
    assert draws.shape == (4000, 2)
    assert np.isnan(draws[:, 1]).all()
    assert u.isclose(np.median(draws[:, 0]), 5 * u.s, atol=0.1 * u.s)
    low, high = (
        invert(11 * u.m, AsymmetricError(*bars * u.m)).mean()
        for bars in ([1, 0.1], [0.1, 1])
    )
    assert low < 4.8 * u.s < 5.2 * u.s < high


def test_many_objects_share_the_error_of_the_calibration(plain_fit):
    posterior = plain_fit.posterior
    means = posterior.invert(np.full(2000, 8.0), draws=200).mean(axis=1)
    solved = (8 - posterior["intercept"][::20]) / posterior["slope"][::20]
    assert np.corrcoef(means, solved)[0, 1] > 0.9


@pytest.mark.lengthy
def test_a_known_group_has_its_own_offset_and_a_new_one_is_less_sure():
    rng = np.random.default_rng(0)
    x, groups, offsets = (
        rng.normal(size=200),
        np.arange(200) % 10,
        np.linspace(-0.5, 0.5, 10),
    )
    y = rng.normal(x + offsets[groups], 0.05)
    posterior = NcupFitter()(models.Linear1D(), x, y, groups=groups).posterior
    known = posterior.invert(0, groups=[0, 9], draws=500)
    np.testing.assert_allclose(np.median(known, axis=0), [0.5, -0.5], atol=0.05)
    assert known.std(axis=0).max() < 0.07 < 0.3 < posterior.invert(0, draws=500).std()
    varied = rough_fit(models.Linear1D(), x, y, groups=groups, vary="intercept").posterior
    with pytest.raises(ValueError, match=r"Give invert.. the groups"):
        varied.invert(0)


def test_an_output_beyond_the_sample_warns(plain_fit):
    with pytest.warns(DataWarning, match="y is beyond what the sample spans .* row 1"):
        plain_fit.posterior.invert([10, 30], draws=10)


def test_several_inputs_and_bad_priors_are_refused(plain_fit):
    x, y, noise = np.random.default_rng(0).normal(size=(3, 30))
    plane = rough_fit(models.Planar2D(), x, y, x + y + noise / 10)
    with pytest.raises(ValueError, match="one input, and this Planar2D has 2: x, y"):
        plane.posterior.invert(1)
    with pytest.raises(TypeError, match="x_prior must be a NumPyro distribution"):
        plain_fit.posterior.invert(10, x_prior="joint")
