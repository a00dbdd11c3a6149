"""The likelihood of a sample that was cut, against direct quadrature."""

from itertools import product

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling.models import Exponential1D, Linear1D
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import NcupFitter
from astropy_tcup._model.population.deconvolution import fit_population

from .surveys import (
    FITTERS,
    assert_compiled_agrees,
    call_of,
    log_likelihoods,
    measurement,
    over_scatter,
    scatter_of,
)

ABOVE, BELOW, WIDTH = np.transpose(
    list(product((-np.inf, 0.8), (np.inf, 2.2), (0, 0.15))) * 2
)
X = np.linspace(-0.8, 1.5, len(ABOVE))
Y = np.clip(np.random.default_rng(0).normal(1 + X, 0.3), 0.9, 2.1)
CUTS = {"selected_above": ABOVE, "selected_below": BELOW, "selection_width": WIDTH}
VALUES = {"slope": 1, "intercept": 1, "sigma_68": 0.4}
LN10 = np.log(10)


def kept(values, above, below, width):
    ends = (np.array([[above], [below]]) - values) / max(width, 1e-100)
    return np.diff(stats.norm.cdf(ends), axis=0)[0]


def expected(scatter, means_at, weights_at=lambda x: None):
    """The output's error is 0.2."""
    levels = []
    for x, y, *cut in zip(X, Y, ABOVE, BELOW, WIDTH, strict=True):
        blurred = *cut[:2], np.hypot(cut[2], 0.2)
        own, passing = (
            np.average(over_scatter(scatter, means_at(x), f, y, 0.1), weights=weights_at(x))
            for f in (
                lambda true, y=y: measurement(true, y, 0.2),
                lambda true, blurred=blurred: kept(true, *blurred),
            )
        )
        levels.append(own * kept(y, *cut)[0] / passing)
    return np.log(levels)


@pytest.mark.parametrize("fitter", FITTERS)
def test_exact_inputs(fitter):
    found = log_likelihoods(call_of(fitter(), Linear1D(), X, Y, 0, 0.2, **CUTS), **VALUES)
    right = expected(scatter_of(fitter, 0.4), lambda x: 1 + x)
    np.testing.assert_allclose(found, right, atol=2e-3)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize("curved", [False, True])
def test_noisy_inputs_from_a_known_parent(fitter, curved):
    model = Exponential1D(1, 2) if curved else Linear1D(1, 1)
    call = call_of(fitter(x_prior=dist.Normal(0, 1)), model, X, Y, 0.2, 0.2, **CUTS)
    values = dict(zip(model.param_names, model.parameters, strict=True))
    found, near = log_likelihoods(call, **values, sigma_68=0.4), np.linspace(-1, 1, 31)
    right = expected(
        scatter_of(fitter, 0.4),
        lambda x: model(x + near),
        lambda x: stats.norm.pdf(near, 0, 0.2) * stats.norm.pdf(x + near),
    )
    np.testing.assert_allclose(found, right, atol=0.02 if curved else 2e-3)


@given(st.floats(-30, 1), st.floats(0.05, 3))
def test_it_is_a_truncated_normal_however_deep_the_cut(intercept, sigma_68):
    call = call_of(NcupFitter(), Linear1D(), X, Y, selected_above=0.8)
    found = log_likelihoods(call, slope=1, intercept=intercept, sigma_68=sigma_68)
    low = (0.8 - intercept - X) / sigma_68
    right = stats.truncnorm.logpdf(Y, low, np.inf, intercept + X, sigma_68)
    np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("fitter", FITTERS)
def test_a_limit_lies_between_its_value_and_the_cut(fitter):
    upper = np.arange(len(X)) % 2 == 0
    data = {"selected_above": 0.5, "upper_limit": upper, "lower_limit": ~upper}
    data["upper_limit"][0] = False
    found = log_likelihoods(call_of(fitter(), Linear1D(), X, Y, **data), **VALUES)
    below, cut = (scatter_of(fitter, 0.4).cdf(end - 1 - X) for end in (Y, 0.5))
    right = np.where(upper, below - cut, 1 - below) / (1 - cut)
    np.testing.assert_allclose(found[1:], np.log(right[1:]), atol=2e-3)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize("width", [0 * u.Jy, 1 * u.Jy, 0.1 * u.dex])
def test_a_cut_on_a_noisy_flux(fitter, width):
    data = X, Y * u.dex(u.Jy), 0, 2 * u.Jy
    cuts = {"selected_above": 6 * u.Jy, "selection_width": width}
    found = log_likelihoods(call_of(fitter(), Linear1D(), *data, **cuts), **VALUES)
    scatter, noise = scatter_of(fitter, 0.4), np.linspace(-7, 7, 1401)

    def chance(flux):
        if width.unit == u.dex:
            return stats.norm.cdf(np.log10(np.maximum(flux, 1e-9) / 6) / width.value)
        return stats.norm.cdf((flux - 6) / max(width.value, 1e-3))

    def passing(true):
        flux = 10 ** np.minimum(true, 50)[:, None] + 2 * noise
        return np.average(chance(flux), axis=1, weights=stats.norm.pdf(noise))

    own = [
        over_scatter(
            scatter, 1 + x, lambda t, y=y: measurement(t, y, 2, 0, LN10), y, 0.002
        )[0]
        for x, y in zip(X, Y, strict=True)
    ]
    right = own * chance(10**Y) / over_scatter(scatter, 1 + X, passing, 0.8, 0.05)
    np.testing.assert_allclose(found, np.log(right), atol=0.03)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.lengthy
def test_the_compiled_sum_agrees(fitter):
    upper = (WIDTH == 0) & (np.arange(len(X)) > 7)
    call = call_of(fitter(), Linear1D(), X, Y, 0.2, 0.2, upper_limit=upper, **CUTS)
    assert_compiled_agrees(call)


def test_a_cut_on_an_input_gives_the_parents_population():
    x = np.random.default_rng(1).normal(3, 2, 4000)
    x = x[x > 2.5]
    call = call_of(NcupFitter(), Linear1D(), x, x, 0.5, selected_above={"x": 2.5})
    mixture = fit_population(call.observations.data, call.regression.scaling, 1)
    np.testing.assert_allclose(mixture.means.item(), 3, atol=0.4)
    np.testing.assert_allclose(mixture.covs.item() + 0.25, 4, rtol=0.2)
