"""Models that only NumPy can evaluate."""

import math

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from scipy import integrate, stats

from astropy_tcup import (
    ConvergenceWarning,
    NcupFitter,
    TcupFitter,
    TcupWarning,
    UnconstrainedWarning,
    compare,
    load,
    plot,
    save,
)
from astropy_tcup._inference import slices as slicing
from astropy_tcup._inference.setup import set_up
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.model.function import ModelFunction
from astropy_tcup._inputs.settings import Settings
from astropy_tcup._results.export import log_likelihoods
from benchmarks.recipes import s68

from ...helpers import assert_agree, assert_recovers, grid_quantiles, line


@pytest.fixture(scope="module")
def power_law():
    rng = np.random.default_rng(0)
    x = np.linspace(1, 10, 40) * u.GHz
    y = (5 * (x.value / 3) ** -0.7 + rng.normal(0, 0.15, 40)) * 1e-3 * u.Jy
    y[20] *= 2
    upper = np.arange(40) == 39
    y[upper] = 3 * u.mJy
    model = models.PowerLaw1D(4 * u.mJy, 3000 * u.MHz, 1, fixed={"x_0": True})
    data = {"x": x, "y": y, "yerr": 0.1 * u.mJy, "upper_limit": upper}
    return TcupFitter()(model, **data), data


@pytest.mark.lengthy
def test_power_law_with_units_and_a_limit(power_law):
    fitted, _ = power_law
    assert fitted.posterior.fit_info["sampler"] == "nuts"
    assert_recovers(fitted, amplitude=5 * u.mJy, alpha=0.7)
    assert fitted.x_0.quantity == 3 * u.GHz
    band = fitted.posterior.predict(3 * u.GHz)[:, 0]
    assert u.allclose(band, fitted.posterior["amplitude"])
    assert fitted.posterior.objects(draws=200)["outlier_probability"].argmax() == 20
    assert plot.fit(fitted).get_ylabel() == r"y [$\mathrm{Jy}$]"


@pytest.mark.filterwarnings("ignore::astropy_tcup.ComparisonWarning")
@pytest.mark.lengthy
def test_a_curve_compares_and_saves(power_law):
    fitted, data = power_law
    save(fitted, "curve.asdf")
    table = compare(
        {"line": TcupFitter()(models.Linear1D(), **data), "curve": load("curve.asdf")}
    )
    assert table["name"][0] == "curve"
    assert table["elpd_diff"][1] < -3 * table["se_diff"][1]


@pytest.mark.parametrize("x_prior", ["xd", "joint"])
@pytest.mark.lengthy
def test_a_line_written_as_a_curve_has_the_lines_posterior(x_prior):
    def with_priors(model):
        model.slope.prior, model.intercept.prior = dist.Normal(2, 0.1), dist.Normal(0, 3)
        return model

    curve = models.custom_model(
        lambda x, slope=1.0, intercept=0.0: abs(slope) * x + intercept
    )
    fitter, data = NcupFitter(priors="wide", x_prior=x_prior), line(20, xerr=0.3)
    first, second = (
        fitter(with_priors(m), *data, corr=0.5) for m in (curve(), models.Linear1D())
    )
    assert first.posterior.fit_info["sampler"] == "nuts"
    for name in ("slope", "intercept", "sigma_68"):
        assert_agree(first.posterior[name], second.posterior[name])
    with pytest.raises(ValueError, match="ASDF cannot hold"):
        save(first, "custom.asdf")


