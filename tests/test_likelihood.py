"""The public Likelihood, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer import MCMC, NUTS, log_likelihood
from scipy import integrate, special, stats

from astropy_tcup import Likelihood, NcupFitter
from benchmarks.real_data import DATA
from benchmarks.surveys import limits_on_both

from .helpers import line, needs_data, quad_log_likelihood

X, Y, XERR, YERR = line(12)
PARENT = {"x_prior": dist.Normal(5.0, 2.0)}
SHRINK = 4 / (4 + XERR**2)
MEAN, VARIANCE = 5 + SHRINK * (X - 5), SHRINK * XERR**2  # of each true x
SLOPES, WIDTHS, NUS = (
    np.linspace(1.8, 2.2, 12),
    np.geomspace(0.05, 2, 12),
    np.geomspace(1, 50, 12),
)


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.mark.lengthy
def test_every_ingredient_may_differ_between_objects():
    limits = np.arange(12) % 3 == 0
    likelihood = Likelihood(
        X * u.s, Y * u.m, XERR, 100 * YERR * u.cm, upper_limit=limits, **PARENT
    )
    residuals, errors = Y - 1 - SLOPES * MEAN, np.sqrt(YERR**2 + SLOPES**2 * VARIANCE)
    normal = stats.norm(0, np.hypot(errors, WIDTHS))
    expected = np.where(limits, normal.logcdf(residuals), normal.logpdf(residuals))
    np.testing.assert_allclose(
        likelihood(lambda x: 1 + SLOPES * x, WIDTHS), expected, atol=1e-9
    )
    expected = list(map(quad_log_likelihood, residuals, errors, WIDTHS, NUS, limits))
    np.testing.assert_allclose(
        likelihood(lambda x: 1 + SLOPES * x, WIDTHS, NUS), expected, atol=1e-3
    )


@pytest.mark.lengthy
def test_a_plane_with_correlated_errors_and_a_cut():
    other, cov = (
        np.cos(X),
        np.array([[0.04, 0.01, 0.02], [0.01, 0.09, 0.0], [0.02, 0.0, 0.16]]),
    )
    parent, gradient = (
        dist.MultivariateNormal(np.zeros(2), 1e8 * np.eye(2)),
        np.array([-2, 0.5, 1]),
    )
    covs = np.tile(cov, (12, 1, 1))
    likelihood = Likelihood(
        (X, other), Y, cov=covs, x_prior=parent, selected_above=Y.min() - 0.1
    )
    normal = stats.norm(1 + 2 * X - other / 2, np.sqrt(0.3**2 + gradient @ cov @ gradient))
    found = likelihood(lambda a, b: 1 + 2 * a - b / 2, 0.3)
    np.testing.assert_allclose(
        found, normal.logpdf(Y) - normal.logsf(Y.min() - 0.1), atol=1e-6
    )


@pytest.mark.parametrize(
    "relation",
    [
        lambda x: 0.4 * x * x,
        lambda x: 11 + 3 * jnp.sin(2 * x),
        lambda x: 8 + 3 * jnp.abs(x - 5),
        lambda x: jnp.where(x > 5, 3 * x - 4, 11.0),
        lambda x: 50 / (x + 3),
    ],
)
def test_a_curve_matches_quadrature(relation):
    y = np.random.default_rng(0).normal(relation(X), 0.5)
    true = np.linspace(-4, 14, 20_001)[:, None] + 1e-6
    prior = stats.norm.pdf(true, 5, 2) * stats.norm.pdf(X, true, 0.4)
    joint = prior * stats.norm.pdf(y, relation(true), np.hypot(0.3, 0.2))
    expected = np.log(
        integrate.trapezoid(joint, axis=0) / integrate.trapezoid(prior, axis=0)
    )
    np.testing.assert_allclose(
        Likelihood(X, y, 0.4, 0.2, **PARENT)(relation, 0.3), expected, atol=0.02
    )


@pytest.mark.lengthy
def test_the_gradient_survives_true_inputs_outside_the_domain():
    x = np.linspace(0.1, 3, 12)
    likelihood = Likelihood(x, 2 * x**1.5, 0.2, 0.1)

    @jax.jit
    def total(point):
        return likelihood(lambda x: point[0] * x ** point[1], point[2], point[3]).sum()

    point = np.array([2.1, 1.4, 0.3, 5])
    expected = [(total(point + h) - total(point - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(total)(point), expected, rtol=1e-4, atol=1e-5)


@settings(max_examples=8)
@given(st.permutations(range(12)), st.integers(0, 11))
def test_rows_keep_their_order_and_a_masked_one_scores_zero(order, row):
    expected = Likelihood(X, Y, XERR, YERR, **PARENT)(lambda x: SLOPES * x, WIDTHS)
    mask = np.arange(12) == row
    likelihood = Likelihood(
        X[order], np.ma.masked_array(Y[order], mask), XERR, YERR, **PARENT
    )
    found = likelihood(lambda x: SLOPES[order] * x, np.where(mask, np.nan, WIDTHS[order]))
    np.testing.assert_allclose(found, np.asarray(expected)[order] * ~mask, rtol=1e-9)


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (
            lambda: Likelihood(X, Y, XERR, x_prior="joint"),
            ValueError,
            "x_prior cannot be 'joint'",
        ),
        (lambda: Likelihood((X, X), Y, XERR), ValueError, "xerr must be a tuple"),
        (lambda: Likelihood(X, Y[1:]), ValueError, "lengths must match"),
        (lambda: Likelihood(X, Y, slices=0), ValueError, "slices must be an integer"),
        (lambda: Likelihood(X, Y)(2.0, 1), TypeError, "relation must be a function"),
        (
            lambda: Likelihood(X, Y)(lambda x: x[..., :3], 1),
            ValueError,
            "relation gave the shape",
        ),
        (
            lambda: Likelihood(X, Y)(jnp.sin, np.ones(3)),
            ValueError,
            "sigma_68 .* each of the 12",
        ),
        (lambda: Likelihood(X, Y)(np.sin, 1), TypeError, "relation .* Use jax.numpy"),
        (lambda: Likelihood(X, Y)(jnp.sin, -1), ValueError, "sigma_68 must be at least 0"),
        (
            lambda: Likelihood(X, Y)(jnp.sin, 1 * u.m),
            TypeError,
            "sigma_68 must be a bare number",
        ),
        (lambda: Likelihood(X, Y)(jnp.sin, 1, nu=0), ValueError, "nu must be at least 0.1"),
        (
            lambda: Likelihood((X, Y), Y, (1, 1))(jnp.multiply, 1),
            ValueError,
            "x0err and x1err .* not linear",
        ),
    ],
)
def test_bad_input(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


def test_a_sampler_is_told_that_a_negative_width_is_impossible():
    assert np.isneginf(Likelihood(X, Y)(jnp.sin, jnp.array(-1.0))).all()


def test_single_precision_is_refused():
    likelihood = Likelihood(X, Y)
    for attempt in (lambda: Likelihood(X, Y), lambda: likelihood(jnp.sin, 1)):
        with (
            jax.enable_x64(False),
            pytest.raises(RuntimeError, match=r"numpyro\.enable_x64\(\)"),
        ):
            attempt()


@pytest.mark.lengthy
def test_the_manuals_equations_give_the_likelihood():
    """The three steps of docs/method.rst, for a plane with correlated errors."""
    rng, beta, nu, sigma_68 = np.random.default_rng(0), np.array([1.5, -0.7]), 3, 0.4
    roots, measured = rng.normal(0, 0.3, (6, 3, 3)), rng.normal(size=(6, 3))
    covs, shares = roots @ roots.swapaxes(1, 2), np.array([0.3, 0.7])
    means, widths = rng.normal(size=(2, 2)), np.array([np.eye(2), [[2, 0.5], [0.5, 1]]])
    expected = []
    for (*x, y), cov in zip(measured, covs, strict=True):
        c, weights, terms = cov[:2, 2] - cov[:2, :2] @ beta, [], []
        for share, mean, width in zip(shares, means, widths, strict=True):
            total = width + cov[:2, :2]
            weights.append(share * stats.multivariate_normal.pdf(x, mean, total))
            r = y - 0.5 - beta @ x - c @ np.linalg.solve(total, x - mean)
            v = cov[2, 2] - 2 * beta @ cov[:2, 2] + beta @ cov[:2, :2] @ beta
            v -= c @ np.linalg.solve(total, c)
            terms.append(np.exp(quad_log_likelihood(r, np.sqrt(v), sigma_68, nu)))
        expected.append(np.log(np.average(terms, weights=weights)))
    population = dist.MixtureSameFamily(
        dist.Categorical(shares), dist.MultivariateNormal(means, widths)
    )
    likelihood = Likelihood(
        tuple(measured.T[:2]), measured[:, 2], cov=covs, x_prior=population
    )
    found = likelihood(lambda a, b: 0.5 + beta[0] * a + beta[1] * b, sigma_68, nu)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@needs_data
@pytest.mark.lengthy
def test_the_evolution_of_hiltons_clusters():
    """The manual's model. The reference also let the population evolve, which we do not."""
    table = Table.read(DATA / "hilton2012.ecsv")
    z, evolution = np.array(table["z"]), np.log10(1 + np.array(table["z"]))
    values = [np.array(table[name]) for name in ("kt", "lx")]
    errors = [
        np.array(table[f"{name}_plus"] + table[f"{name}_minus"]) / (2 * own * np.log(10))
        for name, own in zip(("kt", "lx"), values, strict=True)
    ]
    hubble = np.sqrt(0.3 * (1 + z) ** 3 + 0.7)
    likelihood = Likelihood(np.log10(values[0] / 5), np.log10(values[1] / hubble), *errors)

    def model():
        a, b, c, d, g = (numpyro.sample(name, dist.Normal(0, 10)) for name in "abcdg")
        sigma = numpyro.sample("sigma", dist.HalfNormal(1)) * (1 + z) ** g
        log_p = likelihood(lambda x: a + c * evolution + (b + d * evolution) * x, sigma)
        numpyro.factor("data", log_p.sum())

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    for name, (mean, error) in {
        "b": (2.99, 0.18),
        "d": (-4.5, 1.2),
        "g": (-0.96, 0.52),
    }.items():
        draws = mcmc.get_samples()[name]
        assert draws.mean() == pytest.approx(mean, abs=error)
        assert draws.std() == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize(
    "jump",
    [
        lambda x, at: x > at,
        lambda x, at: (x + 5 - at).astype(int) // 5,
        lambda x, at: jnp.where(x > at, 1e-9 * x, -1.0) + 1,
    ],
)
@pytest.mark.lengthy
def test_a_relation_with_a_jump_is_not_taken_as_linear(jump):
    x = np.linspace(4, 6, 12)
    y, shrink = 2 * x + (x > 5), 4 / (4 + 0.3**2)
    grid = np.linspace(-6, 6, 4001)[:, None]
    true = 5 + shrink * (x - 5) + 0.3 * np.sqrt(shrink) * grid
    density = stats.norm.pdf(y, 2 * true + (true > 5), 0.2) * stats.norm.pdf(grid)
    likelihood = Likelihood(x, y, 0.3, slices=512, **PARENT)
    found = jax.jit(lambda b, g, at: likelihood(lambda x: b * x + g * jump(x, at), 0.2))
    expected = np.log(integrate.trapezoid(density, grid, axis=0))
    np.testing.assert_allclose(found(2.0, 1.0, 5.0), expected, atol=0.03)


