"""The sampler's few components must give the posterior that all of them would."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling import custom_model
from astropy.modeling.models import Linear1D, Polynomial1D
from scipy import special, stats

from astropy_tcup import AsymmetricError, NcupFitter, TcupFitter
from astropy_tcup._inference import reduction, run
from astropy_tcup._inference.objects.evaluation import log_outputs
from astropy_tcup._inference.runtime.progress import Progress
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inference.runtime.threads import Workers
from astropy_tcup._inference.setup import set_up
from astropy_tcup._inputs.call import read_call
from astropy_tcup._model.arrays import IMPOSSIBLE
from astropy_tcup._model.regression import Prediction
from benchmarks.grid import Case
from benchmarks.surveys import limits_on_both

from ..helpers import assert_agree, grid_quantiles

CENTRES, WIDTH = np.array([-1.0, 0.0, 1.5]), 0.4
CLUMPS = dist.MixtureSameFamily(
    dist.Categorical(np.ones(3) / 3), dist.Normal(CENTRES, WIDTH)
)


def set_up_fit(fitter, model, data):
    given = {name: own for name, own in data.items() if name not in ("x", "y")}
    call = read_call(model, (data["x"], data["y"]), given, fitter._settings(), None)
    return set_up(call.regression, call.parameters, call.wide), call.options


def parabola(size):
    rng = np.random.default_rng(0)
    true = rng.normal(rng.choice(CENTRES, size), WIDTH)
    x, y = rng.normal(true, 0.25), rng.normal(true + 0.5 * true**2, 0.3 * 2**0.5)
    return {"x": x, "y": y, "xerr": 0.25, "yerr": 0.3}


def by_quadrature(data, curvature, sigma):
    """Each object's log likelihood, on a fine grid of its true input."""
    true = data["x"] + data["xerr"] * np.linspace(-7, 7, 141)[:, None]
    prior = stats.norm.pdf(true[..., None], CENTRES, WIDTH).sum(axis=-1)
    prior *= stats.norm.pdf(true, data["x"], data["xerr"])
    terms = stats.norm.logpdf(data["y"], true + curvature * true**2, np.hypot(0.3, sigma))
    return special.logsumexp(terms, axis=0, b=prior / prior.sum(axis=0))


@float64()
def test_far_fewer_components_still_match_quadrature():
    data = parabola(200)
    regression = set_up_fit(NcupFitter(x_prior=CLUMPS), Polynomial1D(2), data)[0].regression

    def values(curvature, sigma):
        own = {"c0": 0, "c1": 1, "c2": curvature, "sigma_68": sigma}
        return {name: np.float64(value) for name, value in own.items()}

    corners = (values(c2, sigma) for c2 in (0.4, 0.6) for sigma in (0.25, 0.35))
    fewest = reduction.fewest_components(regression, [values(0.5, 0.3), *corners])
    counts = (fewest.log_weight > IMPOSSIBLE).sum(axis=0)
    assert counts.mean() < len(regression.components.log_weight) / 5

    def errors(components):
        prediction = Prediction.of(components, regression.ingredients(values(0.53, 0.28)))
        found = log_outputs(regression, prediction) - np.log(regression.scaling.spread[-1])
        return np.abs(found - by_quadrature(data, 0.53, 0.28))

    assert errors(regression.components).mean() < 0.003
    # The tolerance of 0.01 is enforced at those five points, and this lies between them.
    assert (errors(fewest) < errors(regression.components) + 0.015).all()


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::astropy_tcup.TcupWarning")
def test_a_large_samples_posterior_matches_quadrature():
    data, fixed = parabola(4000), {"c0": True, "c1": True}
    model = Polynomial1D(2, c1=1, c2=0.5, fixed=fixed)
    fitted = NcupFitter(x_prior=CLUMPS, sigma_68=0.3)(model, **data)
    grid = np.linspace(0.47, 0.53, 61)
    log_density = np.array([by_quadrature(data, value, 0.3).sum() for value in grid])
    assert_agree(fitted.posterior["c2"], grid_quantiles(grid, log_density, 0), 0.12)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng: Case("line", "uniform", "normal", 0.2).simulate(rng, 300),
        pytest.param(
            lambda rng: Case("decay", "log-normal", "no", 0.2).simulate(rng, 6000),
            marks=pytest.mark.lengthy,
        ),
        pytest.param(lambda rng: limits_on_both(rng, size=200), marks=pytest.mark.lengthy),
    ],
)
@float64()
def test_the_log_density_changes_by_only_a_constant(simulate, monkeypatch):
    """Its spread over the posterior bounds the shift of any mean, in sigmas."""
    densities = []

    def reduced(setup, density, *more):
        densities.extend([density, reduction.reduced(setup, density, *more)])
        return densities[-1]

    monkeypatch.setattr(run, "reduced", reduced)
    model, data, *_ = simulate(np.random.default_rng(0))
    setup, options = set_up_fit(
        TcupFitter(chains=1, x_prior="xd", adapt=False), model, data
    )
    done = run.sample_posterior(setup, options, Progress(False))
    full, cheap = (
        done.sampler(own, options, Workers(Progress(False))).gradient(
            done.chains.positions[0, ::10]
        )[0]
        for own in densities
    )
    assert 0 < np.std(full - cheap) < 0.06


@pytest.mark.lengthy
def test_a_flat_relation_does_not_hide_that_a_true_input_has_two_peaks():
    """The sampler can merge them, but the table of objects must not."""
    rng = np.random.default_rng(0)
    x = np.append(0.4, rng.normal(rng.choice([-2, 2], 99), 1))
    prior = dist.MixtureSameFamily(
        dist.Categorical(np.ones(2) / 2), dist.Normal(np.array([-2.0, 2.0]), 0.1)
    )
    fitter = NcupFitter(x_prior=prior, priors="wide")
    fitted = fitter(Linear1D(0, fixed={"slope": True}), x, rng.normal(size=100), 1.0, 0.5)
    assert fitted.posterior.objects()["x_true"][0] == pytest.approx(2, abs=0.1)


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::astropy_tcup.TcupWarning")
def test_a_model_may_refuse_values_far_beyond_its_posterior():
    def strict(x, slope=1.0):
        if np.any(np.abs(slope - 1) > 0.1):
            raise ValueError("off the grid of templates")
        return slope * x

    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    model, fitter = custom_model(strict)(), NcupFitter(sigma_68=0.6, chains=1, draws=100)
    yerr = AsymmetricError(0.09, 0.11)
    fitted = fitter(model, x, rng.normal(x, 0.6), yerr=yerr)
    assert fitted.slope.value == pytest.approx(1, abs=0.04)
