"""The likelihood of several outputs, against scipy and brute-force integration."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D, Planar2D, Polynomial1D
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import AsymmetricError
from astropy_tcup._inference.multivariate import MultivariateDensity, set_up_outputs
from astropy_tcup._inference.objects.evaluation import in_tables, log_terms, pointwise
from astropy_tcup._inference.runtime.compilation import Compiled
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inference.setup import set_up
from astropy_tcup._inference.tracing import trace_curves
from astropy_tcup._inputs.multivariate import read_multivariate_call
from astropy_tcup._inputs.settings import Settings
from astropy_tcup._model.likelihood import Residuals
from astropy_tcup._model.measurement.outputs import OutputComponents
from astropy_tcup._model.multivariate.residuals import VectorResiduals, log_vector_term
from astropy_tcup._model.scatter.gaussian import Gaussian
from astropy_tcup._model.scatter.student import StudentT
from benchmarks.multivariate import several
from benchmarks.recipes import s68

SLOPES, HEIGHTS, WIDTHS = np.array([[0.8, -1.2, 2.0], [1.0, 0.5, -1.0], [0.3, 0.5, 0.4]])
CORRELATION = np.array([[1, 0.8, -0.4], [0.8, 1, -0.1], [-0.4, -0.1, 1]])
SIZE, XERR, YERR = 8, 0.3, 0.15


def sample(count=3):
    rng = np.random.default_rng(0)
    x = rng.normal(size=SIZE)
    y = rng.normal(HEIGHTS[:, None] + SLOPES[:, None] * x, 0.5)[:count]
    y[0, 0] += 5  # an outlier
    return x, y


def call_of(models, family="normal", options=(), **keywords):
    own = Settings(family, **{"x_prior": dist.Normal(0.0, 1.0), **dict(options)})
    return read_multivariate_call(models, (), keywords, own, lambda call, _: call)


def ours(count, nu=None, models=None, more=(), slices=0, options=(), **keywords):
    """(N,): log p(outputs given inputs), at the values above."""
    models = models or [Linear1D()] * count
    call = call_of(models, "student" if nu else "normal", options, **keywords)
    values = {"nu": nu or 0.0, **dict(more)}
    for j in range(count):
        own = {"slope": SLOPES[j], "intercept": HEIGHTS[j], "sigma_68": WIDTHS[j]}
        values = {f"output{j}_{name}": value for name, value in own.items()} | values
        values |= {f"correlation_{k}_{j}": CORRELATION[j, k] for k in range(j)}
    values = {name: np.float64(value) for name, value in values.items()}
    return pointwise(call.regression.each(slices=slices), [values])[0]


def scatters(count, nu):
    """Weights, and the covariances of normals that sum to the scatter."""
    intrinsic = (CORRELATION * np.outer(WIDTHS, WIDTHS))[:count, :count]
    if nu is None:
        return [(1.0, intrinsic)]
    tau = np.exp(np.arange(-16, 3.5, 0.25))
    weights = stats.gamma.pdf(tau, nu / 2, scale=2 / nu) * tau * 0.25
    return [(w, intrinsic / (t * s68(nu) ** 2)) for w, t in zip(weights, tau, strict=True)]


def on_a_grid(x, y, nu, errors=None, relation=None):
    """One object's likelihood, as a plain sum over its true input. NaN is missing."""
    count, total = len(y), 0.0
    errors = np.diag([XERR, *[YERR] * count]) ** 2 if errors is None else errors
    true = np.linspace(-5, 5, 801)
    means = relation(true) if relation else (HEIGHTS + SLOPES * true[:, None])[:, :count]
    present = np.append(True, np.isfinite(y))
    misses = (np.append(x, y) - np.column_stack([true, means]))[:, present]
    for weight, intrinsic in scatters(count, nu):
        cov = (errors + np.pad(intrinsic, (1, 0)))[np.ix_(present, present)]
        density = stats.multivariate_normal.pdf(misses, None, cov)
        total += weight * density @ stats.norm.pdf(true) * (true[1] - true[0])
    return np.log(total / stats.norm.pdf(x, 0, np.sqrt(1 + errors[0, 0])))