def test_a_relation_that_mixes_the_objects_is_refused():
    with pytest.raises(ValueError, match="depends on the inputs of others"):
        Likelihood(X, Y, XERR, **PARENT)(lambda x: 11 + 2 * (x - x.mean()), 0.3)


@pytest.mark.lengthy
def test_a_covariate_may_be_nan_in_a_masked_row():
    hidden, kept = np.arange(12) == 3, np.arange(12) != 3
    z = np.where(hidden, np.nan, np.linspace(1, 2, 12))
    masked = Likelihood(X, np.ma.MaskedArray(Y, hidden), XERR, **PARENT)
    clean = Likelihood(X[kept], Y[kept], XERR[kept], **PARENT)

    def slope(likelihood, z):
        return jax.grad(lambda c: likelihood(lambda x: x * z**c, 0.3).sum())(1.0)

    assert slope(masked, z) == pytest.approx(slope(clean, z[kept]))
    with pytest.raises(ValueError, match="sigma_68 uses an array that is NaN"):
        jax.grad(lambda c: masked(lambda x: x, z**c).sum())(1.0)


@pytest.mark.lengthy
def test_limits_on_x_are_averaged_over_their_depth_as_in_a_fit():
    model, data, _ = limits_on_both(np.random.default_rng(0), "exponential", "lower")
    fitter = NcupFitter(x_prior="xd", adapt=False)
    whole, depths = fitter.numpyro_model(model, **data), np.linspace(-2.1, 2.1, 141)
    likelihood = Likelihood(**data)
    for slope in (0.8, 1.0, 1.3):
        values = {"slope": slope, "intercept": 1.0, "sigma_68": 0.5}
        values = {name: np.full(141, value) for name, value in values.items()}
        terms = log_likelihood(whole, values | {"limits.log_depth": depths[:, None]})
        total = terms["measurements"].sum(axis=1) + stats.norm.logpdf(depths, 0, 0.7)
        expected = special.logsumexp(total, b=depths[1] - depths[0])
        found = likelihood(lambda x: 1 + slope * x, 0.5).sum()  # noqa: B023
        assert found == pytest.approx(expected, abs=0.05)
