"""The posterior with parameters that differ between groups."""

from itertools import product

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling import models
from numpyro import handlers
from scipy import stats
from scipy.linalg import block_diag

from astropy_tcup import NcupFitter, TcupFitter, UnconstrainedWarning
from astropy_tcup._inference import run
from astropy_tcup._model.scatter.correlation import correlation_factor
from benchmarks import groups

from ...helpers import assert_agree, assert_recovers, grid_quantiles
from .exact import assert_normal, least_squares, log_evidence

LINE = ["slope", "intercept"]


def sample(seed=0, **how):
    data = groups.own_slopes(np.random.default_rng(seed), **how).data
    members = np.equal.outer(data["groups"], np.unique(data["groups"])).astype(float)
    return data, members


def of_group(fitted, label):
    return fitted.posterior.for_group(label).posterior


@pytest.mark.parametrize(
    ("vary", "epoch"),
    [
        (LINE, 0),
        (LINE, 2.4e6),
        *(pytest.param([name], 0, marks=pytest.mark.lengthy) for name in LINE),
    ],
)
def test_vary_is_least_squares_with_a_term_for_each_group(vary, epoch):
    data, members = sample(count=4, size=60)
    terms = {"slope": data["x"][:, None], "intercept": np.ones((60, 1))}
    blocks = [terms[name] * (members if name in vary else 1) for name in LINE]
    values, cov = least_squares(np.hstack(blocks), data["y"], 0.1 * np.eye(60))
    data["x"] = data["x"] + epoch
    fitted = NcupFitter(sigma_68=0.3)(models.Linear1D(), **data, vary=vary)

    slopes = blocks[0].shape[1]
    mean = np.arange(len(values)) < slopes
    assert_normal(fitted.posterior["slope"], values[mean].mean(), cov[mean][:, mean].mean())
    last = of_group(fitted, 3)
    assert_normal(last["slope"], values[slopes - 1], cov[slopes - 1, slopes - 1])
    assert_normal(last["intercept"] + epoch * last["slope"], values[-1], cov[-1, -1])


@pytest.mark.lengthy
def test_each_class_has_the_posterior_of_a_fit_of_its_own():
    """They differ in their scatter and in their spread of true inputs, too."""
    model, data, _ = groups.classes(np.random.default_rng(0), size=240)
    fitted, labels = NcupFitter()(model, **data, vary=True), data.pop("groups")
    for label in (0, 1):
        own = {name: np.broadcast_to(a, 240)[labels == label] for name, a in data.items()}
        alone = NcupFitter(priors="wide")(model, **own).posterior
        for name in alone:
            assert_agree(of_group(fitted, label)[name], alone[name])


@pytest.mark.lengthy
def test_each_group_has_the_users_prior_and_bounds():
    data, members = sample(count=3, size=30, spread=0.5)
    model = models.Linear1D(fixed={"intercept": True}, bounds={"slope": (0.9, None)})
    model.slope.prior = dist.Normal(1.2, 0.1)
    fitted = NcupFitter(sigma_68=0.3)(model, **data, vary="slope")
    for label, x in enumerate(data["x"] * members.T):
        precision = x @ x / 0.1 + 100
        mean, error = (x @ data["y"] / 0.1 + 120) / precision, precision**-0.5
        exact = stats.truncnorm((0.9 - mean) / error, np.inf, mean, error)
        assert_agree(of_group(fitted, label)["slope"], exact.ppf([0.16, 0.5, 0.84]))


def spread_prior(spreads, error, scale):
    """On a grid that is even in the logarithm."""
    return np.log(spreads / np.hypot(spreads, error) / (1 + (spreads / scale) ** 2))


@pytest.mark.lengthy
@pytest.mark.parametrize(("count", "size"), [(5, 60), (40, 60)])
def test_a_pooled_slope_matches_quadrature(count, size):
    """Of 40 groups, most have one object. The offsets have a known width."""
    data, members = sample(count=count, size=size, spread=0.6, even=False)
    fitter = NcupFitter(sigma_68=0.3)
    posterior = fitter(models.Linear1D(), **data, pool="slope", group_err=0.5).posterior
    design, same = np.column_stack([data["x"], np.ones(size)]), members @ members.T
    spreads = np.geomspace(0.01, 10, 150)
    covs = [
        0.1 * np.eye(size) + same * (0.5**2 + spread**2 * np.outer(data["x"], data["x"]))
        for spread in spreads
    ]
    # The typical error of one group's slope.
    error = np.median(np.sqrt(0.1 / (data["x"] ** 2 @ members)))
    levels = [log_evidence(design, data["y"], cov) for cov in covs]
    levels += spread_prior(spreads, error, 15)
    assert_agree(
        np.log(posterior["slope_spread"]), grid_quantiles(np.log(spreads), levels, 0)
    )

    weights, grid = np.exp(levels - levels.max()), np.linspace(-2, 4, 2000)
    fits = [least_squares(design, data["y"], cov) for cov in covs]
    density = weights @ [stats.norm.pdf(grid, a[0], np.sqrt(c[0, 0])) for a, c in fits]
    assert_agree(posterior["slope"], grid_quantiles(grid, np.log(density), 0))


