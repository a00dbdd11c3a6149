"""What a fit reports when parameters differ between groups."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.utils.masked import Masked
from matplotlib.colors import to_rgb

from astropy_tcup import NcupFitter, compare, load, plot, save
from benchmarks import groups

RNG = np.random.default_rng(0)
LATE = np.arange(90) % 3 == 0
X, TYPES = RNG.normal(0, 1, 90), np.where(LATE, "late", "early")
Y = np.ma.masked_array(RNG.normal(np.where(LATE, 3 * X, 1 + X), np.where(LATE, 0.6, 0.2)))
Y[0] = np.ma.masked
METRES = Masked(Y.data * u.m, Y.mask)


@pytest.fixture(scope="module")
def classes():
    return NcupFitter()(
        models.Linear1D(), X * u.s, METRES, yerr=0.05, groups=TYPES, vary=True
    )


@pytest.fixture(scope="module")
def pooled():
    model, data, _ = groups.own_slopes(np.random.default_rng(0), count=20, spread=0.4)
    return NcupFitter()(model, **data, pool=["slope", "intercept"])


def test_the_posterior_is_the_mean_of_the_classes(classes):
    early, late = map(classes.posterior.for_group, ("early", "late"))
    assert (
        list(classes.posterior)
        == list(late.posterior)
        == ["slope", "intercept", "sigma_68"]
    )
    for name in classes.posterior:
        mean = (early.posterior[name] + late.posterior[name]) / 2
        assert u.allclose(classes.posterior[name], mean)
    assert u.isclose(late(1 * u.s), 3 * u.m, atol=0.4 * u.m)
    assert late.slope.std == pytest.approx(late.posterior["slope"].std().value, rel=1e-3)


@pytest.mark.lengthy
def test_a_class_has_only_its_own_rows(classes):
    late = classes.posterior.for_group("late")
    table, whole = (fit.posterior.objects(draws=200) for fit in (late, classes))
    assert (table["residual"].mask == ~LATE | Y.mask).all()
    assert late.posterior.fit_info["n_points"] == 29
    rows = ~table["residual"].mask
    expected = Y.data[rows] - late(X[rows] * u.s).value
    for own in (table, whole):
        np.testing.assert_allclose(own["residual"][rows], expected, atol=0.02)
    assert late.posterior.check()["passed"].all()
    assert np.median(late.posterior.correlation()) == pytest.approx(0.98, abs=0.015)
    with pytest.raises(ValueError, match="for_group"):
        classes.posterior.correlation()


def test_the_tables_show_the_classes(classes):
    posterior, late = classes.posterior, classes.posterior.for_group("late").posterior
    table, summary = posterior.groups(), posterior.summary()
    assert table.colnames[:3] == ["group", "slope", "slope_err"]
    assert (table["slope"].unit, table["sigma_68_err"].unit) == (u.m / u.s, u.m)
    assert table["slope"][1] == summary["median_late"][0] == np.median(late["slope"].value)
    assert summary.colnames[-4:] == ["median_early", "std_early", "median_late", "std_late"]
    assert summary.meta["vary"] == ("slope", "intercept", "sigma_68")
    assert posterior.summary(latex=True).colnames[2:4] == ["early", "late"]
    assert "median_late" in repr(posterior)


@pytest.mark.lengthy
def test_every_group_is_in_the_diagnostics(classes, pooled):
    info = classes.posterior.fit_info
    late = classes.posterior.for_group("late").posterior.fit_info
    assert late["rhat"]["sigma_68"] == info["rhat"]["sigma_68[late]"] < 1.01
    assert {"slope[19]", "slope_spread"} < set(pooled.posterior.fit_info["ess_tail"])
    arviz = pytest.importorskip("arviz")
    ess = arviz.ess(classes.posterior.to_arviz(), var_names=["group_slope"])["group_slope"]
    assert info["ess_bulk"]["slope[late]"] == pytest.approx(ess.values[1], rel=0.1)


def test_predictions_for_known_groups(classes):
    posterior, late = classes.posterior, classes.posterior.for_group("late").posterior
    both = posterior.predict(2 * u.s, groups=["early", "late"])
    assert u.allclose(both[:, 1], 2 * u.s * late["slope"] + late["intercept"])
    objects = posterior.predict([2, 2] * u.s, groups=["early", "late"], scatter=True)
    assert u.allclose(
        (objects - both).std(axis=0), posterior.groups()["sigma_68"].quantity, 0.1
    )
    # An object of unknown type is one or the other, as often as in the sample.
    unknown = posterior.predict(5 * u.s, scatter=True)
    assert np.mean(unknown > 10 * u.m) == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.parametrize(
    ("labels", "words"),
    [("spiral", "no group 'spiral'.*'early', 'late'"), (["late"] * 3, "3 labels, for 2")],
)
def test_bad_labels(classes, labels, words):
    with pytest.raises(ValueError, match=words):
        classes.posterior.predict([1, 2] * u.s, groups=labels)
    with pytest.raises((TypeError, ValueError), match="label"):
        classes.posterior.for_group(labels)


@pytest.mark.lengthy
def test_a_new_group_is_drawn_from_the_pool(pooled):
    posterior = pooled.posterior
    extra = posterior.predict([0, 100], scatter=True) - posterior.predict([0, 100])
    width = np.hypot(posterior["intercept_spread"], posterior["sigma_68"])
    assert np.std(extra[:, 0] / width) == pytest.approx(1, abs=0.05)
    assert np.std(extra[:, 1] / posterior["slope_spread"]) == pytest.approx(100, rel=0.05)
    assert "slope_spread" not in set(posterior.for_group(0).posterior)


@pytest.mark.lengthy
def test_an_offset_goes_into_the_constant_term():
    model, data, _ = groups.own_slopes(np.random.default_rng(0), spread=0)
    posterior = NcupFitter()(model, **data).posterior
    own = posterior.for_group(4).posterior
    np.testing.assert_allclose(own.predict([0, 1]), posterior.predict([0, 1], groups=4))
    offset = np.median(own["intercept"] - posterior["intercept"])
    assert offset == pytest.approx(posterior.groups()["offset"][4])
    assert "offset[4]" in posterior.fit_info["rhat"]
    posterior = NcupFitter()(models.Scale(), **data).posterior
    with pytest.raises(ValueError, match=r"no constant term.*predict"):
        posterior.for_group(4)


@pytest.mark.lengthy
def test_compare_prefers_the_classes(classes):
    one = NcupFitter(priors="wide")(models.Linear1D(), X * u.s, METRES, yerr=0.05)
    assert compare({"one": one, "two": classes})["elpd_diff"][1] < -50


@pytest.mark.parametrize("label", [None, "late"])
def test_files_and_pickles_keep_everything(classes, label):
    fitted = classes.posterior.for_group(label) if label else classes
    save(fitted, "fit.asdf")
    for other in (load("fit.asdf"), pickle.loads(pickle.dumps(fitted))):
        assert other.posterior.fit_info == fitted.posterior.fit_info
        assert repr(other.posterior) == repr(fitted.posterior)
        new = (fit.posterior.predict(1 * u.s, scatter=True) for fit in (other, fitted))
        assert u.allclose(*new)


def test_each_class_is_drawn_in_its_own_colour(classes):
    ax = plot.fit(classes, outliers=None)
    lines = {line.get_label(): line for line in ax.lines}
    assert to_rgb(lines["early"].get_color()) != to_rgb(lines["late"].get_color())
    for label in ("early", "late"):
        (x, y), colour = lines[label].get_data(), to_rgb(lines[label].get_color())
        model = classes.posterior.for_group(label)
        np.testing.assert_allclose(y, model(x * u.s).value, atol=0.02)
        (bars,) = (c for c in ax.containers if to_rgb(c[0].get_color()) == colour)
        np.testing.assert_allclose(bars[0].get_ydata(), Y[label == TYPES].compressed())


@pytest.mark.lengthy
def test_many_groups_are_drawn_about_their_mean(pooled):
    legend = plot.fit(pooled, outliers=None).get_legend()
    assert [text.get_text() for text in legend.get_texts()][:-2] == [
        "mean of 20 groups (n-cup)"
    ]
    (bars,) = plot.residuals(pooled, outliers=None).containers
    assert np.std(bars[0].get_ydata()) == pytest.approx(0.3, abs=0.04)
