import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._inference.objects import true_values
from benchmarks.recipes import s68


def median_and_interval(mass, steps):
    """The -1, 0 and +1 sigma points (3, N), of a mass (N, steps) for each object."""
    shares = (mass.cumsum(axis=1) - mass / 2) / mass.sum(axis=1, keepdims=True)
    points = [np.interp(stats.norm.cdf([-1, 0, 1]), own, steps) for own in shares]
    return np.transpose(points)


def test_a_hundred_draws_give_the_quantiles_of_quadrature():
    """Random draws would leave errors of 0.12 sigma in a median, and 9 % in a width."""
    rng, scatter = np.random.default_rng(0), stats.t(3, scale=0.3 / s68(3))
    x = rng.normal(size=600)
    y = rng.normal(2 * x + scatter.rvs(600, rng), 0.3)
    fitted = TcupFitter(nu=3, sigma_68=0.3)(Linear1D(), x, y, yerr=0.3)
    table, steps = fitted.posterior.objects(draws=100), np.linspace(-7, 7, 1401)

    true = y + 0.3 * steps[:, None]
    mass = (scatter.pdf(true - fitted(x)) * stats.norm.pdf(steps)[:, None]).T
    low, median, high = y + 0.3 * median_and_interval(mass, steps)
    error = (high - low) / 2
    assert np.sqrt(np.mean(((table["y_true"] - median) / error) ** 2)) < 0.06
    assert np.sqrt(np.mean((table["y_true_err"] / error - 1) ** 2)) < 0.045


@pytest.mark.lengthy
def test_true_inputs_in_a_clumpy_population_match_quadrature():
    """An object with a small error takes one Gaussian, and the others keep all three."""
    rng, centres = np.random.default_rng(0), np.array([-1.0, 0.0, 1.5])
    true, xerr = rng.normal(rng.choice(centres, 300), 0.25), np.geomspace(0.01, 0.6, 300)
    x, y = rng.normal(true, xerr), rng.normal(true, 0.5)
    clumps = dist.MixtureSameFamily(
        dist.Categorical(np.ones(3) / 3), dist.Normal(centres, 0.25)
    )
    model = Linear1D(1, fixed={"slope": True})
    fitted = NcupFitter(x_prior=clumps, sigma_68=0.3)(model, x, y, xerr, 0.4)
    narrow = true_values._narrow(fitted.posterior._record.regression)
    assert narrow[:100].all()
    assert narrow[-30:].mean() < 0.2

    steps = np.linspace(-7, 7, 1401)
    grid = x[:, None] + xerr[:, None] * steps
    mass = stats.norm.pdf(grid[..., None], centres, 0.25).sum(axis=-1) * stats.norm.pdf(
        steps
    )
    mass *= stats.norm.pdf(y[:, None], fitted(grid), 0.5)
    low, median, high = x + xerr * median_and_interval(mass, steps)
    table, error = fitted.posterior.objects(), (high - low) / 2
    assert np.abs((table["x_true"] - median) / error)[narrow].max() < 0.05
    assert np.abs((table["x_true"] - median) / error).max() < 0.15
    np.testing.assert_allclose(table["x_true_err"], error, 0.1)
