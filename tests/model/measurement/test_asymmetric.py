import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import AsymmetricError, DataWarning, NcupFitter, TcupFitter
from astropy_tcup._results.export import log_likelihoods
from benchmarks.recipes import log_fluxes

from ...helpers import line


def split_normal(offset, minus, plus):
    return 2 * stats.norm.pdf(offset / np.where(offset > 0, plus, minus)) / (minus + plus)


def test_equal_sides_are_exactly_symmetric(plain_fit):
    x, y, xerr, yerr = line()
    fitted = TcupFitter()(
        Linear1D(), x, y, AsymmetricError(xerr, xerr), AsymmetricError(yerr, yerr)
    )
    np.testing.assert_array_equal(fitted.posterior["slope"], plain_fit.posterior["slope"])


def test_likelihood_matches_a_double_integral():
    x, y, _, _ = line(10)
    x_plus = np.where(np.arange(10) % 2, 0.3, 0.2)
    errors = AsymmetricError(0.2, x_plus), AsymmetricError(0.5, 0.3)
    draws = NcupFitter(x_prior=dist.Normal(5, 2))(Linear1D(), x, y, *errors).posterior
    index = np.argsort(draws["sigma_68"])[2000]
    found = next(log_likelihoods(draws._record, np.array([[index]])))[0, 0]

    slope, intercept, sigma = (draws[n][index] for n in ("slope", "intercept", "sigma_68"))
    dx, dy = np.linspace(-2, 2, 401)[:, None], np.linspace(-3, 3, 601)
    for row in range(10):
        prior = split_normal(dx, 0.2, x_plus[row]) * stats.norm.pdf(x[row] + dx, 5, 2)
        scatter = stats.norm.pdf(y[row] + dy, intercept + slope * (x[row] + dx), sigma)
        total = (prior * scatter * split_normal(dy, 0.5, 0.3)).sum() * 0.01 / prior.sum()
        assert found[row] == pytest.approx(np.log(total), abs=0.01)


@pytest.mark.lengthy
def test_it_cuts_the_bias_of_averaged_sides():
    model, data, truth = log_fluxes(np.random.default_rng(0), size=600)
    minus, plus = data.pop("yerr")

    def bias(yerr):
        fitted = NcupFitter(adapt=False)(model, **data, yerr=yerr)
        return fitted.intercept.value - truth["intercept"]

    with pytest.warns(DataWarning, match="errors in y follow its values"):
        averaged = bias((minus + plus) / 2)
    with pytest.warns(DataWarning, match="those of fluxes"):
        lopsided = bias(AsymmetricError(minus, plus))
    assert averaged > 0.02
    assert abs(lopsided) < averaged / 2
