"""A bent ridge between a curve's amplitudes and its shape is sampled in few steps."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Const1D, Exponential1D, Gaussian1D, PowerLaw1D
from hypothesis import given
from hypothesis import strategies as st

from astropy_tcup import NcupFitter
from astropy_tcup._inference.ridge import _skewed
from astropy_tcup._inference.setup import set_up

from ..helpers import assert_agree, grid_quantiles
from ..model.measurement.surveys import call_of

X = np.linspace(8, 12, 20)


def power_law(**constraints):
    return PowerLaw1D(3, 1, 2.2, fixed={"x_0": True}, **constraints)


def measured(model, error):
    return np.random.default_rng(0).normal(model(X), error)


def setup_of(model, error):
    call = call_of(NcupFitter(), model, X, measured(model, error), yerr=error)
    return set_up(call.regression, call.parameters, call.wide)


def test_a_power_law_far_from_its_pivot_matches_quadrature():
    model = power_law(bounds={"amplitude": (0, 60), "alpha": (0, 5)})
    y = measured(model, 0.002)
    posterior = NcupFitter(sigma_68=0.002)(model, X, y).posterior

    log_amplitude, alpha = np.linspace(-2, np.log(60), 1200), np.linspace(0.5, 4, 500)
    curves = np.exp(log_amplitude)[:, None, None] * X ** -alpha[:, None]
    log_density = log_amplitude[:, None] - (((y - curves) / 0.002) ** 2).sum(axis=-1) / 2
    for axis, (grid, draws) in enumerate(
        [(log_amplitude, np.log(posterior["amplitude"])), (alpha, posterior["alpha"])]
    ):
        assert_agree(draws, grid_quantiles(grid, log_density, axis), 0.15)
    assert posterior.fit_info["thinning"] == 1
    assert posterior.to_arviz(thin=10)["sample_stats"]["n_steps"].values.mean() < 10


def test_only_a_ridge_that_bends_is_straightened():
    decay = Exponential1D(300, -5) + Const1D(10)
    assert setup_of(decay, 1).relation.ridge.amplitudes == (0, 2)
    assert setup_of(decay, 0.001).relation.ridge is None
    assert setup_of(Gaussian1D(3, 10, 0.5), 0.1).relation.ridge is None


def test_an_amplitude_with_a_users_prior_is_left_alone():
    model = power_law()
    assert setup_of(model, 0.002).relation.ridge is not None
    model.amplitude.prior = dist.Normal(3, 0.01)
    assert setup_of(model, 0.002).relation.ridge is None


@given(st.floats(-5, 5), st.floats(1e-9, 2), st.sampled_from([-1, 1]))
def test_the_skew_has_an_inverse_and_the_right_slope(value, size, sign):
    value, skew = np.array([value]), np.array([sign * size])
    skewed, log_slope = _skewed(value, skew)
    assert _skewed(skewed, -skew)[0] == pytest.approx(value, abs=1e-9)
    change = _skewed(value + 1e-6, skew)[0] - _skewed(value - 1e-6, skew)[0]
    assert np.exp(log_slope) == pytest.approx(change[0] / 2e-6, rel=1e-5)
