"""Posterior samples in place of values and error bars."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling.fitting import NonFiniteValueError
from astropy.modeling.models import Linear1D, Planar2D, PowerLaw1D
from astropy.table import Table
from astropy.uncertainty import Distribution
from astropy.utils.masked import Masked
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import DataWarning, Likelihood, NcupFitter, load, plot, save
from astropy_tcup._inference.objects.evaluation import pointwise
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inputs.call import read_call
from astropy_tcup._inputs.data.observations import read_observations
from astropy_tcup._inputs.model.signature import read_signature
from astropy_tcup._inputs.settings import Settings
from astropy_tcup._model.measurement.moments import merged
from astropy_tcup._model.measurement.samples import fit_mixtures
from astropy_tcup._model.population.edges import HardEdges
from astropy_tcup._model.population.gaussians import Mixture
from astropy_tcup._model.population.joint import mixture_values
from benchmarks import samples as recipes
from benchmarks.recipes import s68

from .helpers import assert_agree

POPULATION = dist.Normal(0.0, 1.0)
RNG = np.random.default_rng(0)
X, NOISE = np.linspace(1, 3, 12), RNG.normal(size=(2, 12, 400))
Y, SAMPLES = np.sin(X), Distribution(X[:, None] + 0.1 * NOISE[0])


def read(model=None, **keywords):
    signature = read_signature(model or Linear1D())
    return read_observations(signature, (), {"x": SAMPLES, "y": Y} | keywords)


def log_likelihoods(data, nu):
    """Of y = 1 + x with a scatter of 0.2: ours, and the average over the raw samples."""
    with float64():
        errors = {name: data.get(name) for name in ("xerr", "yerr", "sample_log_prior")}
        likelihood = Likelihood(data["x"], data["y"], x_prior=POPULATION, **errors)
        ours = np.asarray(likelihood(lambda x: 1 + jnp.asarray(x), 0.2, nu))
    rng = np.random.default_rng(1)
    shape = next(a.distribution.shape for a in data.values() if isinstance(a, Distribution))
    x, y = (
        data[axis].distribution
        if isinstance(data[axis], Distribution)
        else rng.normal(data[axis][:, None], data[f"{axis}err"], shape)
        for axis in "xy"
    )
    weights = stats.norm.pdf(x) / np.exp(data.get("sample_log_prior", 0.0))
    scatter = stats.t(nu, scale=0.2 / s68(nu)) if nu else stats.norm(scale=0.2)
    return ours, np.log(np.average(scatter.pdf(y - 1 - x), axis=1, weights=weights))


@pytest.mark.parametrize("nu", [None, 3.0])
@pytest.mark.parametrize(
    ("recipe", "how"),
    [
        *(
            (recipes.shaped, {"shape": k})
            for k in ("skewed", "two peaks", "skewed y", "banana")
        ),
        (recipes.at_an_edge, {}),
        (recipes.under_a_prior, {}),
    ],
)
@pytest.mark.lengthy
def test_the_likelihood_is_the_average_over_the_samples(recipe, how, nu):
    data = recipe(np.random.default_rng(2), size=15, count=20_000, **how).data
    ours, raw = log_likelihoods(data, nu)
    assert np.median(np.abs(ours - raw)) < 0.015
    # Far out in a long tail, eight Gaussians leave ripples; see docs/samples.rst.
    assert np.abs(ours - raw).max() < 0.2


def test_error_bars_in_place_of_a_banana_would_fail_that_test():
    simulation = recipes.shaped(np.random.default_rng(2), "banana", 15, 20_000)
    raw, bars = (
        log_likelihoods(simulation.data, None)[1],
        recipes.as_error_bars(simulation).data,
    )
    with float64():
        plain = Likelihood(**bars, x_prior=POPULATION)(lambda x: 1 + x, 0.2)
    assert np.median(np.abs(np.asarray(plain) - raw)) > 0.1


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(30, 300))
@settings(max_examples=15)
def test_a_mixture_keeps_the_mean_and_covariance(seed, n_axes, count):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(3, (n_axes, 2, count)).cumsum(axis=0) ** rng.integers(1, 3)
    weights = rng.dirichlet(np.full(count, 3.0), 2)
    values -= (weights * values).sum(axis=-1, keepdims=True)
    values /= np.sqrt((weights * values**2).sum(axis=-1, keepdims=True))
    _, log_weight, means, covs, _ = fit_mixtures(values, weights)
    share = np.exp(log_weight)
    np.testing.assert_allclose(share.sum(axis=0), 1, atol=1e-5)
    np.testing.assert_allclose((share * means).sum(axis=1), 0, atol=1e-4)
    second = (share * (covs + means * means[:, None])).sum(axis=2)
    np.testing.assert_allclose(
        second, (weights * values * values[:, None]).sum(-1), atol=1e-3
    )


@pytest.fixture(scope="module")
def normal_fits():
    """Correlated normal errors with units, as joint samples and as error bars."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=40)
    cov = np.array([[0.04, 0.03], [0.03, 0.09]])
    values = (
        np.stack([x, rng.normal(1 + x, 0.3)]) + rng.multivariate_normal([0, 0], cov, 40).T
    )
    across, up = values[..., None] + rng.multivariate_normal([0, 0], cov, (4000, 40)).T
    fitter = NcupFitter(x_prior=POPULATION, priors="wide")
    sampled = fitter(Linear1D(), Distribution(across * u.Gyr), Distribution(up * u.mag))
    return sampled, fitter(Linear1D(), values[0] * u.Gyr, values[1] * u.mag, cov=cov)