@pytest.mark.lengthy
def test_a_curve_that_bends_within_the_error_bars_matches_brute_force():
    rng = np.random.default_rng(0)
    true = rng.normal(0, 1.5, 15)
    x, y = rng.normal(true, 0.5), rng.normal(true**2, 0.2)
    model = models.Polynomial1D(2, c2=1, fixed={"c1": True})
    draws = TcupFitter(x_prior=dist.Normal(0, 1.5), nu=4)(model, x, y, 0.5, 0.2).posterior
    assert draws.fit_info["sampler"] == "nuts"

    grid, noise = np.linspace(-7, 7, 2801)[:, None], np.linspace(-1.5, 1.5, 601)
    for index in np.argsort(draws["sigma_68"])[[1000, 3000]]:
        found = next(log_likelihoods(draws._record, np.array([[index]])))[0, 0]
        c0, c2, sigma_68 = (draws[name][index] for name in ("c0", "c2", "sigma_68"))
        scatter = stats.t(4, scale=sigma_68 / s68(4))
        for row in range(15):
            prior = stats.norm.pdf(grid, 0, 1.5) * stats.norm.pdf(grid, x[row], 0.5)
            terms = scatter.pdf(y[row] - noise - c0 - c2 * grid**2) * stats.norm.pdf(
                noise, 0, 0.2
            )
            expected = prior[:, 0] @ integrate.trapezoid(terms, noise) / prior.sum()
            assert found[row] == pytest.approx(np.log(expected), abs=0.02)


@pytest.mark.lengthy
def test_a_best_fit_at_the_edge_of_the_curves_domain():
    root = models.custom_model(lambda x, a=1.0, end=11.0: a * np.sqrt(end - x))
    x = np.linspace(0, 9.9, 40)
    y = np.random.default_rng(0).normal(root(2, 9.9)(x), 0.3)
    y[-1] = -0.3
    with pytest.warns(ConvergenceWarning, match="diverged.*emcee"):
        by_nuts = NcupFitter(sigma_68=0)(root(), x, y, yerr=0.3)
    by_emcee = NcupFitter(sigma_68=0, sampler="emcee")(root(), x, y, yerr=0.3)
    axes = np.linspace(1.8, 2.2, 201), np.linspace(9.9001, 10.3, 2000)
    a, end = (grid[..., None] for grid in np.meshgrid(*axes, indexing="ij"))
    level = stats.norm.logpdf(y, a * np.sqrt(end - x), 0.3).sum(axis=-1)
    for posterior in (by_nuts.posterior, by_emcee.posterior):
        assert_agree(posterior["a"], grid_quantiles(axes[0], level, 0))
        assert_agree(posterior["end"], grid_quantiles(axes[1], level, 1), 0.35)


def test_broken_power_law():
    x = np.geomspace(1, 100, 60)
    y = np.random.default_rng(0).normal(models.BrokenPowerLaw1D(10, 12, -0.5, 1)(x), 0.3)
    fitted = TcupFitter()(models.BrokenPowerLaw1D(5, 20, 0, 0.5), x, y, yerr=0.3)
    assert_recovers(fitted, amplitude=10, x_break=12, alpha_1=-0.5, alpha_2=1)


def test_a_line_on_a_continuum_far_from_zero():
    x = np.linspace(6550, 6580, 60)
    y = np.random.default_rng(0).normal(models.Gaussian1D(3, 6563, 2)(x) + 1, 0.1)
    fitted = NcupFitter()(
        models.Gaussian1D(2, 6562, 3) + models.Linear1D(0, 1), x, y, yerr=0.1
    )
    assert_recovers(fitted, amplitude_0=3, mean_0=6563, slope_1=0, intercept_1=1)
    assert np.std(y - fitted(x)) < 0.1


def test_tied_and_bounded_parameters(tmp_path):
    x = np.linspace(-5, 5, 60)
    truth = models.Gaussian1D(3, 1, 0.6) + models.Linear1D(0.1, 1.5)
    y = np.random.default_rng(0).normal(truth(x), 0.1)
    model = models.Gaussian1D(2, 0.7, 1, bounds={"mean": (1.0, 3)}) + models.Linear1D(0, 1)
    model.intercept_1.tied = lambda m: m.amplitude_0 / 2
    fitted = TcupFitter()(model, x, y, yerr=0.1)
    draws = fitted.posterior
    assert_recovers(fitted, amplitude_0=3, stddev_0=0.6, slope_1=0.1)
    np.testing.assert_array_equal(draws["intercept_1"], draws["amplitude_0"] / 2)
    assert fitted.intercept_1 == fitted.amplitude_0 / 2
    assert draws["mean_0"].min() >= 1
    with pytest.raises(ValueError, match="intercept_1 is tied"):
        save(fitted, "tied.asdf")
    assert not list(tmp_path.iterdir())


