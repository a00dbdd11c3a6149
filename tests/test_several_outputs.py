"""Whole fits of a list of models."""

import copy
import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import custom_model
from astropy.modeling.fitting import ModelsError, NonFiniteValueError
from astropy.modeling.models import Linear1D, Logarithmic1D, Planar2D, PowerLaw1D
from astropy.table import MaskedColumn
from scipy import special, stats

from astropy_tcup import (
    AsymmetricError,
    ComparisonWarning,
    DataWarning,
    NcupFitter,
    TcupFitter,
    UnconstrainedWarning,
    compare,
    load,
    plot,
    save,
)
from astropy_tcup._inference.runtime.shield import float64
from benchmarks.multivariate import several

from .helpers import line

TWO = [Linear1D(), Linear1D()]


@pytest.fixture(scope="module")
def clusters():
    """Two outputs with units and gaps, a noisy input, and a correlation of 0.9."""
    how = {"correlation": 0.9, "missing": 0.2, "xerr": 0.2}
    _, data, truth = several(np.random.default_rng(0), 2, 60, **how)
    columns = zip(data["y"], ("heat", "light"), ("keV", "Jy"), strict=True)
    y = [MaskedColumn(values, name=name, unit=unit) for values, name, unit in columns]
    return data | {"x": data["x"] * u.m, "y": y}, truth


@pytest.fixture(scope="module")
def fitted(clusters):
    return NcupFitter(x_prior=dist.Normal(0.0, 1.0))(TWO, **clusters[0])


def test_each_output_is_a_fitted_model_with_its_own_unit(fitted, clusters):
    assert isinstance(fitted, list)
    assert [own.slope.unit for own in fitted] == [u.keV / u.m, u.Jy / u.m]
    assert fitted[1](2 * u.m).unit == u.Jy
    first, second = (own.posterior for own in fitted)
    for name, truth in clusters[1].items():
        draws = np.asarray(first[name])
        assert abs(draws.mean() - truth) < 3 * draws.std(), name
    np.testing.assert_array_equal(first["output1_sigma_68"], second["sigma_68"])
    np.testing.assert_array_equal(second["output0_slope"], first["slope"])
    assert not hasattr(TWO[0], "posterior")


def test_the_correlation_is_the_same_from_each(fitted):
    first, second = (own.posterior.scatter_correlation() for own in fitted)
    assert first.shape == (4000, 2, 2)
    np.testing.assert_array_equal(first, second.mT)
    np.testing.assert_array_equal(first[:, 0, 1], fitted[0].posterior["correlation_0_1"])
    assert (first[:, [0, 1], [0, 1]] == 1).all()


def test_the_summary_lists_every_relation(fitted):
    table = fitted[1].posterior.summary()
    own = ["slope", "intercept", "sigma_68"]
    assert list(table["name"]) == [*own, *(f"output0_{a}" for a in own), "correlation_0_1"]
    assert table["rhat"].max() < 1.01
    assert not table["rhat"].mask.any()
    assert list(table["unit"][[2, 5]]) == ["Jy", "keV"]
    latex = fitted[1].posterior.summary(latex=True)["Parameter"]
    assert (latex[0], latex[3]) == ("slope (light)", "slope (heat)")
    assert "output 1 of 2" in repr(fitted[1].posterior)


def test_no_row_is_dropped(fitted, clusters):
    for own, given in zip(fitted, clusters[0]["y"], strict=True):
        info = own.posterior.fit_info
        assert (info["n_points"], info["n_dropped"]) == (60, 0)
        assert info["n_missing"] == given.mask.sum()


