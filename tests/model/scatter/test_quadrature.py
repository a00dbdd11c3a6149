"""The integral over the scatter, and the mixture that is drawn from, against scipy."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._model.scatter.normal import Normal
from astropy_tcup._model.scatter.quadrature import log_s68
from astropy_tcup._model.scatter.student import StudentScatter, StudentT
from astropy_tcup._model.special import mills_ratio
from benchmarks.recipes import s68

from ...helpers import quad_log_likelihood

NUS = [0.5, 1, 2.5, 6, 30, 1000]


@partial(jax.jit, static_argnums=1)
@jax.value_and_grad
def _in_jax(point, censored):
    return StudentT.of(point[3]).log_likelihood(*point[:3], censored)


def in_jax(*point, censored=False):
    with float64():
        value, gradient = _in_jax(np.array(point, float), censored)
        return float(value), np.asarray(gradient)


def in_numpy(residual, variance, sigma_68, nu, censored=False):
    shape = Normal() if nu is None else StudentT.of(np.float64(nu))
    standard = np.array([[residual / sigma_68], [variance / sigma_68**2]])
    log_weight, scatter = shape.mixture(*standard, censored)
    normal = stats.norm(0, np.sqrt(variance + scatter * sigma_68**2))
    return special.logsumexp(
        log_weight + (normal.logcdf if censored else normal.logpdf)(residual)
    )


def cases(nu):
    for error, scales in itertools.product(
        [0, 0.01, 1, 3, 10, 100, 1e4], [0, 1, 3, 5, 8, 30, 70, 110, 1e3, 1e6]
    ):
        sigma = 1 / s68(nu)
        yield scales * sigma * np.hypot(1, error), error * sigma


@pytest.mark.parametrize("nu", NUS)
def test_density_matches_quadrature(nu):
    for residual, error in cases(nu):
        expected = pytest.approx(quad_log_likelihood(residual, error, 1, nu), abs=1e-3)
        value, gradient = in_jax(residual, error**2, 1, nu)
        assert value == expected, (residual, error)
        assert in_numpy(residual, error**2, 1, nu) == expected, (residual, error)
        assert np.isfinite(gradient).all()


@pytest.mark.parametrize("nu", NUS)
def test_limits_match_quadrature_deep_in_the_tails(nu):
    for residual, error in cases(nu):
        # Without noise, the reference is scipy's t.logcdf, which underflows at large nu.
        error = error or (1e-6 if nu > 30 else 0)
        tail = quad_log_likelihood(-residual, error, 1, nu, censored=True)
        for sign, expected in ((-1, tail), (1, np.log1p(-np.exp(tail)))):
            point = (sign * residual, error**2, 1, nu)
            value, gradient = in_jax(*point, censored=True)
            assert value == pytest.approx(expected, abs=1e-3), point
            assert in_numpy(*point, censored=True) == pytest.approx(expected, abs=1e-3)
            assert np.isfinite(gradient).all()


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize(
    "point",
    [
        (0.3, 0.5, 1, 4),
        (-6, 1, 0.05, 2),
        (-40, 0.1, 0.5, 0.6),
        (2, 1e-4, 1, 200),
        (-1e5, 4, 1, 9),
    ],
)
def test_gradient_matches_differences_of_quadrature(point, censored):
    point = np.array(point, float)

    def reference(residual, variance, sigma_68, nu):
        return quad_log_likelihood(residual, np.sqrt(variance), sigma_68, nu, censored)

    # In log coordinates, so that one tolerance suits every argument.
    expected = [
        (reference(*point * (1 + step)) - reference(*point * (1 - step))) / 2e-3
        for step in 1e-3 * np.eye(4)
    ]
    gradient = in_jax(*point, censored=censored)[1] * point
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=2e-3)


@given(
    st.floats(-1e4, 1e4),
    st.floats(0, 100),
    st.floats(1e-3, 10),
    st.floats(0.5, 1000),
    st.floats(-12, 12),
)
def test_density_is_even_and_scales_as_a_density(residual, variance, sigma, nu, decades):
    factor = 10.0**decades
    stretched = in_jax(-residual * factor, variance * factor**2, sigma * factor, nu)[0]
    expected = in_jax(residual, variance, sigma, nu)[0] - np.log(factor)
    assert stretched == pytest.approx(expected, abs=1e-4)


@given(st.floats(-1e4, 1e4), st.floats(0, 100), st.floats(1e-3, 10), st.floats(0.5, 1000))
def test_the_two_forms_agree(residual, variance, sigma, nu):
    point = (residual, variance, sigma, nu)
    assert in_jax(*point)[0] == pytest.approx(in_numpy(*point), abs=1e-8)
    # For a limit that is met, the fused form takes the other tail from 1.
    limit = pytest.approx(
        in_numpy(*point, censored=True), abs=1e-6 if residual <= 0 else 1e-3
    )
    assert in_jax(*point, censored=True)[0] == limit


@given(st.floats(0, 1e8))
def test_the_mills_ratio_is_scipys(z):
    expected = np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
    assert mills_ratio(z) == pytest.approx(expected, rel=1e-9, abs=0)


@given(st.floats(np.log(0.1), np.log(1e6)))
def test_s68_is_the_t_quantile(log_nu):
    assert log_s68(np.exp(log_nu)) == pytest.approx(np.log(s68(np.exp(log_nu))), abs=1e-6)


def test_published_constants():
    np.testing.assert_allclose(
        np.exp(log_s68(np.array([3, 1]))), [1.1969, 1.8373], atol=1e-4
    )
    np.testing.assert_allclose(
        StudentScatter().derive("outlier_fraction", {"nu": np.array([3, 1e6])}),
        [0.058, 0.0027],
        rtol=0.01,
    )


def test_normal_scatter_is_the_closed_form():
    assert in_numpy(2, 9, 4, None) == pytest.approx(stats.norm.logpdf(2, scale=5))
    assert in_numpy(-200, 9, 4, None, True) == pytest.approx(stats.norm.logcdf(-40))


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("nu", [3.0, 35.0])
def test_a_large_samples_gradient_in_nu_is_that_of_its_value(nu, censored):
    residual = np.random.default_rng(0).normal(0, 0.4, (1, 160))

    def mean(log_nu):
        variance = jnp.full((1, 160), 0.01)
        return (
            StudentT.of(jnp.exp(log_nu))
            .log_likelihood(residual, variance, 0.4, censored)
            .mean()
        )

    with float64():
        both, at = jax.jit(jax.value_and_grad(mean)), np.log(nu)
        difference = (both(at + 1e-5)[0] - both(at - 1e-5)[0]) / 2e-5
        assert float(both(at)[1]) == pytest.approx(float(difference), abs=1e-6)