@pytest.mark.lengthy
def test_degenerate_parameters_are_named_and_the_curve_is_still_right():
    x = np.linspace(1, 10, 40)
    y = np.random.default_rng(0).normal(5 * x**-0.7, 0.1)
    with pytest.warns(TcupWarning) as caught:
        fitted = NcupFitter()(models.PowerLaw1D(), x, y, yerr=0.1)
    assert caught[0].category is UnconstrainedWarning
    assert "amplitude, x_0 unconstrained" in str(caught[0].message)
    np.testing.assert_allclose(fitted(x), 5 * x**-0.7, atol=0.2)


def test_a_parameter_that_the_data_barely_touch_is_named():
    x, y, _, yerr = line()
    model = models.Linear1D(2, 1) + models.Gaussian1D(
        1, 25, 2, fixed={"mean": True, "stddev": True}
    )
    model.amplitude_1.bounds = (0, 5)
    with pytest.warns(UnconstrainedWarning, match="leave amplitude_1 unconstrained"):
        NcupFitter()(model, x, y, yerr=yerr)


@pytest.mark.parametrize(
    ("model", "units"),
    [
        (
            models.custom_model(lambda x, a=1.0: x * math.exp(np.asarray(a).item()))(),
            (None, None),
        ),
        (models.custom_model(lambda x, a=1.0: a * x / np.max(a * x))(), (None, None)),
        (models.custom_model(lambda x, a=2 * u.km / u.h: a * x)(), (u.s, u.m)),
        (models.BlackBody(5000 * u.K), (u.um, u.MJy / u.sr)),
    ],
)
def test_awkward_models_evaluate_as_they_are_called(model, units):
    x = np.linspace(1, 2, 5)
    parameters = np.outer([1, 1.5], model.parameters)
    found = ModelFunction(model, x[None], units)(parameters, x[None])
    for row, values in zip(parameters, found, strict=True):
        twin = model.copy()
        twin.parameters = row
        expected = twin(x) if units[0] is None else twin(x * units[0]).to_value(units[1])
        np.testing.assert_allclose(values, expected)


@pytest.mark.parametrize("x_prior", [dist.Normal(0, 3), dist.Uniform(-6, 6)])
def test_a_sharper_curve_gets_more_slices(x_prior):
    rng = np.random.default_rng(0)
    true = rng.uniform(-4, 4, 30)

    def slices(width):
        model = models.Gaussian1D(1, 0, width)
        data = (rng.normal(true, 0.5), rng.normal(model(true), 0.02), 0.5, 0.02)
        call = read_call(
            model, data, {}, Settings("normal", x_prior=x_prior, sigma_68=0.01), None
        )
        values = dict(zip(model.param_names, model.parameters, strict=True))
        rough = set_up(call.regression, call.parameters, wide=True).fits[0]
        count, resolved = slicing.enough_slices(call.regression, values, rough)
        return count if resolved else np.inf

    assert slices(20) <= 16 < slices(0.5) < slices(0.02) == np.inf


def test_the_size_limit_counts_the_slices(monkeypatch):
    monkeypatch.setattr(slicing, "_MAX_SLICES", 2000)
    rng, narrow = np.random.default_rng(0), models.Gaussian1D(5, 0, 0.2)
    true = rng.normal(0, 1, 300)
    data = rng.normal(true, 0.2), rng.normal(narrow(true), 0.05), 0.2, 0.05
    with pytest.raises(ValueError, match=r"300 points, and the limit .* needs \d+ slices"):
        NcupFitter()(narrow, *data)