def test_true_values_use_every_output(fitted, clusters):
    """Against the conditional normal of each object, averaged over the draws."""
    data, posterior = clusters[0], fitted[1].posterior
    table = posterior.objects()
    np.testing.assert_array_equal(table["residual"].mask, data["y"][1].mask)
    measured = np.ma.vstack([data["x"].value, *(own.data for own in data["y"])]).T
    errors = np.transpose([data["xerr"], *data["yerr"]])

    def both(name):
        return np.transpose([np.asarray(own.posterior[name]) for own in fitted])

    design = np.hstack([np.ones((4000, 1)), both("slope")])
    mean, widths = np.pad(both("intercept"), [(0, 0), (1, 0)]), both("sigma_68")
    cov = design[:, None] * design[..., None]
    cov[:, 1:, 1:] += posterior.scatter_correlation() * widths[:, None] * widths[..., None]
    for row, values in enumerate(measured):
        seen = ~np.ma.getmaskarray(values)
        gain = cov[:, :, seen] @ np.linalg.inv(
            (cov + np.diag(errors[row] ** 2))[:, seen][:, :, seen]
        )
        centre = mean + (gain @ (values.data - mean)[:, seen, None])[..., 0]
        variance = np.einsum("sii->si", cov - gain @ cov[:, seen])
        error = np.sqrt(variance.mean(axis=0) + centre.var(axis=0))
        for axis, name in ((0, "x_true"), (2, "y_true")):
            assert abs(table[name][row] - centre[:, axis].mean()) < 0.07 * error[axis]
            assert table[f"{name}_err"][row] == pytest.approx(error[axis], rel=0.07)


@pytest.mark.parametrize("xerr", [None, 0.3])
def test_new_objects_keep_the_correlation(fitted, xerr):
    x = np.zeros(20) * u.m
    first, second = (
        own.posterior.predict(x, xerr, scatter=True, seed=3, draws=500)
        - own.posterior.predict(x, xerr, seed=3, draws=500)
        for own in fitted
    )
    expected = fitted[0].posterior["correlation_0_1"].mean()
    found = np.corrcoef(first.value.ravel(), second.value.ravel())[0, 1]
    assert found == pytest.approx(expected, abs=0.02)
    assert second.std().value == pytest.approx(
        fitted[1].posterior["sigma_68"].mean().value, 0.04
    )


def test_checks_and_arviz(fitted, clusters):
    assert all(own.posterior.check()["passed"].all() for own in fitted)
    tree, missing = fitted[1].posterior.to_arviz(thin=50), clusters[0]["y"][1].mask
    assert {"slope", "output0_slope", "correlation_0_1"} <= set(tree["posterior"].data_vars)
    np.testing.assert_array_equal(np.isnan(tree["observed_data"]["y"]), missing)
    np.testing.assert_array_equal(
        np.isnan(tree["posterior_predictive"]["y"][0, 0]), missing
    )
    other = fitted[0].posterior.to_arviz(thin=50)["log_likelihood"]["y"]
    np.testing.assert_array_equal(tree["log_likelihood"]["y"], other)


def test_files_and_copies(fitted):
    save(fitted, "all.asdf")
    save(fitted[1], "one.asdf")
    again = pickle.loads(pickle.dumps(fitted[1]))
    for copied in (load("all.asdf")[1], load("one.asdf"), again, copy.deepcopy(fitted)[1]):
        assert copied.slope.quantity == fitted[1].slope.quantity
        for method, options in (("summary", {}), ("objects", {"draws": 5})):
            ours, theirs = (
                getattr(a.posterior, method)(**options) for a in (copied, fitted[1])
            )
            assert ours.pformat(max_lines=-1) == theirs.pformat(max_lines=-1)
    save([fitted[0], again], "mixed.asdf")
    for wrong in (fitted[::-1], fitted[:1], []):
        with pytest.raises(ValueError, match="all the outputs of one fit"):
            save(wrong, "wrong.asdf")


def test_plots(fitted):
    panels = plot.fit(fitted, outliers=None)
    assert [ax.get_ylabel().split()[0] for ax in panels] == ["heat", "light"]
    (ax,) = plot.residuals(fitted)
    assert ax.get_xlabel().startswith("residual in heat")
    ellipse = next(
        a for a in ax.lines if a.get_label().startswith("intrinsic")
    ).get_xydata()
    medians = [np.median(own.posterior["sigma_68"]).value for own in fitted]
    np.testing.assert_allclose(ellipse.max(axis=0), medians, rtol=1e-3)
    correlation = np.median(fitted[0].posterior["correlation_0_1"])
    assert np.corrcoef(ellipse[:-1].T)[0, 1] == pytest.approx(correlation, abs=1e-3)
    assert len(plot.trace(fitted)) == 7
    assert len(plot.trace(fitted[1])) == 4
    assert plot.check({"a": fitted, "b": fitted}).shape == (2, 2)
    with pytest.raises(ValueError, match="lists of the same length"):
        plot.fit({"a": fitted, "b": fitted[0]})


