"""Data and independent answers that several tests share."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

from astropy_tcup import ConvergenceWarning, NcupFitter, TcupFitter
from astropy_tcup._fitting import _read
from astropy_tcup._inputs.data.observations import read_observations
from astropy_tcup._inputs.model.signature import read_signature
from benchmarks.real_data import DATA
from benchmarks.recipes import s68

QUANTILES = [0.16, 0.5, 0.84]
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs TCUP_REFERENCE_DATA")


def line(size=30, seed=0, xerr=0.1, yerr=0.2):
    """x, y, xerr, yerr about y = 1 + 2 x, with a scatter of 0.3."""
    rng = np.random.default_rng(seed)
    x = rng.normal(5, 2, size)
    y = 1 + 2 * x + rng.normal(0, 0.3, size)
    return (
        rng.normal(x, xerr),
        rng.normal(y, yerr),
        np.full(size, xerr),
        np.full(size, yerr),
    )


def assert_agree(draws, expected, tolerance=0.25):
    """The 16, 50 and 84 % points agree to a share of half the 68 % interval."""
    if len(expected) > 3:
        expected = np.quantile(np.asarray(expected), QUANTILES)
    found, half = np.quantile(np.asarray(draws), QUANTILES), (expected[2] - expected[0]) / 2
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * half)


def assert_same_posterior(first, second):
    for name in first.posterior:
        if np.ptp(np.asarray(first.posterior[name])):
            skewed = name in ("sigma_68", "nu", "outlier_fraction")
            assert_agree(
                first.posterior[name], second.posterior[name], 0.35 if skewed else 0.25
            )


def assert_recovers(fitted, sigmas=3.5, **truth):
    for name, value in truth.items():
        draws = fitted.posterior[name]
        assert abs(np.median(draws) - value) < sigmas * np.std(draws), name


def grid_quantiles(grid, log_density, axis):
    """The 16, 50 and 84 % points along one axis of a density on an even grid."""
    mass = np.exp(log_density - log_density.max())
    mass = np.moveaxis(mass, axis, 0).reshape(len(grid), -1).sum(axis=1)
    return np.interp(QUANTILES, (mass.cumsum() - mass / 2) / mass.sum(), grid)


def quad_log_likelihood(residual, error, sigma_68, nu, censored=False):
    """t convolved with a normal, by scipy's quadrature over the normal noise.

    This does not use the scale mixture that the package integrates.
    """
    sigma = sigma_68 / s68(nu)
    constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2)
    constant -= np.log(np.sqrt(nu * np.pi) * sigma)

    def log_t(offset):
        return constant - (nu + 1) / 2 * np.log1p((offset / sigma) ** 2 / nu)

    if error == 0:
        return stats.t.logcdf(residual / sigma, nu) if censored else log_t(residual)

    def log_term(offset):
        distance = (residual - offset) / error
        if censored:
            return log_t(offset) + special.log_ndtr(distance)
        return log_t(offset) - distance**2 / 2 - np.log(np.sqrt(2 * np.pi) * error)

    span = max(abs(residual), error, sigma) * (1e14 if censored else 100)
    near = np.geomspace(sigma / 10, span, 70)
    knots = np.unique([*near, *-near, *(residual + error * np.linspace(-40, 40, 41))])
    peak = log_term(knots).max()
    total = sum(
        integrate.quad(lambda v: np.exp(log_term(v) - peak), a, b, full_output=True)[0]
        for a, b in pairwise(knots)
    )
    return peak + np.log(total)


def observe(model, *data, **keywords):
    """The observations that a fit would read."""
    return read_observations(read_signature(model), data, keywords)


def chosen(model, data, fitter=TcupFitter, **settings):
    """What a fit would add, without the time that sampling takes."""
    return _read(model, (), data, fitter(**settings)._settings(), None).request.added


def rough_fit(model, *data, fitter=NcupFitter, **keywords):
    """A few draws about the mode: enough to check values, though not intervals."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return fitter(chains=1, draws=48, warmup=10)(model, *data, **keywords)
