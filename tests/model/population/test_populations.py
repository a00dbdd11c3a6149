import numpy as np
import numpyro.distributions as dist
import pytest
from astroML.density_estimation import XDGMM
from astropy import units as u
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import NcupFitter, NoisyInputWarning, TcupFitter
from benchmarks.recipes import clumps, noisy_input

from ...helpers import assert_agree, assert_recovers, assert_same_posterior, line


@pytest.mark.filterwarnings("ignore::astropy_tcup.PriorWarning")
def test_joint_population_matches_importance_sampling():
    """One Gaussian and normal scatter make the measurements bivariate normal."""
    rng = np.random.default_rng(0)
    model, data, _ = noisy_input(rng, 0.6, size=20)
    x, y = data["x"], data["y"]
    fitted = NcupFitter(priors="paper", x_prior="joint", n_components=1, draws=2000)(
        model, **data
    )

    low, high = [-1, -1, -1, 0, 0], [1, 1, 4 * y.std() / x.std(), y.std(), 2.5 * x.std()]
    shift, level, slope, sigma, width = rng.uniform(low, high, (1_500_000, 5)).T
    xx, xy = width**2 + 0.47**2, slope * width**2
    yy = slope * xy + sigma**2 + 0.15**2
    dy = level + slope * shift
    cov, det = np.cov(x, y, bias=True), xx * yy - xy**2
    chi2 = (
        yy * (cov[0, 0] + shift**2)
        + xx * (cov[1, 1] + dy**2)
        - 2 * xy * (cov[0, 1] + shift * dy)
    )
    log_weight = (
        -10 * (np.log(det) + chi2 / det)
        - (shift / x.std()) ** 2 / 8
        - (level / y.std()) ** 2 / 8
        - (slope * x.std() / y.std()) ** 2 / 8
        + stats.gamma.logpdf(sigma / y.std(), 1.1, scale=0.2)
        + stats.gamma.logpdf(width / x.std(), 2)
    )
    weight = np.exp(log_weight - log_weight.max())
    chosen = rng.choice(len(weight), 20_000, p=weight / weight.sum())
    assert_agree(fitted.posterior["slope"], slope[chosen], 0.2)
    assert_agree(fitted.posterior["sigma_68"], sigma[chosen], 0.2)


@pytest.mark.lengthy
def test_spare_gaussians_swap_labels_without_a_warning():
    model, data, truth = noisy_input(np.random.default_rng(0), 1.0)
    fitted = TcupFitter(x_prior="joint", n_components=2)(model, **data)
    assert fitted.posterior._record.population.weights.min() > 0.2  # so both are sampled
    assert_recovers(fitted, **truth)
    means = fitted.posterior._record.draws["population.means"][:, 0]
    assert 0.1 < np.mean(means[:, 0] > means[:, 1]) < 0.9
    assert np.isfinite(fitted.posterior.objects(draws=20)["x_true"]).all()
    assert fitted.posterior.predict([0.5], 0.47, draws=500).std() > 0.4


@pytest.mark.lengthy
def test_joint_population_of_two_inputs():
    model, data, _ = clumps(np.random.default_rng(0), 80, 2)
    joint = NcupFitter(x_prior="joint")(model, **data)
    assert joint.posterior.fit_info["n_components"] == 2
    assert_same_posterior(joint, NcupFitter()(model, **data))


def test_a_known_power_law_removes_eddington_bias():
    """Most of the sample lies at the faint edge, and errors scatter it upwards."""
    rng = np.random.default_rng(0)
    true = stats.truncpareto(1.5, 30).rvs(150, rng)
    x, y = rng.normal(true, 0.8), rng.normal(2 * true, 0.1)
    power_law = dist.DoublyTruncatedPowerLaw(-2.5, 1.0, 30.0)
    fitted = NcupFitter(x_prior=power_law)(Linear1D(), x, y, 0.8, 0.1)
    assert_recovers(fitted, slope=2, intercept=0)

    naive = NcupFitter(adapt=False)(Linear1D(), x, y, yerr=0.1)
    assert naive.intercept.value > 3 * naive.intercept.std
    bright = (x > 2) & (x < 4)
    found = fitted.posterior.predict(x[bright], 0.8, draws=500).mean(axis=0) / 2
    assert np.mean(x[bright] - true[bright]) > 0.3
    assert abs(np.mean(found - true[bright])) < 0.2


class Bell(dist.Distribution):
    """A normal that the package cannot recognise, and that has no sampler."""

    support = dist.constraints.real

    def log_prob(self, value):
        return -(((value - 4) / 1.5) ** 2) / 2


def test_a_tabulated_population_equals_the_closed_form():
    data = (*line(xerr=1.0),)
    exact = NcupFitter(x_prior=dist.Normal(4, 1.5))(Linear1D(), *data, corr=0.5)
    assert_same_posterior(exact, NcupFitter(x_prior=Bell())(Linear1D(), *data, corr=0.5))


def test_a_known_population_is_in_the_datas_unit():
    x, y, xerr, yerr = line(xerr=1.0)
    fitter = NcupFitter(x_prior=dist.Normal(4, 1.5))
    model = Linear1D(1 * u.m / u.ms, 0 * u.m)
    converted = fitter(model, x * u.s, y * u.m, xerr, yerr).posterior["slope"]
    expected = fitter(Linear1D(), x, y, xerr, yerr).posterior["slope"]
    assert_agree(converted.to_value(u.m / u.s), expected, 0.15)


@pytest.mark.lengthy
def test_known_populations_of_two_inputs():
    model, data, _ = clumps(np.random.default_rng(0), 80, 1)
    exact = dist.MultivariateNormal(np.zeros(2), 0.64 * np.eye(2))
    sampled = dist.StudentT(500.0, np.zeros(2), 0.8).to_event(1)
    assert_same_posterior(*(NcupFitter(x_prior=p)(model, **data) for p in (exact, sampled)))


def test_astroml_mixtures_fitted_or_not():
    x, y, xerr, yerr = line(xerr=1.0)
    unfitted = XDGMM(1, tol=1e-9, max_iter=500)
    with pytest.warns(NoisyInputWarning):
        first = NcupFitter(x_prior=unfitted)(Linear1D(), x, y, xerr, yerr)
    assert unfitted.mu is None
    known = unfitted.fit(x[:, None], xerr[:, None, None] ** 2)
    assert_same_posterior(first, NcupFitter(x_prior=known)(Linear1D(), x, y, xerr, yerr))


def test_narrow_clumps_warn_however_far_apart():
    model, data, _ = noisy_input(np.random.default_rng(0), 0.25, gap=20)
    with pytest.warns(NoisyInputWarning, match="clumps"):
        NcupFitter(x_prior="xd")(model, **data)
