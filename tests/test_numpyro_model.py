"""A fit's model under NumPyro's own samplers, guides and handlers."""

import inspect
import json

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.fitting import ModelsError
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from scipy import stats

from astropy_tcup import BrokenLine1D, NcupFitter, TcupFitter
from benchmarks import pairs
from benchmarks.real_data import DATA, real_data
from benchmarks.recipes import posterior_of

from .helpers import assert_agree, line, needs_data

X, Y, XERR, YERR = line()


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def paper_fit():
    return TcupFitter(priors="paper")(models.Linear1D(), *line())


def sample(model, draws=3000, accept=0.85):
    kernel = NUTS(model, target_accept_prob=accept)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples()


def sites_of(model):
    return handlers.trace(handlers.seed(model, 0)).get_trace()


@needs_data
@pytest.mark.lengthy
@pytest.mark.parametrize("name", ["kelly", "park_fwhm", "hogg"])
def test_stock_nuts_matches_quadrature(name):
    model, data = real_data(name)
    draws = sample(TcupFitter(priors="paper").numpyro_model(model, **data), 12_000)
    for key, expected in json.loads((DATA / "expected.json").read_text())[name].items():
        assert_agree(draws[key], expected, 0.35 if key in ("nu", "sigma_68") else 0.25)


@pytest.mark.lengthy
def test_stock_nuts_agrees_when_the_groups_differ():
    """It has none of our sampler's coordinates, so this checks their Jacobian."""
    rng, labels = np.random.default_rng(0), np.arange(90) % 9
    x, y = rng.normal(size=9), rng.normal(rng.normal(size=9)[labels], 0.7)
    z = rng.normal(x[labels] + rng.normal(1, 0.2, 9)[labels] * y, 0.4)
    data = rng.normal(x, 0.2)[labels], rng.normal(y, 0.2), z, 0.2, 0.2, 0.1
    keywords = {"groups": labels, "group_inputs": "x", "vary": "sigma_68"}
    keywords |= {"pool": ["slope_y", "intercept"]}
    fitter = NcupFitter(n_components=1, x_prior="xd")
    posterior = fitter(models.Planar2D(), *data, **keywords).posterior
    draws = sample(fitter.numpyro_model(models.Planar2D(), *data, **keywords))
    for name in posterior:
        assert_agree(posterior[name], draws[name])


@pytest.mark.lengthy
def test_its_sites_are_the_papers_priors_and_a_plate_of_objects(unit_fit):
    sites = sites_of(
        TcupFitter(priors="paper").numpyro_model(
            models.Linear1D(), X * u.s, Y * u.m, XERR, YERR
        )
    )
    assert set(sites) == {*unit_fit.posterior, "objects", "measurements"}
    latent = {
        n: s for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]
    }
    slope = latent["slope"]["value"]
    expected = {
        "sigma_68": stats.gamma(1.1, scale=Y.std() / 5),
        "nu": stats.invgamma(4, scale=15),
        "slope": stats.norm(0, 2 * Y.std() / X.std()),
        "intercept": stats.norm(Y.mean() - slope * X.mean(), 2 * Y.std()),
    }
    assert [n for n, s in sites.items() if s["type"] == "sample"] == [
        *expected,
        "measurements",
    ]
    for name, site in latent.items():
        assert site["fn"].log_prob(site["value"]) == pytest.approx(
            expected[name].logpdf(site["value"])
        )
    assert [(f.name, f.size) for f in sites["measurements"]["cond_indep_stack"]] == [
        ("objects", 30)
    ]
    assert sites["outlier_fraction"]["value"] == pytest.approx(
        2 * stats.t.cdf(-3, latent["nu"]["value"])
    )


def test_its_log_likelihood_is_the_one_that_arviz_gets(paper_fit):
    draws = {
        name: paper_fit.posterior[name][::250]
        for name in ("slope", "intercept", "sigma_68", "nu")
    }
    found = log_likelihood(
        TcupFitter(priors="paper").numpyro_model(models.Linear1D(), *line()), draws
    )
    expected = paper_fit.posterior.to_arviz(thin=250)["log_likelihood"]["y"].values.reshape(
        16, -1
    )
    np.testing.assert_allclose(found["measurements"], expected, atol=1e-5)


@pytest.mark.lengthy
def test_conditioning_gives_the_closed_form_in_any_units():
    x, y, yerr = 1e-9 * X, 1e42 * Y, 1e42 * YERR
    model = NcupFitter(priors="wide").numpyro_model(models.Linear1D(), x, y, yerr=yerr)
    draws = sample(handlers.condition(model, data={"intercept": 1e42, "sigma_68": 3e41}))
    error = np.hypot(3e41, yerr[0]) / np.linalg.norm(x)
    assert_agree(
        draws["slope"],
        stats.norm.ppf([0.16, 0.5, 0.84], (y - 1e42) @ x / (x @ x), error),
        0.15,
    )