@pytest.mark.lengthy
@pytest.mark.parametrize("epoch", [0, 2.4e6])
def test_pooled_lines_match_quadrature_wherever_x_is_zero(epoch):
    """The spreads are well measured, so their priors are 1 / spread."""
    data, _ = sample(count=12, size=144, spread=0.5)
    x = data["x"] - data["x"].mean()
    fitted = NcupFitter(sigma_68=0.3)(
        models.Linear1D(), **data | {"x": data["x"] + epoch}, pool=LINE
    )
    order = np.argsort(data["groups"], kind="stable")
    design = np.column_stack([x, np.ones(144)])[order]
    logs, correlations = np.linspace(-1.9, 0.6, 22), np.linspace(-0.9, 0.9, 10)
    levels = np.empty((22, 22, 10))
    for i, j, k in np.ndindex(levels.shape):
        spreads, rho = np.exp(logs[[i, j]]), correlations[k]
        cov = np.outer(spreads, spreads) * [[1, rho], [rho, 1]]
        cov = block_diag(*(own @ cov @ own.T for own in np.split(design, 12)))
        levels[i, j, k] = log_evidence(design, data["y"][order], cov + 0.1 * np.eye(144))
    assert_agree(np.log(fitted.posterior["slope_spread"]), grid_quantiles(logs, levels, 0))


