import numpy as np
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import TcupFitter
from benchmarks.recipes import s68


def test_a_hundred_draws_give_the_quantiles_of_quadrature():
    """Random draws would leave errors of 0.12 sigma in a median, and 9 % in a width."""
    rng, scatter = np.random.default_rng(0), stats.t(3, scale=0.3 / s68(3))
    x = rng.normal(size=600)
    y = rng.normal(2 * x + scatter.rvs(600, rng), 0.3)
    fitted = TcupFitter(nu=3, sigma_68=0.3)(Linear1D(), x, y, yerr=0.3)
    table, steps = fitted.posterior.objects(draws=100), np.linspace(-7, 7, 1401)

    true = y + 0.3 * steps[:, None]
    mass = (scatter.pdf(true - fitted(x)) * stats.norm.pdf(steps)[:, None]).T
    shares = (mass.cumsum(axis=1) - mass / 2) / mass.sum(axis=1, keepdims=True)
    points = [np.interp(stats.norm.cdf([-1, 0, 1]), own, steps) for own in shares]
    low, median, high = y + 0.3 * np.transpose(points)
    error = (high - low) / 2
    assert np.sqrt(np.mean(((table["y_true"] - median) / error) ** 2)) < 0.06
    assert np.sqrt(np.mean((table["y_true_err"] / error - 1) ** 2)) < 0.045
