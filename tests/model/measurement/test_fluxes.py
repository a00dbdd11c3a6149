"""Logarithms of fluxes whose errors are normal, against direct quadrature."""

from functools import partial

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import log_ndtr, logsumexp

from astropy_tcup import NcupFitter
from astropy_tcup._model.measurement.flux_shapes import flux_shapes

from .surveys import (
    FITTERS,
    assert_compiled_agrees,
    call_of,
    log_likelihoods,
    measurement,
    over_scatter,
    scatter_of,
)

LN10 = np.log(10)
RATIOS = np.array([0.5, 1.5, 3, 3, 5, 10, 30, 100, 3, 3, 1, 20])
SIDES = np.array([0] * 8 + [1, -1, 1, 1])
X = np.linspace(0, 1, 12)
Y = 1 + X + 0.1 * np.array([1, -2, 1, -1, 2, 0, -1, 1, 0.5, -1, 1, -1])
ERRORS = 10**Y / RATIOS
LIMITS = {"upper_limit": SIDES > 0, "lower_limit": SIDES < 0}


@pytest.mark.parametrize(
    ("detail", "sigmas", "tolerance"),
    [("input", 3, 0.11), ("heavy tails", 3, 0.06), ("normal", 5, 0.04)],
)
@given(log_ratio=st.floats(-4, 4))
def test_the_shape_is_right_at_any_signal_to_noise(detail, sigmas, tolerance, log_ratio):
    ratio = 10**log_ratio
    true = np.geomspace(max(ratio - sigmas, 1e-6), ratio + sigmas, 200)
    log_height, centre, width = flux_shapes(np.array([ratio]), detail)
    distance = (np.log(true / ratio) - centre) / width
    terms = log_height + np.vstack([-(distance[:-1] ** 2) / 2, log_ndtr(-distance[-1])])
    expected = -((true - ratio) ** 2) / 2
    np.testing.assert_allclose(logsumexp(terms, axis=0), expected, rtol=0, atol=tolerance)


def expected(scatter, means, y, errors, sides, log_scale):
    levels = []
    for mean, *own in zip(means, y, errors, sides, strict=True):
        given_true = partial(_given, own, log_scale)
        levels.append(over_scatter(scatter, mean, given_true, own[0], 0.002)[0])
    return np.log(levels)


def _given(own, log_scale, true):
    return measurement(true, *own, log_scale)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize("sigma_68", [0.1, 0.4])
def test_an_output_in_dex(fitter, sigma_68):
    call = call_of(fitter(), Linear1D(), X, Y * u.dex(u.Jy), 0, ERRORS * u.Jy, **LIMITS)
    found = log_likelihoods(call, slope=1, intercept=1, sigma_68=sigma_68)
    right = expected(scatter_of(fitter, sigma_68), 1 + X, Y, ERRORS, SIDES, LN10)
    np.testing.assert_allclose(found, right, atol=0.02)


@pytest.mark.parametrize("fitter", FITTERS)
def test_an_output_in_magnitudes(fitter):
    y = (10**Y * u.uJy).to(u.ABmag)
    call = call_of(fitter(), Linear1D(), X, y, 0, ERRORS * u.uJy, **LIMITS)
    found = log_likelihoods(call, slope=-2.5, intercept=21.4, sigma_68=0.3)
    errors, means = ERRORS * u.uJy.to(u.AB), 21.4 - 2.5 * X
    right = expected(scatter_of(fitter, 0.3), means, y.value, errors, SIDES, -0.4 * LN10)
    np.testing.assert_allclose(found, right, atol=0.02)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize("drop", [1, 3, 30])
def test_far_above_the_relation_noise_alone_explains_a_weak_flux(fitter, drop):
    call = call_of(fitter(), Linear1D(), X, Y * u.dex(u.Jy), 0, ERRORS * u.Jy, **LIMITS)
    found = log_likelihoods(call, slope=1, intercept=1 - drop, sigma_68=0.1)
    weak = RATIOS <= 5
    own = (a[weak] for a in (1 - drop + X, Y, ERRORS, SIDES))
    right = expected(scatter_of(fitter, 0.1), *own, LN10)
    np.testing.assert_allclose(found[weak], right, atol=0.06)
    if drop == 30:
        plateau = stats.norm.logpdf(RATIOS[:4]) + np.log(LN10 * RATIOS[:4])
        np.testing.assert_allclose(found[:4], plateau, atol=1e-3)


@pytest.mark.parametrize("fitter", FITTERS)
def test_an_input(fitter):
    limits = {name: {"x": flags} for name, flags in LIMITS.items()}
    data = Y * u.dex(u.Jy), X, ERRORS * u.Jy, 0.1
    call = call_of(fitter(x_prior=dist.Normal(1.4, 0.6)), Linear1D(), *data, **limits)
    found = log_likelihoods(call, slope=1, intercept=-1, sigma_68=0.2)
    true, scatter, right = np.linspace(-2, 5, 2801), scatter_of(fitter, 0.2), []
    for x, y, error, side in zip(Y, X, ERRORS, SIDES, strict=True):
        weight = stats.norm.pdf(true, 1.4, 0.6) * measurement(true, x, error, side, LN10)
        rows = weight > 1e-9 * weight.max()
        edges = y + np.linspace(-0.6, 0.6, 121)
        noise = stats.norm.pdf(edges, y, 0.1) * 0.01
        level = scatter.pdf(edges - (true[rows, None] - 1)) @ noise
        right.append(np.log(np.average(level, weights=weight[rows])))
    np.testing.assert_allclose(found, right, atol=0.02)


@pytest.mark.parametrize("fitter", FITTERS)
def test_the_compiled_sum_agrees(fitter):
    data = X * u.dex(u.m), Y * u.dex(u.Jy), 0.2 * u.m, ERRORS * u.Jy
    assert_compiled_agrees(call_of(fitter(), Linear1D(), *data, **LIMITS))


def test_an_error_in_dex_is_still_normal_in_dex():
    call = call_of(NcupFitter(), Linear1D(), X, Y * u.dex(u.Jy), 0, 0.3 * u.dex)
    found = log_likelihoods(call, slope=1, intercept=1, sigma_68=0.4)
    np.testing.assert_allclose(found, stats.norm.logpdf(Y, 1 + X, 0.5))
