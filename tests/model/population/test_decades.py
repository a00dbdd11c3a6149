"""On inputs that span decades, a lone object must keep its own error."""

import numpy as np
import pytest
from astropy.modeling.models import Linear1D
from hypothesis import given
from hypothesis import strategies as st

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._model.population.deconvolution import deconvolve

ISOCHRON = np.array([0.05, 0.3, 0.8, 1.5, 4, 12, 45, 210])


def measure(rng, true, error, yerr):
    x, y = rng.normal(true, error * true), rng.normal(0.7045 + 0.0143 * true, yerr)
    return x, y, error * true, yerr


def york(x, y, xerr, yerr):
    """The slope and its error for uncorrelated errors (York et al. 2004)."""
    slope = np.polyfit(x, y, 1)[0]
    for _ in range(50):
        weight = 1 / (yerr**2 + (slope * xerr) ** 2)
        dx, dy = (a - np.average(a, weights=weight) for a in (x, y))
        beta = weight * (dx * yerr**2 + slope * dy * xerr**2)
        slope = (weight * beta) @ dy / ((weight * beta) @ dx)
    return slope, (weight @ (beta - np.average(beta, weights=weight)) ** 2) ** -0.5


def assert_as_york(fitted, data):
    """York's method has no intrinsic scatter, so its error is somewhat smaller."""
    slope, error = york(*data)
    assert fitted.slope.value == pytest.approx(slope, abs=0.7 * error)
    assert 0.9 < fitted.slope.std / error < 1.5


def test_the_default_agrees_with_york():
    rng = np.random.default_rng(14)
    data = measure(rng, 10 ** rng.uniform(-1, 2.5, 30), 0.01, 5e-5)
    assert_as_york(TcupFitter()(Linear1D(), *data), data)


@pytest.mark.parametrize("x_prior", ["xd", "joint"])
@pytest.mark.lengthy
def test_an_isochron_agrees_with_york(x_prior):
    data = measure(np.random.default_rng(0), ISOCHRON, 0.005, 2e-5)
    fitted = TcupFitter(x_prior=x_prior, priors="paper")(Linear1D(), *data)
    assert_as_york(fitted, data)
    assert fitted.posterior.fit_info["thinning"] <= 2


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::astropy_tcup.TcupWarning")
def test_the_slope_is_covered_for_log_normal_inputs():
    misses = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        true = rng.lognormal(0, 1.3, 25)
        x, y = rng.normal(true, 0.08 * true), rng.normal(2 + 3 * true, 0.14)
        slope = NcupFitter(draws=250)(Linear1D(), x, y, 0.08 * true, 0.1).slope
        misses.append(abs(slope.value - 3) / slope.std)
    assert np.sum(np.less(misses, 1.96)) >= 35  # 98.6 % of the time, for 95 % coverage
    assert max(misses) < 4


@given(st.integers(0, 1000), st.floats(0.005, 0.1))
def test_the_population_leaves_a_lone_object_most_of_its_error(seed, share):
    rng = np.random.default_rng(seed)
    true = np.append(rng.uniform(0, 1, 20), 100.0)
    error = np.append(np.full(20, 0.01), 100 * share)
    mixture = deconvolve(rng.normal(true, error)[None], error[None, None] ** 2)
    variance = mixture.covs[0, 0, mixture.means.argmax()]
    assert variance / (variance + error[-1] ** 2) > 0.85
