"""The posterior with a background, against the mixture written out and run by emcee."""

import emcee
import numpy as np
import pytest
from astropy.modeling.models import Linear1D
from scipy import stats
from scipy.special import expit, log_ndtr

from astropy_tcup import NcupFitter

from ...helpers import assert_agree

XERR, YERR, CORR = 0.25, 0.3, 0.4
ROOT = np.sqrt(2 * np.pi)
RNG = np.random.default_rng(0)
TRUE_X = np.append(RNG.normal(0, 1, 30), RNG.normal(1, 2.5, 8))
TRUE_Y = np.append(RNG.normal(1 + 2 * TRUE_X[:30], 0.4), RNG.normal(0, 5, 8))
X, Y = RNG.normal(TRUE_X, XERR), RNG.normal(TRUE_Y, YERR)
UPPER = Y < -2
Y = np.maximum(Y, -2)
NAMES = ("slope", "intercept", "sigma_68", "background_fraction")


def log_gaussian(mean_x, mean_y, var_x, var_y, shared):
    """Of the measurements, for true values with these moments."""
    var_x, shared = var_x + XERR**2, shared + CORR * XERR * YERR
    width = np.sqrt(var_y + YERR**2 - shared**2 / var_x)
    sigmas = (Y - mean_y - shared / var_x * (X - mean_x)) / width
    output = np.where(UPPER, log_ndtr(sigmas), -(sigmas**2) / 2 - np.log(width * ROOT))
    return output - ((X - mean_x) ** 2 / var_x + np.log(2 * np.pi * var_x)) / 2


def origins(slope, intercept, sigma, fraction, mean, width, x0, y0, x_width, y_width):
    along = width**2, (slope * width) ** 2 + sigma**2, slope * width**2
    return (
        np.log1p(-fraction) + log_gaussian(mean, intercept + slope * mean, *along),
        np.log(fraction) + log_gaussian(x0, y0, x_width**2, y_width**2, 0),
    )


def log_posterior(points):
    allowed = (points[:, [2, 3, 5, 8, 9]] > 0).all(axis=1) & (points[:, 3] < 0.5)
    values = points[allowed].T
    slope, intercept, sigma, fraction, mean, width, *cloud = values
    centres = np.array([mean - X.mean(), cloud[0] - X.mean(), slope * X.var()]) / X.std()
    heights = np.array([intercept + slope * X.mean(), cloud[1]]) - Y.mean()
    centres[:2] *= Y.std()
    prior = -(np.vstack([centres, heights]) ** 2).sum(axis=0) / (8 * Y.var())
    prior += 0.1 * np.log(sigma) - 5 * sigma / Y.std() + 4 * np.log1p(-fraction)
    prior += np.log(width) - width / X.std()
    for own, std in zip(cloud[2:], (X.std(), Y.std()), strict=True):
        prior -= (np.log(own / std) / 0.7) ** 2 / 2 + np.log(own)
    level = np.full(len(points), -np.inf)
    level[allowed] = prior + np.logaddexp(*origins(*values[..., None])).sum(axis=1)
    return level


@pytest.fixture(scope="module")
def fitted():
    fitter = NcupFitter(background=True, priors="paper", n_components=1, draws=3000)
    return fitter(Linear1D(), X, Y, XERR, YERR, corr=CORR, upper_limit=UPPER)


@pytest.fixture(scope="module")
def explicit():
    moves = emcee.moves.DEMove()
    sampler = emcee.EnsembleSampler(100, 10, log_posterior, moves=moves, vectorize=True)
    start = np.random.default_rng(0).normal(
        [2, 1, 0.4, 0.2, 0, 1, 1, 0, 2, 4], 0.03, (100, 10)
    )
    sampler.run_mcmc(
        emcee.State(start, random_state=np.random.RandomState(0).get_state()), 3000
    )
    return sampler.get_chain(discard=600, thin=20, flat=True).T


@pytest.mark.lengthy
def test_same_posterior(fitted, explicit):
    for name, draws in zip(NAMES, explicit, strict=False):
        assert_agree(fitted.posterior[name], draws, 0.15)


@pytest.mark.lengthy
def test_same_memberships(fitted, explicit):
    member, other = origins(*explicit[..., None])
    found = fitted.posterior.objects(draws=1000)["background_probability"]
    np.testing.assert_allclose(found, expit(other - member).mean(axis=0), atol=0.03)


@pytest.mark.lengthy
def test_the_log_likelihood_is_of_the_output_given_the_input(fitted):
    draws = {name: a[0] for name, a in fitted.posterior._record.draws.items()}
    values = (
        *(draws[name] for name in NAMES),
        draws["population.means"].item(),
        np.sqrt(draws["population.covs"].item()),
        *draws["background.centre"],
        *draws["background.width"],
    )
    found = fitted.posterior.to_arviz(thin=600)["log_likelihood"]["y"][0, 0]
    fraction, mean, width, centre, _, across, _ = values[len(NAMES) - 1 :]
    member = (1 - fraction) * stats.norm.pdf(X, mean, np.hypot(width, XERR))
    inputs = member + fraction * stats.norm.pdf(X, centre, np.hypot(across, XERR))
    expected = np.logaddexp(*origins(*values)) - np.log(inputs)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_an_interloper_is_not_drawn_towards_the_line(fitted):
    table = fitted.posterior.objects(draws=500)
    rows = (table["background_probability"] > 0.999) & ~UPPER
    assert rows.any()
    np.testing.assert_allclose(table["y_true"][rows], Y[rows], atol=YERR / 2)
    np.testing.assert_allclose(table["y_true_err"][rows], YERR, rtol=0.2)
    np.testing.assert_allclose(table["offset"][rows], table["residual"][rows], atol=0.6)
    assert (table["outlier_probability"][rows] > 0.9).all()
