import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from astropy_tcup._model.measurement.components import Components
from astropy_tcup._model.measurement.slices import slice_evenly
from astropy_tcup._model.measurement.split_normal import split_normal_mixture
from astropy_tcup._model.population.gaussians import Mixture, condition
from astropy_tcup._model.population.tabulated import Tabulated, slice_by_population


def one_object(values, cov):
    return Components(
        np.zeros((1, 1)), np.array(values)[:, None, None], cov[..., None, None]
    )


def moments(parts):
    weight, values = special.softmax(parts.log_weight[:, 0]), parts.values[..., 0]
    spread = values - (mean := values @ weight)[:, None]
    return mean, (parts.cov[..., 0] + spread[:, None] * spread) @ weight


@given(st.integers(0, 1000), st.integers(1, 4))
def test_conditioning_is_the_textbook_gaussian_update(seed, size):
    rng = np.random.default_rng(seed)
    noise, prior = (np.cov(rng.normal(size=(n, 9))).reshape(n, n) for n in (size + 1, size))
    measured, mean = rng.normal(size=size + 1), rng.normal(size=size)
    population = Mixture(np.ones(1), mean[:, None], prior[..., None])
    parts = condition(one_object(measured, noise), population)

    # The output has a flat prior, which is zero precision.
    precision = np.pad(np.linalg.inv(prior), (0, 1))
    cov = np.linalg.inv(precision + np.linalg.inv(noise))
    centre = cov @ (precision @ [*mean, 0] + np.linalg.solve(noise, measured))
    np.testing.assert_allclose(parts.values[:, 0, 0], centre, atol=1e-9)
    np.testing.assert_allclose(parts.cov[..., 0, 0], cov, atol=1e-9)
    evidence = stats.multivariate_normal(mean, prior + noise[:-1, :-1]).logpdf(
        measured[:-1]
    )
    assert parts.log_weight.item() == pytest.approx(evidence)


def test_exact_inputs_stay_exact():
    population = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    parts = condition(one_object([3.0, 1.0], np.diag([0.0, 4.0])), population)
    assert parts.values.ravel().tolist() == [3, 1]
    assert parts.cov.ravel().tolist() == [0, 0, 0, 4]


@pytest.mark.parametrize("count", [8, 64])
def test_slices_keep_mean_and_covariance(count):
    cov = np.array([[4.0, -1.2], [-1.2, 1.0]])
    mean, found = moments(slice_evenly(one_object([3.0, 1.0], cov), 0, count))
    np.testing.assert_allclose(mean, [3, 1], atol=1e-12)
    np.testing.assert_allclose(found, cov, atol=1e-3)


@pytest.mark.parametrize("measured", [-1.0, 1.1, 2.0, 6.0])
def test_slices_follow_a_truncated_power_law(measured):
    grid = np.geomspace(1, 100, 4000)
    population = Tabulated(grid, -2.5 * np.log(grid))
    parts = slice_by_population(
        one_object([measured, 0.0], np.diag([0.25, 1])), population, 16
    )
    total, first, second = (
        integrate.quad(
            lambda x, n=n: x ** (n - 2.5) * stats.norm.pdf(x, measured, 0.5),
            1,
            12,
            epsabs=0,
        )[0]
        for n in range(3)
    )
    mean, cov = moments(parts)
    variance = second / total - (first / total) ** 2
    assert mean[0] == pytest.approx(first / total, abs=0.02 * np.sqrt(variance))
    assert cov[0, 0] == pytest.approx(variance, rel=0.02)


@given(st.floats(0.1, 10))
@example(20.0)
def test_mixture_follows_the_split_normal_to_three_sigma(plus):
    minus, tolerance = 1.0, 0.03 if plus <= 10 else 0.25
    log_weight, mean, width = split_normal_mixture(np.array([minus]), np.array([plus]))
    sigmas = np.linspace(-3, 3, 61)
    offset = sigmas * np.where(sigmas > 0, plus, minus)
    found = np.log((np.exp(log_weight) * stats.norm.pdf(offset, mean, width)).sum(axis=0))
    expected = stats.norm.logpdf(sigmas) + np.log(2 / (minus + plus))
    np.testing.assert_allclose(found, expected, atol=tolerance)