def test_a_list_of_one_is_the_plain_call(plain_fit):
    x, y, xerr, yerr = line()
    (fitted,) = TcupFitter()([Linear1D()], x, [y], xerr, [yerr])
    np.testing.assert_array_equal(fitted.posterior["slope"], plain_fit.posterior["slope"])
    np.testing.assert_array_equal(
        fitted.posterior.scatter_correlation(), np.ones((4000, 1, 1))
    )
    save([fitted], "list.asdf")
    assert load("list.asdf")[0].slope == fitted.slope


X, Y = np.linspace(0, 1, 12), np.sin(np.arange(24.0)).reshape(2, 12)
INDEFINITE = np.array([[1, 0.8, 0.8], [0.8, 1, -0.8], [0.8, -0.8, 1]])
NONE = np.ma.masked_all(12)


@pytest.mark.parametrize(
    ("models", "keywords", "error", "message"),
    [
        (TWO, {"y": [Y[0]] * 3}, ValueError, "y has 3 entries, but there are 2 models"),
        (TWO, {"y": Y[0]}, ValueError, "y has 12 entries"),
        (TWO, {"yerr": [0.1]}, ValueError, "yerr has 1 entries"),
        (TWO, {"y": [Y[0], Y[1, :5]]}, ValueError, r"Output 1: y has shape \(5,\)"),
        (TWO, {"y": [Y[0], NONE]}, ValueError, "Output 1: y has no data"),
        (TWO, {"y": [None, Y[0]]}, ValueError, "Output 0: y has no data"),
        (
            TWO,
            {"y": [Y[0], np.where(X, 1, np.nan)]},
            NonFiniteValueError,
            "Output 1: y is NaN",
        ),
        (TWO, {"yerr": [0.1, -0.1]}, ValueError, "Output 1: yerr is negative"),
        (TWO, {"cov": INDEFINITE}, ValueError, "cov gives is not positive definite"),
        (TWO, {"cov": np.eye(2)}, ValueError, r"cov has shape \(2, 2\)"),
        (
            TWO,
            {"cov": np.eye(3) + np.eye(3, k=1) * [0, 0, 0.3]},
            ValueError,
            "not symmetric",
        ),
        (TWO, {"xerr": 1, "yerr": 1, "corr": 0.8}, ValueError, "corr gives.*pass cov"),
        (TWO, {"selected_above": -2.0}, TypeError, "selected_above must be a list"),
        (TWO, {"selected_above": [-2, -2]}, ValueError, "only one output can have any"),
        (TWO, {"upper_limit": X > 0.8}, ValueError, "upper_limit has 12 entries"),
        (TWO[:1] * 2, {"inplace": True}, ValueError, "separate model for each"),
        (TWO * 6, {}, ModelsError, "model is a list of 12 models"),
        ([], {}, ModelsError, "model is a list of 0 models"),
        ([Linear1D(), Planar2D()], {}, ModelsError, r"model\[1\] has 2 input"),
        ([Linear1D(), "line"], {}, TypeError, "Output 1: model must be an astropy model"),
        (Linear1D([1, 2], [1, 2], n_models=2), {}, ModelsError, "pass a list of models"),
        (
            TWO * 3,
            {"y": [*Y] * 3, "yerr": [AsymmetricError(0.1, 0.2)] * 6},
            ValueError,
            "Too many outputs have an AsymmetricError",
        ),
    ],
)
def test_a_bad_call_names_its_argument(models, keywords, error, message):
    with pytest.raises(error, match=message):
        NcupFitter()(models, **{"x": X, "y": list(Y)} | keywords)


def test_settings_that_are_lists_need_an_entry_for_each_output():
    with pytest.raises(ValueError, match="sigma_68 has 2 entries, for 1 output"):
        NcupFitter(sigma_68=[0.1, None])(Linear1D(), X, Y[0])
    with pytest.raises(ValueError, match="sigma_68 must be finite and not negative"):
        NcupFitter(sigma_68=[0.1, -1])


