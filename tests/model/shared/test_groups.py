"""The posterior with an offset for each group."""

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling import models

from astropy_tcup import DataWarning, NcupFitter, TcupFitter, UnconstrainedWarning
from benchmarks.shared import grouped

from ...helpers import assert_agree, assert_recovers, assert_same_posterior, grid_quantiles
from .exact import assert_normal, gibbs, least_squares, log_evidence


def sample(seed=0, **how):
    data = grouped(np.random.default_rng(seed), **how).data
    members = np.equal.outer(data["groups"], np.unique(data["groups"])).astype(float)
    return data, np.column_stack([data["x"], np.ones(len(members))]), members


@pytest.mark.parametrize(
    ("count", "width"), [(8, 1e-4), (8, 0.3), (8, 1e4), (60, 0.5), (1, 50.0)]
)
def test_known_widths_give_least_squares_and_its_offsets(count, width):
    """Of 60 groups, each has one object."""
    data, design, members = sample(count=count, size=60, width=width)
    widths = width * np.linspace(0.5, 1.5, count)
    data["group_err"] = dict(enumerate(widths))
    posterior = NcupFitter(sigma_68=0.3)(models.Linear1D(), **data).posterior
    assert posterior.fit_info["converged"]

    # Henderson's equations: each offset is a parameter, and its prior is one more datum.
    whole = np.block([[design, members], [np.zeros((count, 2)), np.eye(count)]])
    variances = np.append(data["yerr"] ** 2 + 0.3**2, widths**2)
    values, cov = least_squares(whole, np.pad(data["y"], (0, count)), np.diag(variances))
    for index, name in enumerate(("slope", "intercept")):
        assert_normal(posterior[name], values[index], cov[index, index])
    table, errors = posterior.groups(), np.sqrt(np.diag(cov))[2:]
    assert np.abs((table["offset"] - values[2:]) / errors).max() < 0.15
    np.testing.assert_allclose(table["offset_err"], errors, 0.1)


@pytest.mark.parametrize("count", [4, 25])
def test_an_inferred_width_matches_quadrature(count):
    """From the error of an offset to far beyond the data, its prior is 1 / width."""
    data, design, members = sample(count=count, size=75, width=0.7)
    fitter = NcupFitter(sigma_prior=dist.Uniform(0, 2))
    posterior = fitter(models.Linear1D(), **data).posterior
    sigmas, logs = np.linspace(0.1, 0.6, 40), np.linspace(-3.5, 4, 100)
    knee, reach = np.sqrt(0.11 * count / 75), 30 * 0.8
    levels = np.array(
        [
            [
                log_evidence(
                    design, data["y"], np.diag(data["yerr"] ** 2 + sigma**2) + shared
                )
                for shared in np.exp(2 * logs)[:, None, None] * (members @ members.T)
            ]
            for sigma in sigmas
        ]
    )
    levels += (
        logs - np.log(np.hypot(np.exp(logs), knee)) - np.log1p(np.exp(2 * logs) / reach**2)
    )
    assert_agree(posterior["sigma_68"], grid_quantiles(sigmas, levels, 0), 0.2)
    assert_agree(np.log(posterior["sigma_group"]), grid_quantiles(logs, levels, 1), 0.25)


@pytest.mark.parametrize("width", [1e-4, 1e3])
@pytest.mark.lengthy
def test_heavy_tails_sample_cleanly_whatever_the_offsets(width):
    data, *_ = sample(count=12, width=width)
    data["y"][-1] += 8
    fitted = TcupFitter()(models.Linear1D(), **data)
    info = fitted.posterior.fit_info
    assert (info["converged"], info["thinning"], info["priors"]) == (True, 1, "wide")
    assert_recovers(fitted, slope=1, intercept=1, sigma_68=0.3, sigma_group=width)
    objects, level = fitted.posterior.objects(draws=200), sample(count=12, width=0)[0]
    assert objects["outlier_probability"][-1] > 0.99
    # The noise is the same without the offsets, and each is measured by about 8 objects.
    miss = objects["residual"] - (level["y"] - 1 - level["x"])
    assert miss[:-1].std() < 2 * 0.34 / np.sqrt(8)


