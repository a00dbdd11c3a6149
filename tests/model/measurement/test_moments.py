import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from astropy_tcup._model.measurement.components import Components
from astropy_tcup._model.measurement.moments import matched, merged


def mixture(weights, means, widths):
    """One object, whose output is 1 + x / 2 with unit noise."""
    values = np.array([means, 1 + np.divide(means, 2)], float)
    cov = np.multiply.outer([[1, 0.5], [0.5, 0.25]], np.square(widths))
    cov[1, 1] += 1
    return Components(np.log(weights)[:, None], values[..., None], cov[..., None])


def moment(components, order):
    normals = zip(
        components.values[0, :, 0], components.cov[0, 0, :, 0] ** 0.5, strict=True
    )
    own = [stats.norm(*normal).moment(order) for normal in normals]
    return np.exp(components.log_weight[:, 0]) @ own


@pytest.mark.parametrize("count", [2, 5, 12])
def test_a_normal_gives_gauss_hermite_quadrature(count):
    found = matched(mixture([1.0], [3.0], [2.0]), 0, count, 0.6)
    nodes, weights = special.roots_hermitenorm(count)
    np.testing.assert_allclose(found.values[0, :, 0], 3 + 2 * 0.8 * nodes, atol=1e-6)
    np.testing.assert_allclose(
        np.exp(found.log_weight[:, 0]), weights / weights.sum(), rtol=1e-5
    )


@given(st.integers(0, 1000), st.integers(2, 4))
def test_n_gaussians_keep_twice_as_many_moments(seed, count):
    rng = np.random.default_rng(seed)
    own = mixture(*rng.uniform([[0.1], [-1], [0.8]], [[1], [1], [1.5]], (3, 5)))
    found = matched(own, 0, count, 0.3)
    for order in range(2 * count):
        assert moment(found, order) == pytest.approx(moment(own, order), abs=1e-8)
    for before, after in zip(merged(own), merged(found), strict=True):
        np.testing.assert_allclose(after, before, atol=1e-9)


def test_two_sharp_peaks_keep_their_mean_and_variance():
    own = mixture([0.3, 0.7], [-1.0, 1.0], [0.01, 0.01])
    found = matched(own, 0, 8, 0.6)
    assert [moment(found, k) for k in range(3)] == pytest.approx([1, 0.4, 1.0001])


def test_an_exact_input_stays_exact():
    own = mixture([0.3, 0.7], [0.1, 0.1], [0.0, 0.0])
    for found in (merged(own), matched(own, 0, 3, 0.5)):
        assert (found.values[0] == 0.1).all()
        assert not found.cov[0].any()