@pytest.mark.lengthy
def test_the_correlations_have_a_uniform_prior():
    """Each is then 2 Beta(a, a) - 1, where a is half of the matrix's size."""
    with jax.enable_x64(True):
        factors = jax.vmap(lambda key: handlers.seed(correlation_factor, key)("pool", 3))(
            jax.random.split(jax.random.key(0), 4000)
        )
    matrices = np.einsum("sik,sjk->sij", *[np.asarray(factors)] * 2)
    np.testing.assert_allclose(np.einsum("sii->si", matrices), 1)
    for pair in matrices[:, *np.tril_indices(3, -1)].T:
        assert stats.kstest(pair, stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 0.001


@pytest.mark.lengthy
def test_pooled_scatters_match_quadrature():
    """Given the line, only each group's sum of squares matters."""
    _, data, _ = groups.own_scatters(np.random.default_rng(0), count=12, size=15)
    model = models.Linear1D(1, 0, fixed={"slope": True, "intercept": True})
    fitter = NcupFitter(sigma_prior=dist.LogUniform(0.01, 10))
    posterior = fitter(model, **data, pool="sigma_68").posterior
    squares = np.bincount(data["groups"], (data["y"] - data["x"]) ** 2)
    logs, centres = np.linspace(-3, 1, 400), np.linspace(-2, -0.4, 100)
    widths, variance = np.linspace(0.02, 1.5, 100), np.exp(2 * logs) + 0.1**2
    each = np.exp(-(squares[:, None] / variance + 15 * np.log(variance)) / 2)
    prior = stats.norm.pdf(logs, centres[:, None, None], widths[:, None])
    weights = (prior @ each.T).prod(axis=-1) * stats.halfnorm.pdf(widths)
    mean = np.exp(centres[:, None] + widths**2 / 2)
    for name, values in (
        ("sigma_68", mean),
        ("sigma_68_spread", mean * np.expm1(widths**2) ** 0.5),
    ):
        points = np.quantile(
            values, [0.16, 0.5, 0.84], weights=weights, method="inverted_cdf"
        )
        assert_agree(posterior[name], points)


@pytest.mark.lengthy
def test_a_true_spread_of_zero_gives_the_common_slope():
    data, members = sample(count=30, size=300, spread=0)
    posterior = NcupFitter()(models.Linear1D(), **data, pool=LINE).posterior
    design = np.column_stack([data["x"], members])
    values, cov = least_squares(design, data["y"], 0.1 * np.eye(300))
    assert abs(np.median(posterior["slope"]) - values[0]) < 0.5 * np.sqrt(cov[0, 0])
    assert np.std(posterior["slope"]) < 1.3 * np.sqrt(cov[0, 0])
    assert np.quantile(posterior["slope_spread"], 0.95) < 0.1


@pytest.mark.lengthy
def test_classes_of_a_curve_may_have_their_features_far_apart():
    rng, labels = np.random.default_rng(0), np.repeat(["a", "b"], 60)
    x = np.tile(np.linspace(0, 30, 60), 2)
    y = rng.normal(models.Gaussian1D.evaluate(x, 4, np.where(labels == "a", 6, 22), 1), 0.2)
    fitted = NcupFitter()(models.Gaussian1D(3, 7, 1.5), x, y, groups=labels, vary="mean")
    assert_recovers(fitted, amplitude=4, stddev=1, mean=14)
    assert_recovers(fitted.posterior.for_group("b"), mean=22)


@pytest.mark.lengthy
def test_simplifying_a_large_samples_likelihood_does_not_move_its_classes(monkeypatch):
    """Its population has many Gaussians, which the sampler replaces by a few."""
    rng, labels = np.random.default_rng(0), np.arange(3000) % 2
    x = rng.uniform(0, 3, 3000)
    data = rng.normal(x, 0.15), rng.normal((1 + labels) * x, 0.2), 0.15, 0.05
    fits = [NcupFitter()(models.Linear1D(), *data, groups=labels, vary=True)]
    monkeypatch.setattr(run, "reduced", lambda setup, density, *_: density)
    fits.append(NcupFitter()(models.Linear1D(), *data, groups=labels, vary=True))
    assert fits[0].posterior.fit_info["n_components"] > 2
    for label, name in product((0, 1), fits[0].posterior):
        assert_agree(*(of_group(fit, label)[name] for fit in fits), 0.15)


@pytest.mark.lengthy
def test_a_tie_holds_within_each_group():
    model, data, _ = groups.profiles(np.random.default_rng(0), count=3)
    model.stddev.tied = lambda model: model.amplitude / 5
    fitted = NcupFitter()(model, **data, vary=["amplitude", "mean"])
    for own in (fitted.posterior, of_group(fitted, 1)):
        np.testing.assert_allclose(own["stddev"], own["amplitude"] / 5)


@pytest.mark.lengthy
def test_pooled_curves_with_errors_in_x():
    model, data, truth = groups.profiles(rng := np.random.default_rng(0))
    data |= {"x": rng.normal(data["x"], 0.03), "xerr": 0.03}
    fitted = TcupFitter()(model, **data, pool=["amplitude", "mean", "stddev"])
    assert_recovers(fitted, amplitude=5, mean=0, stddev=1)
    assert_recovers(fitted.posterior.for_group(0), amplitude=truth["amplitude[0]"])


@pytest.mark.lengthy
def test_a_plane_with_one_slope_pooled_and_one_varied():
    rng, labels = np.random.default_rng(0), np.arange(300) % 10
    (x, y), slopes = rng.normal(size=(2, 300)), rng.normal(2, 0.3, 10)
    z = rng.normal(labels * x + slopes[labels] * y + 1, 0.3)
    data = rng.normal(x, 0.02), rng.normal(y, 0.1), z, 0.02, 0.1
    fitted = TcupFitter()(
        models.Planar2D(), *data, groups=labels, vary="slope_x", pool="slope_y"
    )
    assert_recovers(fitted, slope_x=4.5, slope_y=2, intercept=1, slope_y_spread=0.3)
    assert_recovers(fitted.posterior.for_group(7), slope_x=7, slope_y=slopes[7])


@pytest.mark.lengthy
def test_groups_of_one_cannot_tell_a_spread_from_the_scatter():
    data, _ = sample(count=30, size=30)
    with pytest.warns(UnconstrainedWarning, match=r"one object.*spreads of pool"):
        NcupFitter()(models.Linear1D(), **data, pool="intercept")


@pytest.mark.lengthy
def test_a_class_that_cannot_measure_its_own_slope():
    data, _ = sample(count=3, size=30)
    data["x"] = np.where(data["groups"] == 0, data["x"] / 1e4, data["x"])
    data["y"] = np.where(data["groups"] == 0, data["y"] / 5, data["y"])
    with pytest.warns(UnconstrainedWarning, match="slope unconstrained"):
        NcupFitter(sigma_68=0.3)(models.Linear1D(), **data, vary=LINE)