def test_samples_from_a_normal_give_the_plain_posterior(normal_fits):
    sampled, plain = (fitted.posterior for fitted in normal_fits)
    assert sampled["slope"].unit == u.mag / u.Gyr
    for name in plain:
        expected = np.quantile(plain[name].value, [0.16, 0.5, 0.84])
        assert_agree(sampled[name].value, expected, 0.15)
    assert sampled.summary().meta["samples"] == ("x", "y")
    assert "samples" not in plain.fit_info
    assert "samples of x and y" in repr(sampled)


def test_a_file_holds_the_mixtures_and_not_the_samples(normal_fits, tmp_path):
    for name, fitted in zip(("sampled", "plain"), normal_fits, strict=True):
        save(fitted, f"{name}.asdf")
    sizes = [(tmp_path / f"{name}.asdf").stat().st_size for name in ("sampled", "plain")]
    assert sizes[0] < sizes[1] + 30_000
    tables = (a.posterior.objects(draws=10) for a in (normal_fits[0], load("sampled.asdf")))
    np.testing.assert_array_equal(*(table.as_array() for table in tables))


def test_the_contour_of_a_normal_is_its_ellipse(normal_fits):
    ax = plot.fit(normal_fits[0], outliers=None)
    contours = next(a for a in ax.collections if len(a.get_paths()) == 40).get_paths()
    sizes = np.array([np.ptp(path.vertices, axis=0) for path in contours])
    np.testing.assert_allclose(sizes.mean(axis=0), [0.4, 0.6], rtol=0.03)


@pytest.mark.filterwarnings("ignore::astropy_tcup.NoisyInputWarning")
@pytest.mark.lengthy
def test_a_hard_edge_is_kept():
    model, data, _ = recipes.at_an_edge(np.random.default_rng(4), 40, 4000)
    # This object's output asks for a negative age.
    data["y"][row := data["x"].pdf_mean().argmin()] = 0.0
    fitted = NcupFitter(sigma_68=0.2, x_prior=POPULATION)(model, **data)
    table = fitted.posterior.objects()
    assert 0 <= table["x_true"][row] < 0.1
    assert (table["x_true"] > 0).all()
    # A bar runs from 16 to 84 %, and so stops short of the edge too.
    bars = plot.fit(fitted, outliers=None).containers[0][2][0].get_segments()
    expected = np.quantile(data["x"].distribution, [0.16, 0.84], axis=1).T
    np.testing.assert_allclose(np.array(bars)[..., 0], expected, atol=0.02)