def given_x(x, count, nu):
    """For a unit normal population: weights, and normals of the measured outputs."""
    share, slopes = 1 / (1 + XERR**2), SLOPES[:count]
    noise = YERR**2 * np.eye(count) + np.outer(slopes, slopes) * XERR**2 * share
    mean = HEIGHTS[:count] + slopes * x * share
    return [(weight, mean, noise + own) for weight, own in scatters(count, nu)]


def with_limits(x, y, sides, nu):
    """The density of the detections, times scipy's probability of the limits given them."""
    total, seen, censored = 0.0, (sides == 0) & np.isfinite(y), sides != 0
    for weight, mean, cov in given_x(x, len(y), nu):
        density, residual = weight, (y - mean)[censored]
        left, across = cov[np.ix_(censored, censored)], cov[np.ix_(censored, seen)]
        if seen.any():
            own = cov[np.ix_(seen, seen)]
            density *= stats.multivariate_normal.pdf(y[seen], mean[seen], own)
            gain = across @ np.linalg.inv(own)
            residual, left = residual - gain @ (y - mean)[seen], left - gain @ across.T
        if censored.any() and density > 1e-14:
            signs = sides[censored]
            normal = stats.multivariate_normal(None, left * np.outer(signs, signs), seed=0)
            density *= normal.cdf(signs * residual)
        total += density
    return np.log(total)


@pytest.mark.parametrize("nu", [None, 1.5, 6.0])
def test_lines_with_missing_values_and_correlated_errors(nu):
    x, y = sample()
    y[1, 1] = y[0, 2] = y[2, 2] = y[:, 3] = np.nan
    factors = np.random.default_rng(1).normal(0, 0.15, (SIZE, 4, 4))
    cov = factors @ factors.mT + 0.01 * np.eye(4)
    expected = [
        on_a_grid(*own, nu, errors) for *own, errors in zip(x, y.T, cov, strict=True)
    ]
    cov[1, 2] = cov[1, :, 2] = np.nan  # the errors of a missing value are not needed
    found = ours(3, nu, x=x, y=list(np.ma.masked_invalid(y)), cov=cov)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("nu", [None, 3.0])
@pytest.mark.lengthy
def test_limits_on_any_of_the_outputs(nu):
    x, y = sample()
    sides = np.zeros((3, SIZE))
    sides[:, 1:] = [[1, 0, 1, 1, -1, 1, 1], [0, -1, 1, -1, 0, 1, -1], [0, 0, 0, 0, 1, 1, 1]]
    y[2, 3] = np.nan
    limits = {"upper_limit": list(sides > 0), "lower_limit": list(sides < 0)}
    found = ours(
        3, nu, x=x, y=list(np.ma.masked_invalid(y)), xerr=XERR, yerr=YERR, **limits
    )
    expected = np.array([with_limits(*a, nu) for a in zip(x, y.T, sides.T, strict=True)])
    # By the number of limits, as docs/multivariate.rst states.
    allowed = np.array([1e-3, 1e-3, 0.01, 0.03])[np.count_nonzero(sides, axis=0)]
    assert (np.abs(found - expected) < allowed).all(), found - expected


@pytest.mark.parametrize("nu", [None, 3.0])
@pytest.mark.lengthy
def test_a_cut_on_one_output_divides_by_its_own_chance(nu):
    x, y = sample()
    cut, y[1, 4] = y[1].min() - 0.1, np.nan
    keywords = {"xerr": XERR, "yerr": YERR, "selected_above": [None, cut, None]}
    found = ours(3, nu, x=x, y=list(np.ma.masked_invalid(y)), **keywords)
    for row in np.flatnonzero(np.isfinite(y[1])):
        passing = with_limits(x[row], np.array([np.nan, cut]), np.array([0, -1]), nu)
        whole = with_limits(x[row], y[:, row], np.zeros(3), nu)
        assert found[row] == pytest.approx(whole - passing, abs=1e-3)
    # An object that lacks the value is still known to have passed.
    y[1, 4] = cut
    lower = {"lower_limit": [None, np.arange(SIZE) == 4, None], "xerr": XERR}
    lower["yerr"] = [YERR, YERR * (np.arange(SIZE) != 4), YERR]
    alone = np.ma.MaskedArray(y, (np.arange(SIZE) == 4) & [[True], [False], [True]])
    whole, passing = (ours(3, nu, x=x, y=list(own), **lower)[4] for own in (y, alone))
    assert found[4] == pytest.approx(whole - passing, abs=1e-3)


