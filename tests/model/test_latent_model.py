"""The posterior against the paper's explicit model, which samples every object."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Linear1D
from numpyro.infer import MCMC, NUTS

from astropy_tcup import PriorWarning, TcupFitter
from benchmarks.recipes import s68

from ..helpers import assert_agree

pytestmark = pytest.mark.lengthy

WEIGHTS, MEANS, WIDTHS = np.array([0.6, 0.4]), np.array([-1.0, 1.5]), np.array([0.6, 0.8])
XERR, YERR, CORR = 0.5, 0.4, 0.4
NUS = np.geomspace(0.2, 500, 400)


def population():
    return dist.MixtureSameFamily(dist.Categorical(WEIGHTS), dist.Normal(MEANS, WIDTHS))


def explicit(x, y, upper):
    intercept, slope = numpyro.sample("line", dist.Normal(0, 2).expand([2]))
    sigma_68 = y.std() * numpyro.sample("scaled_sigma", dist.Gamma(1.1, 5))
    nu = numpyro.sample("nu", dist.InverseGamma(4, 15))
    slope = numpyro.deterministic("slope", slope * y.std() / x.std())
    intercept = y.mean() + intercept * y.std() - slope * x.mean()
    sigma = sigma_68 / jnp.interp(nu, NUS, np.array([s68(n) for n in NUS]))
    with numpyro.plate("objects", len(x)):
        x_true = numpyro.sample("x_true", population())
        tau = numpyro.sample("tau", dist.Gamma(nu / 2, nu / 2))
        offset = sigma * numpyro.sample("unit", dist.Normal()) / jnp.sqrt(tau)
        y_true = intercept + slope * x_true + offset
        numpyro.sample("x", dist.Normal(x_true, XERR), obs=x)
        measured = dist.Normal(
            y_true + CORR * YERR / XERR * (x - x_true), YERR * np.sqrt(1 - CORR**2)
        )
        below = jax.scipy.special.log_ndtr((y - measured.loc) / measured.scale)
        numpyro.factor("y", jnp.where(upper, below, measured.log_prob(y)))
    for name, value in {
        "intercept": intercept,
        "sigma_68": sigma_68,
        "y_true": y_true,
        "offset": offset,
        "outlier": jnp.abs(offset) > 3 * sigma,
    }.items():
        numpyro.deterministic(name, value)


@pytest.fixture(scope="module")
def both():
    rng = np.random.default_rng(3)
    clump = np.arange(12) % 2
    x = rng.normal(MEANS[clump], WIDTHS[clump])
    y = 1 + 1.2 * x + rng.normal(0, 0.3, 12)
    y[4] += 3.5
    x, y = rng.normal(x, XERR), rng.normal(y, YERR)
    upper = np.arange(12) == 7
    fitter = TcupFitter(priors="paper", x_prior=population(), draws=3000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PriorWarning)
        fitted = fitter(Linear1D(), x, y, XERR, YERR, corr=CORR, upper_limit=upper)
    with jax.enable_x64(True):
        kernel = NUTS(explicit, target_accept_prob=0.9)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=8000, progress_bar=False)
        mcmc.run(jax.random.key(0), x, y, upper)
        return fitted, {name: np.asarray(a) for name, a in mcmc.get_samples().items()}


@pytest.mark.parametrize("name", ["intercept", "slope", "sigma_68", "nu"])
def test_same_posterior(both, name):
    fitted, latent = both
    assert_agree(fitted.posterior[name], latent[name], 0.15)


@pytest.mark.parametrize("name", ["x_true", "y_true", "offset"])
def test_same_true_values(both, name):
    fitted, latent = both
    table = fitted.posterior.objects(draws=6000)
    low, median, high = np.quantile(latent[name], [0.1587, 0.5, 0.8413], axis=0)
    error = (high - low) / 2
    np.testing.assert_allclose((table[name] - median) / error, 0, atol=0.12)
    np.testing.assert_allclose(table[f"{name}_err"], error, rtol=0.12)


def test_same_outlier_probabilities(both):
    fitted, latent = both
    found = fitted.posterior.objects()["outlier_probability"]
    np.testing.assert_allclose(found, latent["outlier"].mean(axis=0), atol=0.04)
    assert found.argmax() == 4
