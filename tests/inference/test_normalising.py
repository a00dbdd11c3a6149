import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup._inference.normalising import Flow, n_coefficients


@given(st.integers(0, 1000), st.integers(1, 4))
def test_a_flow_has_an_inverse_and_the_density_that_its_jacobian_gives(seed, size):
    rng = np.random.default_rng(seed)
    flow = Flow.of(rng.normal(0, 0.15, n_coefficients(size)), size)
    point = flow.from_normal(normal := rng.normal(size=(1, size)))
    back, log_density = flow.to_normal(point)
    np.testing.assert_allclose(back, normal, atol=1e-9)

    sides = [flow.to_normal(point + step * np.eye(size))[0] for step in (1e-6, -1e-6)]
    log_jacobian = np.linalg.slogdet((sides[0] - sides[1]) / 2e-6)[1]
    expected = (stats.norm.logpdf(normal) - stats.norm.logpdf(0)).sum() + log_jacobian
    np.testing.assert_allclose(log_density.sum(), expected, atol=1e-5)