def test_a_curve_beside_a_line():
    (x, y), curve = sample(2), {"output1_c0": 0.5, "output1_c1": -1.2, "output1_c2": 0.4}
    y[0, 0] -= 5

    def relation(x):
        return np.column_stack([1 + 0.8 * x, 0.5 - 1.2 * x + 0.4 * x**2])

    models = [Linear1D(), Polynomial1D(2, domain=(-1, 1))]
    found = ours(2, 4.0, models, curve, 32, x=x, y=list(y), xerr=XERR, yerr=YERR)
    expected = [on_a_grid(*own, 4.0, None, relation) for own in zip(x, y.T, strict=True)]
    np.testing.assert_allclose(found, expected, atol=3e-3)


def test_exact_inputs_with_other_features_for_each_relation():
    (x, y), curve = sample(2), {"output1_c0": 0.5, "output1_c1": -1.2, "output1_c2": 0.4}
    models = [Linear1D(), Polynomial1D(2, domain=(-1, 1))]
    found = ours(2, 4.0, models, curve, x=x, y=list(y))
    residuals = y.T - np.column_stack([1 + 0.8 * x, 0.5 - 1.2 * x + 0.4 * x**2])
    shape = scatters(2, None)[0][1] / s68(4.0) ** 2
    expected = stats.multivariate_t.logpdf(residuals, shape=shape, df=4)
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_planes_with_errors_on_every_axis():
    rng = np.random.default_rng(2)
    values, factors = rng.normal(size=(4, SIZE)), rng.normal(0, 0.2, (SIZE, 4, 4))
    cov, slopes = factors @ factors.mT, np.array([[0.8, 0.3], [-1.2, 0.6]])
    more = {
        f"output{j}_slope_{a}": slopes[j, k] for j in (0, 1) for k, a in enumerate("xy")
    }
    options = {"x_prior": dist.Normal(np.zeros(2)).to_event(1)}
    data = {"x": values[0], "y": values[1], "z": list(values[2:]), "cov": cov}
    found = ours(2, None, [Planar2D()] * 2, more, options=options, **data)
    design = np.vstack([np.eye(2), slopes])
    whole = design @ design.T + np.pad(scatters(2, None)[0][1], (2, 0)) + cov
    logpdf, mean = stats.multivariate_normal.logpdf, np.append([0, 0], HEIGHTS[:2])
    for row, own in enumerate(values.T):
        expected = logpdf(own, mean, whole[row]) - logpdf(own[:2], None, whole[row, :2, :2])
        assert found[row] == pytest.approx(expected, abs=1e-8)


def test_asymmetric_errors_and_fluxes_on_the_outputs():
    x, y = sample(2)
    y[0, 0] -= 5
    noise = 0.2 * 10 ** y[1]
    errors = [AsymmetricError(0.1, 0.25), noise * u.Jy]
    found = ours(2, x=x, y=[y[0], y[1] * u.dex(u.Jy)], yerr=errors)
    steps = np.linspace(-3, 3, 1201)
    for row in range(SIZE):
        first, second = y[:, row, None] + steps
        split = np.exp(-((steps / np.where(steps > 0, 0.25, 0.1)) ** 2) / 2)
        split /= 0.175 * np.sqrt(2 * np.pi)
        flux = 10 ** y[1, row]
        of_flux = stats.norm.pdf(flux, 10**second, noise[row]) * flux * np.log(10)
        true = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
        mean = (HEIGHTS + SLOPES * x[row])[:2]
        density = stats.multivariate_normal.pdf(true, mean, scatters(2, None)[0][1])
        expected = np.log(split @ density @ of_flux * (steps[1] - steps[0]) ** 2)
        assert found[row] == pytest.approx(expected, abs=0.01)