def test_outputs_that_no_object_shares_have_the_prior_as_their_correlation(clusters):
    data, odd = clusters[0], np.arange(60) % 2 == 1
    y = [
        np.ma.MaskedArray(a.data.data, b)
        for a, b in zip(data["y"], (odd, ~odd), strict=True)
    ]
    with pytest.warns(
        UnconstrainedWarning, match="No object has both output 0 and output 1"
    ):
        fitted = NcupFitter(x_prior=dist.Normal(0.0, 1.0))(TWO, **data | {"y": y})
    points = np.quantile(fitted[0].posterior["correlation_0_1"], [0.1, 0.5, 0.9])
    np.testing.assert_allclose(points, [-0.8, 0, 0.8], atol=0.07)


@pytest.mark.lengthy
def test_the_posterior_is_that_of_a_plain_numpyro_model_with_true_values():
    """It samples every true input and precision, as the paper does."""
    how = {"correlation": 0.7, "xerr": 0.25, "nu": 4, "missing": 0.15}
    models, data, _ = several(np.random.default_rng(1), 2, 40, **how)
    y, yerr, wide = np.ma.vstack(data["y"]), np.array(data["yerr"]), dist.Normal(0.0, 3.0)
    for model in models:
        model.slope.prior = model.intercept.prior = wide
    fitter = TcupFitter(
        nu=4, sigma_prior=dist.HalfNormal(1.0), x_prior=dist.Normal(0.0, 1.0)
    )
    ours = fitter(models, **data)[0].posterior

    def reference():
        slope, height = (
            numpyro.sample(k, wide.expand([2, 1])) for k in ("slope", "height")
        )
        width = numpyro.sample("width", dist.HalfNormal(1.0).expand([2, 1]))
        rho = numpyro.sample("rho", dist.Uniform(-1, 1))
        x = numpyro.sample("x", dist.Normal().expand([40]))
        tau = numpyro.sample("tau", dist.Gamma(2.0, 2.0).expand([40]))
        z = numpyro.sample("z", dist.Normal().expand([2, 40]))
        z = z.at[1].set(rho * z[0] + (1 - rho**2) ** 0.5 * z[1])
        true = height + slope * x + width / stats.t.ppf(special.ndtr(1), 4) * z / tau**0.5
        numpyro.sample("measured x", dist.Normal(x, data["xerr"]), obs=data["x"])
        numpyro.sample("y", dist.Normal(true, yerr).mask(~y.mask), obs=y.data)

    with float64():
        sampler = numpyro.infer.NUTS(reference, target_accept_prob=0.9)
        mcmc = numpyro.infer.MCMC(
            sampler, num_warmup=500, num_samples=4000, progress_bar=False
        )
        mcmc.run(jax.random.key(0))
        theirs = {name: np.asarray(a) for name, a in mcmc.get_samples().items()}
    pairs = {"correlation_0_1": theirs["rho"], "slope": theirs["slope"][:, 0, 0]}
    pairs |= {"output1_intercept": theirs["height"][:, 1, 0]}
    pairs |= {"output1_sigma_68": theirs["width"][:, 1, 0]}
    for name, draws in pairs.items():
        points = (np.quantile(a, [0.16, 0.5, 0.84]) for a in (ours[name], draws))
        np.testing.assert_allclose(*points, atol=0.25 * draws.std(), err_msg=name)
    table = ours.objects()
    gaps = (table["x_true"] - np.median(theirs["x"], axis=0)) / theirs["x"].std(axis=0)
    assert np.abs(gaps).max() < 0.25


@pytest.mark.lengthy
def test_a_cut_on_one_output_corrects_the_other():
    how = {"correlation": 0.8, "cut": True}
    models, data, truth = several(np.random.default_rng(2), 2, 1500, **how)
    fitted = NcupFitter(x_prior=dist.Normal(0.0, 1.0))(models, **data)
    posterior = fitted[0].posterior
    for name, value in truth.items():
        assert abs(posterior[name].mean() - value) < 3 * posterior[name].std(), name
    # Its residuals are judged given the selected output, or they would seem to curve.
    assert fitted[1].posterior.check()["passed"].all()
    alone = NcupFitter()(Linear1D(), data["x"], data["y"][1], data["xerr"], data["yerr"][1])
    assert alone.intercept - 1 > 5 * alone.intercept.std
    with pytest.raises(ValueError, match="parent population"):
        NcupFitter(draws=200)(models, **data | {"xerr": None})[1].posterior.correlation()