@pytest.mark.lengthy
@pytest.mark.parametrize("sampler", ["nuts", "emcee"])
def test_heavy_tails_match_a_gibbs_sampler(sampler):
    data, design, members = sample(count=8, size=40)
    data["y"][20] += 5
    fitter = TcupFitter(nu=3, sigma_prior=dist.Uniform(0, 5), sampler=sampler)
    posterior = fitter(models.Linear1D(), **data, group_err=0.5).posterior
    cov = np.diag(data["yerr"] ** 2) + 0.25 * members @ members.T
    draws = gibbs(design, data["y"], cov, 3, np.random.default_rng(0))
    for name, expected in zip(("slope", "intercept", "sigma_68"), draws, strict=True):
        assert_agree(posterior[name], expected, 0.2)


@pytest.mark.lengthy
def test_many_groups_of_a_plane_with_noisy_inputs():
    rng = np.random.default_rng(0)
    groups, (x, y) = rng.integers(90, size=300), rng.normal(size=(2, 300))
    z = rng.normal(1 + x - 2 * y + rng.normal(0, 2, 90)[groups], 0.3)
    noisy = rng.normal([x, y, z], 0.1)
    fitted = NcupFitter()(models.Planar2D(), *noisy, 0.1, 0.1, 0.1, groups=groups)
    assert_recovers(fitted, slope_x=1, slope_y=-2, sigma_68=0.3, sigma_group=2)


@pytest.mark.lengthy
def test_a_feature_is_found_among_huge_offsets_by_either_sampler():
    rng = np.random.default_rng(0)
    groups, x = rng.integers(4, size=80), rng.uniform(0, 10, 80)
    y = rng.normal(models.Gaussian1D(4, 4, 1.2)(x) + rng.normal(0, 50, 4)[groups], 0.3)
    model = models.Gaussian1D(3, 5, 1) + models.Const1D()
    data = rng.normal(x, 0.02), y, 0.02, 0.1
    fits = [NcupFitter(sampler=s)(model, *data, groups=groups) for s in ("nuts", "emcee")]
    assert_recovers(fits[0], amplitude_0=4, mean_0=4, stddev_0=1.2)
    assert_same_posterior(*fits)


@pytest.mark.lengthy
@pytest.mark.parametrize("fitter", [NcupFitter, TcupFitter])
@pytest.mark.parametrize("option", ["limits", "cut", "varying"])
def test_with_the_other_options(option, fitter):
    data, *_ = sample(size=400, **({} if option == "varying" else {option: 0.4}))
    settings = {"scatter": "varying"} if option == "varying" else {}
    fitted = fitter(**settings)(models.Linear1D(), **data)
    assert_recovers(fitted, slope=1, intercept=1, sigma_68=0.3)
    logs = np.log(fitted.posterior["sigma_group"])  # of ten groups, it is far from normal
    assert abs(np.median(logs) - np.log(0.5)) < 3.5 * logs.std()


@pytest.mark.parametrize(
    ("count", "words"), [(1, "too few groups"), (2, "too few groups"), (20, "one object")]
)
def test_a_width_that_the_data_cannot_give(count, words):
    with pytest.warns(UnconstrainedWarning, match=f"{words}.*group_err"):
        NcupFitter()(models.Linear1D(), **sample(count=count, size=20)[0])


@pytest.mark.parametrize("width", [1.0, 30.0])
def test_a_width_that_the_data_contradict(width):
    with pytest.warns(DataWarning, match="times as much as group_err"):
        NcupFitter()(models.Linear1D(), **sample(width=width)[0], group_err=0.1)


def test_three_groups_are_too_few_if_the_slope_needs_them():
    data, *_ = sample(count=3, size=30)
    data["y"] += data["groups"] - data["x"]
    with pytest.warns(UnconstrainedWarning, match="once the relation is fitted"):
        NcupFitter()(models.Linear1D(), **data | {"x": data["groups"]})
