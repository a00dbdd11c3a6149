"""Scatter at right angles to a line or plane."""

import numpy as np
import pytest
from astropy.modeling.models import Linear1D, Planar2D
from scipy import stats

from astropy_tcup import DataWarning, NcupFitter, TcupFitter
from benchmarks.real_data import real_data
from benchmarks.recipes import perpendicular

from ...helpers import assert_agree, assert_recovers, grid_quantiles

NORMAL = NcupFitter(scatter="orthogonal")


def swapped(data):
    names = {"x": "y", "y": "x", "xerr": "yerr", "yerr": "xerr"}
    return {names.get(name, name): values for name, values in data.items()}


@pytest.mark.filterwarnings("ignore:The relation may be vertical")
@pytest.mark.parametrize("slope", [-0.5, 1e4])
def test_with_no_population_it_matches_a_grid_in_angle_and_distance(slope):
    model, data, _ = perpendicular(np.random.default_rng(0), slope, length=0.8, size=12)
    fitter = NcupFitter(scatter="orthogonal", x_prior="xd", draws=3000)
    posterior = fitter(model, **data).posterior
    x, y, xerr, yerr, corr = data.values()
    first = np.arctan(slope) - np.pi / 2
    angles, sigmas = first + np.linspace(1, np.pi - 1, 160), np.linspace(0.002, 0.8, 160)
    angle, sigma, shift = (
        a[..., None] for a in np.ix_(angles, sigmas, np.linspace(-0.5, 0.5, 41))
    )
    sin, cos = np.sin(angle), np.cos(angle)
    distance = (y - y.mean()) * cos - (x - x.mean()) * sin - shift
    known = (xerr * sin) ** 2 + (yerr * cos) ** 2 - 2 * corr * xerr * yerr * sin * cos
    variance = sigma**2 + known
    density = -(distance**2 / variance + np.log(variance)).sum(axis=-1) / 2
    scale = 1.5 / np.sqrt((1 / x.var() + 1 / y.var()) / 2)
    density += stats.halfcauchy.logpdf(sigmas, 0, scale)[:, None]

    found = first + (np.arctan(posterior["slope"]) - first) % np.pi
    assert_agree(found, grid_quantiles(angles, density, 0), 0.12)
    assert_agree(posterior["sigma_orthogonal"], grid_quantiles(sigmas, density, 1), 0.12)
    np.testing.assert_allclose(
        posterior["sigma_68"],
        posterior["sigma_orthogonal"] * np.hypot(1, posterior["slope"]),
    )


def test_lelli_gives_the_reference():
    model, data = real_data("lelli")
    posterior = NcupFitter(scatter="orthogonal", x_prior="xd")(model, **data).posterior
    assert_agree(posterior["slope"], 3.843 + 0.087 * np.array([-1, 0, 1]), 0.15)
    assert_agree(posterior["sigma_orthogonal"], 0.026 + 0.007 * np.array([-1, 0, 1]))


@pytest.mark.parametrize("fitter", [TcupFitter, NcupFitter])
@pytest.mark.parametrize(("slope", "unit"), [(-8, 1), (1, 1e30)])
@pytest.mark.lengthy
def test_swapping_the_axes_gives_the_reciprocal(fitter, slope, unit):
    model, data, _ = perpendicular(np.random.default_rng(1), slope, size=30)
    data |= {"y": data["y"] * unit, "yerr": data["yerr"] * unit}
    one, other = (
        fitter(scatter="orthogonal")(model, **axes).posterior
        for axes in (data, swapped(data))
    )
    assert_agree(one["slope"], 1 / other["slope"], 0.15)
    assert_agree(one["sigma_orthogonal"], other["sigma_orthogonal"], 0.15)


def test_a_line_through_the_origin_is_reciprocal_too():
    x, y = np.random.default_rng(0).normal([[1.0], [2.0]], 0.5, (2, 5))
    model = Linear1D(fixed={"intercept": True})
    fitter = NcupFitter(scatter="orthogonal", draws=3000)
    one, other = (fitter(model, *axes).posterior["slope"] for axes in ((x, y), (y, x)))
    assert_agree(np.arctan2(1, 1 / one), np.arctan2(1, other), 0.12)


@pytest.mark.parametrize(
    "constraint",
    [{"bounds": {"slope_x": (0, 10)}}, {"tied": {"slope_y": lambda m: -2 * m.slope_x / 3}}],
)
@pytest.mark.lengthy
def test_a_constrained_plane_with_correlated_errors(constraint):
    rng = np.random.default_rng(0)
    inputs = rng.normal(0, 3, (2, 100))
    points = np.vstack([inputs, 1 + [3, -2] @ inputs])
    points += np.outer([-3, 2, 1], rng.normal(0, 0.2, 100)) / np.sqrt(14)
    cov = np.array([[1, 0.3, 0.4], [0.3, 1, -0.2], [0.4, -0.2, 1]]) / 100
    points += rng.multivariate_normal(np.zeros(3), cov, 100).T
    fitted = NORMAL(Planar2D(**constraint), *points, cov=np.tile(cov, (100, 1, 1)))
    assert_recovers(fitted, slope_x=3, slope_y=-2, intercept=1, sigma_orthogonal=0.2)
    if "tied" in constraint:
        assert fitted.slope_y.value == pytest.approx(-2 * fitted.slope_x.value / 3)


def test_a_line_that_may_be_vertical_warns():
    model, data, _ = perpendicular(np.random.default_rng(0), 1e4, size=30)
    data["x"] -= np.polyval(np.polyfit(data["y"], data["x"], 1), data["y"])
    with pytest.warns(DataWarning, match="may be vertical"):
        NORMAL(model, **data)


@pytest.mark.parametrize("slope", [0, 1.5])
@pytest.mark.lengthy
def test_tilted_errors_give_the_long_axis_of_the_deconvolved_covariance(slope):
    """With the same errors for all, that is the maximum of the likelihood."""
    rng, errors = np.random.default_rng(0), 0.25**2 * np.array([[1, -0.6], [-0.6, 1]])
    along, across = rng.normal(0, [[0.6], [0.2]], (2, 2000))
    true = np.array([along - slope * across, slope * along + across]) / np.hypot(1, slope)
    points = true + rng.multivariate_normal([0, 0], errors, 2000).T
    run, rise = np.linalg.eigh(np.cov(points) - errors)[1][:, -1]
    fitted = NORMAL(Linear1D(), *points, 0.25, 0.25, corr=-0.6)
    assert_recovers(fitted, 0.2, slope=rise / run)
    assert_recovers(fitted, 3, slope=slope, sigma_orthogonal=0.2)
