"""The likelihood of a broken line, against quadrature over the true input."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import BrokenLine1D, NcupFitter, TcupFitter
from astropy_tcup._inference.objects.evaluation import pointwise
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.settings import Settings
from astropy_tcup._model.measurement import segments, truncated
from astropy_tcup._model.measurement.segments import Segment
from astropy_tcup._model.scatter.student import StudentT
from benchmarks.broken import broken_line
from benchmarks.recipes import s68
from tests.helpers import assert_agree, grid_quantiles

LINE = BrokenLine1D(2, 0.2, 3, -1.5, -0.4, 0.3, 1)
KNOTS, WIDTHS = [-0.4, 0.3], np.array([0.05, 0.3, 0.1])
TRUE_X = np.linspace(-8, 8, 32_000, endpoint=False)[:, None] + 0.00025  # between the knots


def scatter_density(offset, width, nu):
    if nu is None:
        return stats.norm.pdf(offset, 0, width)
    return stats.t.pdf(offset, nu, 0, width / s68(nu))


def quadrature(x, y, xerr, yerr, corr, nu):
    """p(y | x) for a unit normal population, summed over the true x and the error in y."""
    weight = stats.norm.pdf(TRUE_X) * stats.norm.pdf(x, TRUE_X, xerr)
    offset = y - LINE(TRUE_X) - corr * yerr * (x - TRUE_X) / xerr
    width = WIDTHS[np.searchsorted(KNOTS, TRUE_X)]
    nodes, shares = np.polynomial.hermite_e.hermegauss(15)
    own = yerr * np.sqrt(1 - corr**2) * nodes
    density = sum(
        share * scatter_density(offset - error, width, nu)
        for error, share in zip(own, shares / shares.sum(), strict=True)
    )
    return np.log((weight * density).sum(axis=0) / weight.sum(axis=0))


@pytest.mark.parametrize("nu", [None, 1.5, 30.0])
def test_errors_are_integrated_exactly_across_the_knots(nu):
    rng = np.random.default_rng(0)
    true, xerr = rng.normal(0, 0.6, 16), np.geomspace(0.02, 1, 16)
    x, y = rng.normal(true, xerr), rng.normal(LINE(true), 0.1)
    y[::5] += 0.5 if nu is None else 4  # outliers
    family = "normal" if nu is None else "student"
    settings = Settings(family, scatter="segments", x_prior=dist.Normal())
    data = (x, y, xerr, 0.02), {"corr": 0.4}
    regression = read_call(BrokenLine1D(2), *data, settings, None).regression
    draw = dict(zip(LINE.param_names, LINE.parameters, strict=True))
    draw |= {f"sigma_68_{j}": width for j, width in enumerate(WIDTHS)}
    draw |= {"sigma_68": np.float64(1), "nu": np.float64(nu or 0)}
    with float64():
        found = pointwise(regression, [draw])[0]
    np.testing.assert_allclose(found, quadrature(x, y, xerr, 0.02, 0.4, nu), atol=2e-3)


def test_the_derivatives_that_are_written_out_are_right():
    def log_p(own):
        residual, variance, width, nu, *segment = own[:, None]
        shape = StudentT.of(nu)
        return shape.log_segment_likelihood(residual, variance, width, Segment(*segment))[0]

    rng, steps = np.random.default_rng(0), 1e-6 * np.eye(7)
    with float64():
        both = jax.jit(jax.value_and_grad(log_p))
        for _ in range(10):
            ends = np.sort(rng.normal(0, 2, 2))
            at = np.array([rng.normal(0, 2), 1, 0.4, 3, *ends, rng.uniform(-0.9, 0.9)])
            expected = [(both(at + a)[0] - both(at - a)[0]) / 2e-6 for a in steps]
            np.testing.assert_allclose(both(at)[1], expected, rtol=1e-4, atol=1e-5)


@given(st.floats(-300, 300), st.floats(0.01, 1000))
def test_the_chance_between_two_ends_is_scipys(low, length):
    ends = np.array([low]), np.array([low + length])
    expected = truncated.log_between(*ends)
    np.testing.assert_allclose(segments.log_between(*ends), expected, 1e-9, 1e-6)


@pytest.mark.parametrize(("seed", "widths"), [(0, (0.15, 0.45)), (1, (0.05, 0.5))])
@pytest.mark.lengthy
def test_rounding_off_the_step_in_scatter_hardly_moves_a_knot(seed, widths):
    """With exact inputs. The grid has the knot, its height, and the two widths."""
    rng = np.random.default_rng(seed)
    _, data, _ = broken_line(rng, (0, -0.5), widths=widths, xerr=0, size=100)
    model = BrokenLine1D(1, 0, -0.5, fixed={"slope_0": True, "slope_1": True})
    fitter = NcupFitter(scatter="segments", sigma_prior=dist.Uniform(0, 1), draws=2500)
    posterior = fitter(model, **data).posterior

    x, y, knots = data["x"], data["y"], np.linspace(-0.6, 1, 500)
    heights = np.linspace(0.8, 1.2, 41)[:, None]
    variance = (np.linspace(0.005, 0.995, 100) ** 2 + 0.1**2)[:, None]

    def marginal(knot):
        squares, total = (y - heights + 0.5 * np.maximum(x - knot, 0)) ** 2, 0
        for on in (x < knot, x >= knot):
            log_p = (
                -(squares[:, on].sum(axis=1) / variance + on.sum() * np.log(variance)) / 2
            )
            total = total + np.logaddexp.reduce(log_p)
        return total

    log_density = np.array(list(map(marginal, knots)))
    assert_agree(posterior["knot_0"], grid_quantiles(knots, log_density, 0))


@pytest.mark.lengthy
def test_true_inputs_near_a_knot_match_quadrature():
    rng = np.random.default_rng(1)
    true = rng.normal(size=40)
    x, y = rng.normal(true, 0.3), rng.normal(LINE(true), 0.2)
    model = LINE.copy()
    for name in model.param_names[:-1]:
        model.fixed[name] = True
    model.height.prior = dist.Normal(1, 1e-3)
    fitter = TcupFitter(x_prior=dist.Normal(), sigma_68=0.2, nu=4)
    table = fitter(model, x, y, 0.3).posterior.objects()
    log_p = stats.norm.logpdf(TRUE_X) + stats.norm.logpdf(x, TRUE_X, 0.3)
    log_p += np.log(scatter_density(y - LINE(TRUE_X), 0.2, 4))
    low, middle, high = np.transpose([grid_quantiles(TRUE_X[:, 0], a, 0) for a in log_p.T])
    half = (high - low) / 2
    assert (np.abs(table["x_true"] - middle) < 0.25 * half).all()
    np.testing.assert_allclose(table["x_true_err"], half, rtol=0.2)
