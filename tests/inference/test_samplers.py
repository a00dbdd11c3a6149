"""Each sampler takes any log density, and knows nothing of regression."""

import sys
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pytest
from astropy.modeling import custom_model
from scipy import stats

from astropy_tcup import NcupFitter
from astropy_tcup._inference.convergence import diagnose_chains
from astropy_tcup._inference.ensemble import Emcee
from astropy_tcup._inference.metropolis import Metropolis
from astropy_tcup._inference.modes import find_modes
from astropy_tcup._inference.nuts import Nuts
from astropy_tcup._inference.runtime.progress import Progress
from astropy_tcup._inference.runtime.threads import Workers
from astropy_tcup._inference.sampler import Mode, SamplerOptions
from astropy_tcup._model.trees import Tree

from ..helpers import QUANTILES, assert_agree

MEAN, COV = np.array([3.0, -40.0]), np.array([[1.0, 4.5], [4.5, 25.0]])


@dataclass(frozen=True)
class Gaussian(Tree):
    mean: Any
    precision: Any

    n_dense = size = padded_size = 2

    def __call__(self, position, outside=None):
        offset = position - self.mean
        return -(offset[:, None] * self.precision * offset).sum() / 2

    def outside(self, positions):
        return None


@pytest.mark.parametrize("kind", [Nuts, Metropolis, Emcee])
def test_a_gaussian(kind):
    options = SamplerOptions("auto", 4, 1000, None, 0)
    sampler = kind(Gaussian(MEAN, np.linalg.inv(COV)), options, Workers(Progress(False)))
    (mode,) = find_modes(sampler.gradient, [Mode(np.zeros(2), np.eye(2))], 2)
    chains = sampler.sample([mode], np.random.default_rng(0).spawn(4), diagnose_chains)
    np.testing.assert_allclose(mode.root @ mode.root.T, COV, rtol=1e-3)
    assert chains.convergence.on_target(4000)
    for draws, mean, variance in zip(chains.positions.T, MEAN, np.diag(COV), strict=True):
        assert_agree(draws.ravel(), stats.norm.ppf(QUANTILES, mean, variance**0.5), 0.15)


@dataclass(frozen=True)
class Banana(Tree):
    """The log of a gamma variable, and a unit normal about its square."""

    shape: Any

    n_dense = size = padded_size = 2

    def __call__(self, position, outside=None):
        first, second = position
        return self.shape * first - jnp.exp(first) - (second - first**2) ** 2 / 2


def test_metropolis_follows_a_skewed_and_curved_density():
    options = SamplerOptions("auto", 4, 2000, None, 0)
    sampler = Metropolis(Banana(np.float64(3)), options, Workers(Progress(False)))
    modes = find_modes(sampler.gradient, [Mode(np.zeros(2), np.eye(2))], 2)
    chains = sampler.sample(modes, np.random.default_rng(0).spawn(4), diagnose_chains)
    first, second = chains.positions.reshape(-1, 2).T
    shares = [0.025, *QUANTILES, 0.975]
    np.testing.assert_allclose(
        stats.loggamma.cdf(np.quantile(first, shares), 3), shares, atol=0.02
    )
    assert_agree(second - first**2, stats.norm.ppf(QUANTILES), 0.1)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::astropy_tcup.TcupWarning")
def test_emcee_being_installed_changes_nothing_that_nuts_does(monkeypatch):
    """These data barely separate the three parameters, so NUTS has a hard time."""
    model = custom_model(
        lambda x, a=3.0, b=1.0, c=1.0: a / (1 + np.exp(b - x)) ** (1 / c)
    )()
    x = np.linspace(0, 4, 8)
    y, fitter = (
        np.random.default_rng(0).normal(model(x), 0.05),
        NcupFitter(chains=2, draws=100),
    )
    installed = fitter(model, x, y).posterior
    monkeypatch.setitem(sys.modules, "emcee", None)
    missing = fitter(model, x, y).posterior
    assert installed.fit_info["sampler"] == "nuts"
    assert installed.fit_info["divergences"] or installed.fit_info["thinning"] > 1
    np.testing.assert_array_equal(installed["a"], missing["a"])