@pytest.mark.lengthy
def test_outliers_are_found_and_compare_prefers_heavy_tails():
    models, data, _ = several(np.random.default_rng(3), 2, 60, missing=0.1)
    data["y"][1][7] = data["y"][1].data[7] + 6
    fits = {"t": TcupFitter()(models, **data), "normal": NcupFitter()(models, **data)}
    assert fits["t"][1].posterior.objects()["outlier_probability"][7] > 0.99
    assert not fits["normal"][1].posterior.check()["passed"].all()
    with pytest.warns(ComparisonWarning, match=r"rows? 7\b"):
        table = compare(fits)
    assert table["name"][0] == "t"
    assert table["elpd_diff"][1] < -10
    # The new objects of a heavy-tailed fit are outliers in both outputs at once.
    first, second = (
        a.posterior.predict([0], scatter=True) - a.posterior.predict([0]) for a in fits["t"]
    )
    assert np.mean(np.abs(second[np.abs(first) > 1]) > 1) > 0.5
    with pytest.raises(ValueError, match="one is of 2 outputs"):
        compare(
            {"both": fits["t"], "one": NcupFitter()(models[0], data["x"], data["y"][0])}
        )


@pytest.mark.lengthy
def test_a_curve_in_other_units_and_a_curve_that_needs_emcee():
    rng = np.random.default_rng(4)
    x, offsets = (
        rng.uniform(1, 4, 50),
        rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 50),
    )
    y = np.array([1 + 2 * x, 3 * (x / 2) ** 1.5]) + 0.3 * offsets.T
    x = rng.normal(x, 0.05)
    power = PowerLaw1D(2, 2000 * u.m, -1, fixed={"x_0": True})
    traced = NcupFitter()([Linear1D(), power], x * u.km, list(y), 0.05, 0.1)
    assert abs(traced[1].alpha + 1.5) < 3 * traced[1].alpha.std

    @custom_model
    def opaque(x, amplitude=2.0, alpha=-1.0):
        return amplitude * np.exp(-alpha * special.xlog1py(1, special.cbrt(x / 2) ** 3 - 1))

    other = NcupFitter()([Linear1D(), opaque()], x, list(y), 0.05, 0.1)[1].posterior
    assert other.fit_info["sampler"] == "emcee"
    for name in ("alpha", "sigma_68", "correlation_0_1"):
        draws = np.asarray(traced[1].posterior[name])
        assert np.median(other[name]) == pytest.approx(
            np.median(draws), abs=0.25 * draws.std()
        )


@pytest.mark.lengthy
def test_a_curve_need_not_be_defined_where_its_output_is_missing():
    rng, x = np.random.default_rng(5), np.linspace(-1, 5, 40)
    y = [x + rng.normal(0, 0.1, 40), np.ma.log(x) + rng.normal(0, 0.1, 40)]
    fitted = NcupFitter()([Linear1D(), Logarithmic1D(1, 1)], x, y, None, 0.05)[1]
    assert abs(fitted.amplitude - 1) < 3 * fitted.amplitude.std
    true = fitted.posterior.objects(draws=20)["y_true"]
    np.testing.assert_array_equal(np.isnan(true), x < 0)


def test_numpyro_model_has_a_site_for_every_name(clusters):
    with float64():
        fitter = TcupFitter(sigma_68=[None, 0.4])
        model = fitter.numpyro_model(
            [Linear1D(), Linear1D(fixed={"slope": True})], **clusters[0]
        )
        trace = jax.eval_shape(lambda: _values(model))
    names = (f"output{j}_{name}" for j in (0, 1) for name in ("slope", "sigma_68"))
    assert {*names, "nu", "outlier_fraction", "correlation_0_1"} <= trace.keys()


def _values(model):
    trace = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    return {name: site["value"] for name, site in trace.items()}


def test_a_warning_says_which_output_it_is_about(clusters):
    data = clusters[0]
    y = [data["y"][0], 0 * data["y"][1]]
    with pytest.warns(DataWarning, match="^Output 1: y is constant"), float64():
        NcupFitter().numpyro_model(TWO, **data | {"y": y})
