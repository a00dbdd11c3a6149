"""Models that are linear in their parameters, constraints and priors."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.fitting import LinearLSQFitter
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._model.user_prior import UserPrior

from ...helpers import assert_agree, assert_same_posterior, grid_quantiles, line

X, Y, XERR, YERR = line(12, xerr=0.0)


def grid_likelihood(slope, intercept, sigma):
    spread = np.hypot(sigma, 0.2)
    return sum(
        stats.norm.logpdf(y, intercept + slope * x, spread)
        for x, y in zip(X, Y, strict=True)
    )


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (models.Polynomial1D(5), 4000),
        (models.Chebyshev1D(5), 4000),
        (models.Legendre1D(5, domain=(3000, 6000), window=(0, 1)), 4000),
        (models.Hermite1D(5), -500),
        (models.Chebyshev1D(25), 4000),
        (models.Polynomial2D(2), -500),
        (models.Chebyshev2D(1, 2), 4000),
        (models.Const1D(), 4000),
    ],
)
@pytest.mark.lengthy
def test_well_measured_curves_match_least_squares(model, start):
    rng = np.random.default_rng(0)
    inputs = start + rng.uniform(0, 1000, (model.n_inputs, 300))
    # A Chebyshev series stands in for a high power series, which LSQ cannot solve.
    twin = models.Chebyshev1D(5) if isinstance(model, models.Polynomial1D) else model
    wiggle = LinearLSQFitter()(twin, *inputs, 50 * np.sin(inputs.sum(axis=0) / 150))
    output = rng.normal(wiggle(*inputs), 0.01)
    expected = LinearLSQFitter()(twin, *inputs, output)

    fitted = NcupFitter()(model, *inputs, output, weights=100)
    assert fitted.posterior.fit_info["sampler"] == "nuts"
    band = fitted.posterior.predict(*inputs).std(axis=0)
    assert np.abs((fitted(*inputs) - expected(*inputs)) / band).max() < 0.5
    # The mean leverage of least squares is parameters / points.
    variance = 0.01**2 + np.mean(fitted.posterior["sigma_68"] ** 2)
    assert np.mean(band**2) == pytest.approx(
        variance * len(model.parameters) / 300, rel=0.15
    )
    if twin is model and hasattr(model, "domain"):
        assert fitted.domain == tuple(expected.domain)


def test_a_first_degree_polynomial_is_a_line(plain_fit):
    fitted = TcupFitter()(models.Polynomial1D(1), *line())
    assert fitted.posterior.fit_info["sampler"] == "nuts"
    assert_agree(fitted.posterior["c1"], plain_fit.posterior["slope"], 0.15)


def test_line_through_the_origin():
    fitted = NcupFitter()(Linear1D(fixed={"intercept": True}), X, Y, yerr=YERR)
    slopes, sigmas = np.linspace(1.8, 2.6, 400), np.linspace(0.002, 3, 500)
    density = grid_likelihood(slopes[:, None], 0, sigmas)
    density += stats.gamma.logpdf(sigmas, 1.1, scale=Y.std() / 5)
    assert_agree(fitted.posterior["slope"], grid_quantiles(slopes, density, 0), 0.15)
    assert fitted.intercept == 0
    assert fitted.cov_matrix.param_names == ["slope"]
    assert fitted.posterior.summary()["rhat"].mask.tolist() == [False, True, False]


def test_all_parameters_fixed_leaves_the_scatter():
    model = Linear1D(2, 1, fixed={"slope": True, "intercept": True})
    sigmas = np.linspace(0.001, 2, 2000)
    density = grid_likelihood(2, 1, sigmas) + stats.gamma.logpdf(
        sigmas, 1.1, scale=Y.std() / 5
    )
    fitted = NcupFitter(priors="paper")(model, X, Y, yerr=YERR)
    assert_agree(fitted.posterior["sigma_68"], grid_quantiles(sigmas, density, 0), 0.15)


@pytest.mark.parametrize(
    ("name", "bounds"),
    [("slope", (2.0, None)), ("slope", (0, 1e30)), ("intercept", (0.5, 1.0))],
)
def test_bounds_truncate_the_posterior(name, bounds):
    free = NcupFitter(priors="wide", draws=5000)(Linear1D(), X, Y, yerr=YERR).posterior
    fitted = NcupFitter()(Linear1D(bounds={name: bounds}), X, Y, yerr=YERR)
    inside = (free[name] > bounds[0]) & (free[name] < (bounds[1] or np.inf))
    assert fitted.posterior[name].min() >= bounds[0]
    for each in ("slope", "intercept", "sigma_68"):
        assert_agree(fitted.posterior[each], free[each][inside], 0.2)


def test_a_bound_that_the_data_oppose():
    fitted = NcupFitter()(Linear1D(bounds={"slope": (0, None)}), X, -Y, yerr=YERR)
    assert 0 <= fitted.posterior["slope"].min() < fitted.slope.value < 0.2


def test_user_priors_match_a_grid():
    model = Linear1D()
    model.slope.prior, model.intercept.prior = (
        dist.LogNormal(0.75, 0.02),
        dist.Uniform(0, 1),
    )
    fitted = NcupFitter(sigma_prior=dist.Uniform(0.3, 0.8))(model, X, Y, yerr=YERR)
    axes = [
        low + (np.arange(100) + 0.5) * width / 100
        for low, width in ((1.8, 0.6), (0, 1), (0.3, 0.5))
    ]
    density = grid_likelihood(*np.ix_(*axes))
    density += stats.lognorm.logpdf(axes[0], 0.02, scale=np.exp(0.75))[:, None, None]
    for index, name in enumerate(["slope", "intercept", "sigma_68"]):
        assert_agree(
            fitted.posterior[name], grid_quantiles(axes[index], density, index), 0.15
        )


def test_bounds_and_priors_are_in_the_parameters_own_unit():
    def fit(per_metre, unit):
        model = Linear1D(2 * per_metre * unit / u.s, 0 * unit)
        model.slope.prior = dist.Normal(2.1 * per_metre, 0.03 * per_metre)
        model.intercept.min = 0.6 * per_metre
        return NcupFitter()(model, X * u.s, Y * u.m, yerr=YERR)

    in_metres, in_km = fit(1, u.m), fit(1e-3, u.km)
    assert_same_posterior(in_metres, in_km)
    assert in_km.intercept.min == pytest.approx(0.6)
    assert_same_posterior(in_metres, NcupFitter()(in_km, X * u.s, Y * u.m, yerr=YERR))


@pytest.mark.lengthy
def test_a_prior_on_nu_reweights_the_default():
    data = line(12)
    default = TcupFitter(draws=4000)(Linear1D(), *data).posterior["nu"]
    nu = np.sort(default[(default > 2) & (default < 8)])
    weight = 1 / stats.invgamma.pdf(nu, 4, scale=15)
    expected = np.interp([0.16, 0.5, 0.84], weight.cumsum() / weight.sum(), nu)
    fitted = TcupFitter(nu=dist.Uniform(2, 8))(Linear1D(), *data)
    assert_agree(fitted.posterior["nu"], expected, 0.15)


def test_a_huge_fixed_nu_is_the_normal_fit():
    normal = NcupFitter()(Linear1D(), *line())
    assert_same_posterior(normal, TcupFitter(nu=1e6)(Linear1D(), *line()))


def test_only_library_priors_share_a_compilation():
    class Own(dist.Normal):
        pass

    def keys(make):
        return {UserPrior.of(make(value), (0, 1)) for value in (1.0, 1.0, 2.0)}

    assert len(keys(dist.Normal)) == len(keys(lambda a: dist.TruncatedNormal(low=a))) == 2
    assert len(keys(Own)) == 3
