"""The true inputs of groups: a population for each, and inputs that a group shares."""

import warnings

import numpy as np
import pytest
from astropy.modeling import models
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import NcupFitter, NoisyInputWarning, TcupFitter
from astropy_tcup._model.data import Data
from astropy_tcup._model.population.by_group import fit_group_populations
from benchmarks import groups

from ...helpers import assert_agree, assert_recovers, grid_quantiles


def as_data(x, error):
    values = np.vstack([x, np.zeros(np.shape(x)[-1])])
    errors = np.full_like(values, error)
    return Data(values, errors, errors, None, np.zeros(values.shape[1], int))


def test_balanced_groups_get_the_shrinkage_of_the_analysis_of_variance():
    rng, index = np.random.default_rng(0), np.arange(300).repeat(3)
    x = rng.normal(rng.normal(0, 0.5, 300)[index], np.hypot(0.5, 0.3))
    found = fit_group_populations(as_data(x, 0.3), index)
    table = x.reshape(300, 3)
    means, noise = table.mean(axis=1), table.var(axis=1, ddof=1).mean() / 3
    between = means.var(ddof=1) - noise
    assert found.between[0, 0] == pytest.approx(between, rel=0.05)
    expected = (means - means.mean()) * between / (between + noise)
    assert np.std(found.shifts[0] - expected) < 0.1 * np.sqrt(noise)


def test_large_groups_have_their_own_deconvolved_widths():
    rng, index = np.random.default_rng(0), np.arange(3).repeat(2000)
    x = rng.normal(0, np.hypot([0.3, 1, 2], 0.3)[index])
    widths = np.sqrt(x.reshape(3, -1).var(axis=1) - 0.3**2)
    factors = fit_group_populations(as_data(x, 0.3), index).factors[0]
    np.testing.assert_allclose(factors / factors[1], widths / widths[1], rtol=0.02)


@given(st.integers(0, 1000), st.integers(2, 30), st.sampled_from([0.0, 0.1, 3.0]))
def test_the_populations_do_not_depend_on_the_order_of_groups(seed, count, error):
    """Two inputs, of which one may be constant within each group."""
    rng = np.random.default_rng(seed)
    index = np.append(np.arange(count), rng.integers(count, size=seed % 40))
    x = rng.normal(rng.normal(size=(2, count))[:, index], [[1], [seed % 2]])
    data, order = as_data(x, error), rng.permutation(count)
    first, second = (fit_group_populations(data, own) for own in (index, order[index]))
    for one, other in zip(first[:2], second[:2], strict=True):
        np.testing.assert_allclose(one, other[:, order], 1e-3, 1e-4, equal_nan=False)


def within_slope(data):
    """The slope within the groups, corrected for the noise by the method of moments."""
    x, y = (data[name].reshape(20, -1) for name in "xy")
    x, y = (a - a.mean(axis=1, keepdims=True) for a in (x, y))
    return (x * y).sum() / ((x**2).sum() - (x.size - 20) * data["xerr"] ** 2)


@pytest.mark.parametrize(
    "x_prior", ["xd", pytest.param("joint", marks=pytest.mark.lengthy)]
)
def test_groups_at_different_inputs_give_the_slope_within_them(x_prior):
    """One population for all would give 0.8."""
    model, data, _ = groups.apart(np.random.default_rng(0), size=50)
    with warnings.catch_warnings(record=True, action="always") as caught:
        slope = NcupFitter(x_prior=x_prior)(model, **data).posterior["slope"]
    assert abs(np.median(slope) - within_slope(data)) < 0.4 * slope.std()
    # The errors are small beside the whole sample's spread, but not beside a group's.
    assert [w.category for w in caught] == [NoisyInputWarning] * (x_prior == "xd")


@pytest.mark.lengthy
@pytest.mark.filterwarnings("ignore::astropy_tcup.NoisyInputWarning")
def test_a_new_member_has_its_groups_population():
    model, data, _ = groups.apart(np.random.default_rng(0), size=50)
    posterior, own = NcupFitter()(model, **data).posterior, data["groups"] == 3
    mean, variance = data["x"][own].mean(), data["x"].reshape(20, -1).var(axis=1).mean()
    true = mean + (1 - 0.15**2 / variance) * 0.6
    noisy = posterior.predict(mean + 0.6, xerr=0.15, groups=3)
    assert noisy.mean() == pytest.approx(posterior.predict(true, groups=3).mean(), abs=0.02)
    # Among all the groups, the same error is too small to matter.
    noisy = posterior.predict(0.6, xerr=0.15)
    assert noisy.mean() == pytest.approx(posterior.predict(0.6).mean(), abs=0.03)


@pytest.mark.lengthy
def test_a_shared_input_matches_quadrature():
    """The groups' means of x and y are bivariate normal. Their centre integrates out."""
    model, data, _ = groups.hosts(np.random.default_rng(0), count=12, size=8)
    fitter = NcupFitter(sigma_68=0.2)
    posterior = fitter(model, **data, group_inputs="x", group_err=0.1).posterior
    means = np.array([data[name].reshape(12, 8).mean(axis=1) for name in "xy"])
    slopes, widths = np.linspace(0.5, 5, 300), np.linspace(0.1, 3, 200)
    direction = np.stack([np.ones(300), slopes], axis=-1)[:, None]
    cov = widths[:, None, None] ** 2 * direction[..., None] * direction[..., None, :]
    cov += np.diag([0.3**2, 0.1**2 + (0.2**2 + 0.1**2) / 8])
    misfit = np.einsum("abij,ji->ab", np.linalg.inv(cov), np.cov(means))
    levels = -11 / 2 * (np.linalg.slogdet(cov)[1] + misfit)
    levels += stats.gamma.logpdf(widths, 2, scale=means[0].std())
    assert_agree(posterior["slope"], grid_quantiles(slopes, levels, 0))

    # The outputs measure each group's input far better than its own error bar does.
    table, objects = posterior.groups(), posterior.objects(draws=1000)
    assert table["x_true_err"].max() < 0.25
    np.testing.assert_allclose(objects["x_true"][::8], table["x_true"], atol=0.03)


@pytest.mark.lengthy
def test_a_curve_of_a_shared_input():
    rng, labels = np.random.default_rng(0), np.arange(30).repeat(6)
    x = rng.normal(0, 1, 30)
    y = rng.normal(3 * np.exp(x / 2)[labels], 0.1)
    data = rng.normal(x, 0.1)[labels], y, 0.1, 0.05
    fitted = TcupFitter()(
        models.Exponential1D(2, 1.5), *data, groups=labels, group_inputs="x"
    )
    assert_recovers(fitted, amplitude=3, tau=2)


@pytest.mark.lengthy
def test_a_shared_input_that_is_correlated_with_the_others():
    """If its population ignored the other input, that one's slope would be too steep."""
    rng, labels = np.random.default_rng(0), np.arange(200).repeat(3)
    y = rng.normal(rng.normal(0, 1, 200)[labels], 0.1)
    x = rng.normal(y.reshape(200, 3).mean(axis=1), 0.5)
    data = rng.normal(x, 0.3)[labels], y, rng.normal(2 * x[labels] + y, 0.2), 0.3
    fitted = NcupFitter()(
        models.Planar2D(), *data, groups=labels, group_inputs="x", group_err=0
    )
    assert_recovers(fitted, slope_x=2, slope_y=1)