def edge_call(size, **settings):
    model, data, _ = recipes.at_an_edge(np.random.default_rng(9), size, 1000)
    return read_call(model, (), data, Settings("normal", **settings), None), data


def test_the_population_is_truncated_at_an_edge():
    """It is exponential, with a mean and a variance of 1."""
    call = edge_call(1000)[0]
    edges, scaling = call.regression.edges, call.regression.scaling
    assert (edges.axes, edges.sides) == ((0,), (-1,))
    assert scaling.restore_inputs(edges.places).item() == pytest.approx(0, abs=1e-4)
    whole = merged(edges.of_population(call.population.scaled(scaling).for_all_objects()))
    assert scaling.restore_inputs(whole.values).item() == pytest.approx(1, abs=0.1)
    assert whole.cov.item() * scaling.spread[0] ** 2 == pytest.approx(1, abs=0.25)
    assert HardEdges.found_in(read().data) is None


def test_a_sampled_population_is_normalised_within_the_edge():
    (call, data), population = (
        edge_call(30, x_prior="joint"),
        stats.truncnorm(0.5, np.inf, -1, 2),
    )
    gaussian = Mixture(np.ones(1), -np.ones((1, 1)), np.full((1, 1, 1), 4.0))
    values = {"slope": 1.0, "intercept": 1.0, "sigma_68": np.float64(0.4)}
    ours = pointwise(
        call.regression, [values | mixture_values(gaussian)], with_inputs=True
    )[0]
    ages = data["x"].distribution
    terms = population.pdf(ages) * stats.norm.pdf(
        data["y"][:, None], 1 + ages, np.hypot(0.4, 0.1)
    )
    # The inputs' density is in scaled units.
    expected = np.log(terms.mean(axis=1) * call.regression.scaling.spread[0])
    np.testing.assert_allclose(ours, expected, atol=0.05)


def test_a_new_object_may_be_samples_too(normal_fits):
    rng = np.random.default_rng(5)
    ages = Distribution(rng.normal(rng.choice([-1, 1], (1, 2000)), 0.05) * u.Gyr)
    draws = normal_fits[1].posterior.predict(ages, population=False, draws=400).value
    assert np.mean(draws < 0.5) == pytest.approx(0.5, abs=0.08)
    assert not ((draws > 0.5) & (draws < 1.5)).any()


def test_units_masks_and_table_columns():
    expected = read().data
    model = Linear1D(1 / u.m, 0 * u.one)
    converted = read(model, x=SAMPLES * u.km).data
    np.testing.assert_allclose(converted.plus[0], 1000 * expected.plus[0])
    column = Table({"age": SAMPLES})["age"]
    assert read(x=column).labels[0] == "age"
    np.testing.assert_array_equal(read(x=column).data.values, expected.values)
    spoiled = SAMPLES.distribution.copy()
    spoiled[3] = np.nan
    masked = Masked(Distribution(spoiled * u.m), mask=np.arange(12) == 3)
    for keywords in (
        {"x": masked},
        {"x": Distribution(spoiled), "filter_non_finite": True},
    ):
        assert np.flatnonzero(~read(**keywords).used).tolist() == [3]


def test_only_samples_of_one_length_are_joint():
    same = Distribution(Y[:, None] + 0.1 * (NOISE[0] + NOISE[1]))
    np.testing.assert_allclose(read(y=same).data.correlation[0, 1], 0.5**0.5, atol=0.1)
    assert read(y=Distribution(same.distribution[:, :300])).data.correlation is None


def test_samples_that_are_all_the_same_are_an_exact_value():
    data = read(x=Distribution(X[:, None] * np.ones(50))).data
    np.testing.assert_array_equal(data.inputs[0], X)
    assert not data.noisy_inputs.size