@pytest.mark.lengthy
@pytest.mark.parametrize("guide", ["AutoNormal", "AutoMultivariateNormal", "AutoDelta"])
def test_variational_inference_finds_the_posterior(paper_fit, guide):
    model = handlers.condition(
        TcupFitter(priors="paper").numpyro_model(models.Linear1D(), *line()), data={"nu": 4}
    )
    guide = getattr(autoguide, guide)(model)
    svi = SVI(
        model,
        guide,
        numpyro.optim.Adam(lambda step: 0.05 / (1 + step / 300)),
        Trace_ELBO(4),
    )
    medians = guide.median(svi.run(jax.random.key(0), 3000, progress_bar=False).params)
    for name in ("slope", "intercept", "sigma_68"):
        draws = paper_fit.posterior[name]
        assert abs(medians[name] - np.median(draws)) < 0.6 * draws.std(), name


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::astropy_tcup.TcupWarning")
@pytest.mark.parametrize("option", pairs.OPTIONS)
def test_each_option_gives_the_fitters_posterior(option):
    settings, model, data = pairs.make_call((option,))
    fitter = NcupFitter(**settings)
    posterior = posterior_of(fitter(model, **data))
    # With longer steps, a chain can stall where a background takes in a few members.
    accept = 0.98 if option == "background" else 0.85
    draws = sample(fitter.numpyro_model(model, **data), 6000, accept)
    draws = {name.removeprefix("output0_"): values for name, values in draws.items()}
    for name in posterior:
        if np.ptp(own := np.asarray(posterior[name])):
            assert_agree(draws[name], own, 0.35)
        else:
            np.testing.assert_allclose(draws[name], own[0])


def test_prior_draws_honour_constraints_and_a_users_prior():
    model = models.Gaussian1D(5, 5, 2, bounds={"stddev": (1, 4)}) + models.Linear1D(0.5, 0)
    model.slope_1.fixed, model.mean_0.prior = True, dist.Uniform(4, 6)
    model.intercept_1.tied = lambda m: m.amplitude_0 / 10
    y = np.random.default_rng(0).normal(model(X), 0.3)
    draws = Predictive(NcupFitter().numpyro_model(model, X, y), num_samples=500)(
        jax.random.key(0)
    )
    assert stats.kstest(draws["stddev_0"], stats.uniform(1, 3).cdf).pvalue > 0.001
    assert stats.kstest(draws["mean_0"], stats.uniform(4, 2).cdf).pvalue > 0.001
    np.testing.assert_allclose(draws["slope_1"], 0.5)
    np.testing.assert_allclose(draws["intercept_1"], draws["amplitude_0"] / 10)


def test_single_precision_is_refused_and_left_alone():
    model = NcupFitter().numpyro_model(models.Linear1D(), X, Y)
    with jax.enable_x64(False):
        for attempt in (lambda: NcupFitter().numpyro_model(models.Linear1D(), X, Y), model):
            with pytest.raises(RuntimeError, match=r"numpyro\.enable_x64\(\)"):
                attempt()
        assert jax.numpy.ones(1).dtype == np.float32


def test_a_model_that_jax_cannot_follow_is_refused():
    with pytest.raises(ModelsError, match=r"cannot write this Box1D in JAX.*Likelihood"):
        NcupFitter().numpyro_model(models.Box1D(10, 5, 3), X, Y)


def test_the_call_names_its_keywords():
    parameters = inspect.signature(TcupFitter.__call__).parameters
    named = "weights corr cov_x cov upper_limit lower_limit selected_above selected_below"
    named += " selection_width groups group_err cov_y filter_non_finite equivalencies"
    assert {parameters[name].kind for name in named.split()} == {
        inspect.Parameter.KEYWORD_ONLY
    }
    with pytest.raises(TypeError, match="Did you mean 'groups'"):
        NcupFitter().numpyro_model(models.Linear1D(), X, Y, grups=X)


def prior_draws(model, **settings):
    whole = NcupFitter(adapt=False, **settings).numpyro_model(model, X, Y, yerr=YERR)
    return Predictive(whole, num_samples=1000)(jax.random.key(0))


@pytest.mark.lengthy
def test_knots_are_drawn_as_sorted_uniform_numbers():
    bounds = {"knot_0": (3, 7), "knot_1": (3, 7)}
    draws = prior_draws(BrokenLine1D(2, knot_0=4, knot_1=6, bounds=bounds))
    assert (draws["knot_0"] <= draws["knot_1"]).all()
    assert stats.kstest(draws["knot_1"], stats.beta(2, 1, 3, 4).cdf).pvalue > 0.01


@pytest.mark.lengthy
def test_a_prior_with_little_mass_within_its_bounds_is_drawn_there():
    model = models.Linear1D(2, bounds={"slope": (1.9, 2.1)})
    model.slope.prior = dist.Cauchy(0, 100)
    assert stats.kstest(prior_draws(model)["slope"], "uniform", (1.9, 0.2)).pvalue > 0.01


@pytest.mark.lengthy
def test_an_orthogonal_line_is_drawn_in_any_direction():
    angles = np.arctan(prior_draws(models.Linear1D(), scatter="orthogonal")["slope"])
    assert stats.kstest(angles, "uniform", (-np.pi / 2, np.pi)).pvalue > 0.01


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "pair", [("a curve", "limits on y"), ("a broken line", "groups"), ("orthogonal",)]
)
def test_only_the_measurements_are_observed(pair):
    settings, model, data = pairs.make_call(pair)
    sites = sites_of(TcupFitter(**settings).numpyro_model(model, **data))
    assert [name for name, a in sites.items() if a.get("is_observed")] == ["measurements"]