def test_a_varying_scatter_and_an_error_that_is_a_function():
    (x, y), more = sample(2), {"output0_sigma_slope": 0.3, "output1_sigma_slope": -0.2}
    errors = [lambda y: np.hypot(0.1, 0.2 * y), YERR]
    found = ours(2, more=more, options={"scatter": "varying"}, x=x, y=list(y), yerr=errors)
    for row in range(SIZE):
        mean = (HEIGHTS + SLOPES * x[row])[:2]
        factor = np.exp(np.array([0.3, -0.2]) * (x[row] - np.median(x)))
        cov = scatters(2, None)[0][1] * np.outer(factor, factor)
        cov += np.diag([errors[0](mean[0]), YERR]) ** 2
        assert found[row] == pytest.approx(
            stats.multivariate_normal.logpdf(y[:, row], mean, cov)
        )


@pytest.mark.parametrize("side", [0.0, 1.0])
def test_one_output_is_the_case_of_a_one_by_one_matrix(side):
    rng, ones = np.random.default_rng(3), np.ones((1, 200))
    residual, noise = rng.standard_t(2, (1, 200)), 10 ** rng.uniform(-3, 1, (1, 200))
    scatter = StudentT.of(np.array([2.5]))
    marks = [(1 - side) * ones], [side * ones], [ones / 2] * int(side)
    vector = VectorResiduals(0 * ones, [residual], [[noise]], [[0.49 * ones]], *marks)
    output = OutputComponents(0 * ones, 0 * ones, 0 * ones, side * ones, ones)
    plain = log_terms(Residuals(0 * ones, residual, noise, 0.7 * ones), scatter, output)
    found = in_tables({log_vector_term: ones > 0}, (vector, scatter))
    np.testing.assert_allclose(found, plain[0], atol=1e-3)


@given(st.integers(0, 10**6), st.permutations(range(4)))
@settings(max_examples=20)
def test_the_order_of_the_outputs_does_not_matter(seed, order):
    rng = np.random.default_rng(seed)
    factor, residual = rng.normal(size=(4, 6)), rng.normal(size=4)
    kinds = rng.choice(["detected", "missing", "upper", "lower"], 4)

    def log_p(order):
        cov, own = (factor @ factor.T)[np.ix_(order, order)], kinds[order]
        rows = [list(row[: i + 1]) for i, row in enumerate(cov)]
        sides = 1.0 * (own == "upper") - (own == "lower")
        given = Gaussian(list(residual[order]), rows).given_detections(
            own == "detected", True
        )
        return given.given_limits(sides, [0.3, 0.6, 0.2, 0.5]).log_p

    assert log_p(order) == pytest.approx(log_p(list(range(4))), abs=1e-9)


def _value_and_gradient(position, density):
    value, gradient = jax.value_and_grad(density)(position)
    return value - replace(density, objects=None)(position), value, gradient


@pytest.mark.lengthy
def test_the_samplers_sum_and_its_gradient():
    """In batches, with a traced curve, limits, a cut and missing values at once."""
    how = {"missing": 0.2, "limits": 0.2, "cut": True, "curved": True}
    models, data, _ = several(np.random.default_rng(4), 3, 50, **how)
    # With a prior of the user's, the chance of passing has a power of exactly 1.
    call = call_of(models, "student", {"sigma_prior": dist.HalfNormal(1.0)}, **data)
    with float64():
        each = zip(call.outputs, call.regression.measured, strict=True)
        setups = tuple(
            set_up(a.regression.take(rows), a.parameters, True) for a, rows in each
        )
        setup = trace_curves(set_up_outputs(call.regression, setups))[0]
        density = MultivariateDensity.of(setup).with_sites()
        start = density.starting_points(setup)[0].centre
        compiled = Compiled(_value_and_gradient, start, density).bound(density)
        step = np.random.default_rng(5).normal(0, 1, density.size)
        values = density.values_at(setup, (start + step / 2)[None])
        each = pointwise(setup.regression, [{k: own[0] for k, own in values.items()}])[0]
        objects = setup.observed[1]
    found = compiled(start + step / 2)[0] + objects.log_constant.sum()
    assert found == pytest.approx(each.sum(), abs=0.01)
    (_, low, _), (_, high, _) = (compiled(start + sign * step / 1e3) for sign in (-1, 1))
    assert compiled(start)[2] @ step == pytest.approx((high - low) * 500, rel=2e-3)