def test_samples_on_one_axis_beside_a_covariance_of_the_others():
    cov = np.array([[0.04, 0.01], [0.01, 0.04]])
    data = read(Planar2D(), x=X, y=Y, z=SAMPLES, cov_x=cov).data
    np.testing.assert_allclose(data.correlation[0, 1], 0.25)
    assert data.sampled.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"xerr": 0.1}, ValueError, "x is a Distribution.*xerr cannot be given"),
        ({"y": SAMPLES, "weights": 1.0}, ValueError, "y is a Distribution.*weights cannot"),
        (
            {"y": SAMPLES, "cov_y": np.eye(12)},
            ValueError,
            "y is a Distribution.*cov_y cannot",
        ),
        ({"yerr": 0.1, "corr": 0.5}, ValueError, "corr cannot be given"),
        ({"yerr": SAMPLES}, TypeError, "yerr must hold real numbers, but it holds samples"),
        (
            {"x": SAMPLES / np.arange(1.0, 13) * np.where(X > 1, 1, np.inf)},
            NonFiniteValueError,
            "x is NaN or infinite in row 0",
        ),
        (
            {"x": Distribution(NOISE[0, :, :10])},
            ValueError,
            r"x has too few samples \(as few as 10",
        ),
        ({"x": Distribution(NOISE[0].T)}, ValueError, "samples on the last axis"),
        (
            {"sample_log_prior": np.zeros(12)},
            ValueError,
            r"sample_log_prior has shape \(12,\)",
        ),
        (
            {"sample_log_prior": np.where(NOISE[0] > 3, -np.inf, 0)},
            NonFiniteValueError,
            "sample_log_prior is NaN",
        ),
        ({"x": X, "sample_log_prior": NOISE[0]}, ValueError, "none of x, y is"),
        (
            {"upper_limit": {"x": X > 2}},
            ValueError,
            "upper_limit or lower_limit cannot apply to x",
        ),
        ({"selected_above": {"x": 0.0}}, ValueError, "selected_below cannot apply to x"),
        (
            {
                "model": PowerLaw1D(1, 1 * u.Hz, 1),
                "x": SAMPLES * u.m,
                "equivalencies": u.spectral(),
            },
            u.UnitsError,
            "The samples of x are in 'm'",
        ),
    ],
)
def test_bad_samples_are_refused_by_name(keywords, error, message):
    with pytest.raises(error, match=message):
        read(**keywords)


def test_a_prior_that_leaves_few_effective_samples_is_named():
    log_prior = np.where(np.arange(12)[:, None] == 5, -3 * NOISE[0], -0.1 * NOISE[0])
    with pytest.warns(DataWarning, match=r"too few effective samples \(.*\) in row 5\."):
        read(sample_log_prior=log_prior)


def test_samples_that_no_small_mixture_describes_are_named():
    x, y = np.random.default_rng(6).normal(size=(2, 12, 4000))
    radius = np.hypot(x[7], y[7]) * RNG.normal(1, 0.01, 4000)
    x[7], y[7] = x[7] / radius, y[7] / radius
    with pytest.warns(DataWarning, match=r"x and y poorly in row 7,"):
        read(x=Distribution(x), y=Distribution(y))


@pytest.mark.parametrize("axis", ["x", "y"])
def test_samples_that_are_correlated_between_objects_name_cov_y(axis):
    shared = Distribution(X[:, None] + 0.1 * NOISE[1] + 0.07 * RNG.normal(size=400))
    with pytest.warns(DataWarning, match=f"{axis} are correlated between objects.*cov_y"):
        read(**{axis: shared})


@pytest.mark.parametrize("size", [3, 12, 500])
def test_slow_chains_are_not_taken_for_correlated_objects(size):
    chains = np.random.default_rng(7).normal(size=(size, 40)).repeat(50, axis=1)
    chains += np.random.default_rng(8).normal(0, 0.5, chains.shape)
    assert read(x=Distribution(chains), y=np.arange(size)).data.size == size
