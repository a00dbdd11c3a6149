"""check() and its figure, from a fault to the advice that cures it."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.table import Table
from astropy.utils.masked import Masked

from astropy_tcup import NcupFitter, load, plot, save
from benchmarks import checks, faults
from benchmarks.real_data import DATA, real_data
from benchmarks.recipes import Simulation, posterior_of

from ..helpers import line

NAMES = ["curvature", "varying scatter", "tails", "skew", "leverage"]


def advice(table):
    """Of the failed check that comes first, by its name."""
    (row,) = (row for row in table[~table["passed"]] if "start there" not in row["advice"])
    return row["check"], row["advice"]


def check(x, y, model=models.Linear1D(), settings=None, **keywords):  # noqa: B008
    sample = Simulation(model, {"x": x, "y": y, **keywords}, {})
    return checks.fit(sample, 0, **settings or {}).check()


def test_the_table_of_a_sound_fit(plain_fit):
    table = plain_fit.posterior.check()
    assert table.colnames == ["check", "p_value", "passed", "advice"]
    assert table["check"].tolist() == NAMES
    assert table["passed"].all()
    assert ((table["p_value"] > 0.005) & (table["p_value"] <= 1)).all()
    assert set(table["advice"]) == {""}


def test_it_is_seeded_and_the_same_after_loading_and_with_units(plain_fit, unit_fit):
    save(unit_fit, "fit.asdf")
    first = plain_fit.posterior.check()["p_value"]
    np.testing.assert_array_equal(first, plain_fit.posterior.check()["p_value"])
    np.testing.assert_allclose(first, load("fit.asdf").posterior.check()["p_value"])
    limits = checks.fit(faults.censored(np.random.default_rng(0), 60), 0)
    one, other = (limits.check(seed=seed)["p_value"] for seed in (0, 1))
    assert (one != other).any()
    np.testing.assert_allclose(one, other, atol=0.2)


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "data").glob("*.asdf"))
)
def test_it_works_on_the_files_of_every_version(path):
    table = posterior_of(load(path)).check()
    assert np.isfinite(table["p_value"].compressed()).all()
    assert all(row["advice"].startswith("Does not") for row in table[table["p_value"].mask])


@pytest.mark.parametrize(
    ("name", "fitter", "words"),
    [
        ("a fan", "n-cup", 'scatter="varying"'),
        ("a sharp cut", "n-cup", "selected_above"),
        ("not in logs", "n-cup", "fit in logs"),
        ("a bend", "t-cup", "curved model"),
        ("outliers", "n-cup", "TcupFitter"),
        ("a cloud", "t-cup", "background=True"),
        ("a far clump", "n-cup", "background=True"),
    ],
)
@pytest.mark.lengthy
def test_each_fault_is_found_and_its_advice_cures_it(name, fitter, words):
    outcomes = (checks.run_one(f"power|{name}|{fitter}", index) for index in range(20))
    biased = list(islice((outcome for outcome in outcomes if outcome["biased"]), 3))
    assert len(biased) == 3
    for key in ("found", "first", "cured"):
        assert sum(not outcome[key] for outcome in biased) <= 1, key
    samples = (checks.FLAWED[name][0](np.random.default_rng(seed)) for seed in range(6))
    tables = (checks.fit(sample, 0, fitter).check() for sample, _ in samples)
    assert any(words in advice(table)[1] for table in tables if not table["passed"].all())


@pytest.mark.lengthy
@pytest.mark.parametrize("name", checks.SOUND)
def test_false_alarms_are_rare(name):
    outcomes = [
        checks.run_one(f"false_alarms|{name}|{size}", index)
        for size in (15, 150)
        for index in range(5)
    ]
    assert sum(bool(outcome["failed"]) for outcome in outcomes) <= 2


@pytest.mark.parametrize("seed", range(4))
def test_a_wide_fan_comes_before_the_faults_that_it_mimics(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=150)
    table = check(x, rng.normal(x, 0.5 * np.exp(1.2 * x)))
    assert (~table["passed"]).sum() > 1
    assert advice(table)[0] == "varying scatter"


def test_leverage_names_the_rows_as_they_were_given():
    x, y, *_ = line(60)
    x[[10, 20, 30]], y[[10, 20, 30]] = [20, 21, 22], 15
    name, text = advice(check(Masked(x, np.arange(60) < 5), y))
    assert name == "leverage"
    assert "rows 10, 20, 30. " in text
    assert "mask them" in advice(check(x, y, groups=np.arange(60) % 6))[1]


def test_a_printed_table_loses_no_word(capsys):
    x, y, *_ = line(60)
    x[:3], y[:3] = [20, 21, 22], 15
    table = check(x, y)
    table.pprint()
    for text in (str(table), repr(table[::-1]), capsys.readouterr().out):
        assert max(map(len, text.splitlines())) <= 80
        assert f"False {table['advice'][-1]}" in " ".join(text.split())
    assert "leverage" in str(table["check", "passed"])
    assert "leverage" not in str(table[:0])
    table.write("checks.ecsv")
    assert Table.read("checks.ecsv")["advice"][-1] == table["advice"][-1]


def test_one_tiny_error_bar_is_leverage_too():
    x = np.linspace(0, 1, 50)
    y, yerr = np.random.default_rng(0).normal(x, 0.1), np.full(50, 0.1)
    y[[0, -1]], yerr[[0, -1]] = 0.5, 0.001
    table = check(x, y, yerr=yerr, settings={"sigma_68": 0})
    assert "rows 0, 49" in table["advice"][-1]


def test_errors_that_are_too_small_fail_and_ones_too_large_do_not():
    x, y, *_ = line(100, xerr=0)
    name, text = advice(check(x, y, yerr=0.2, settings={"sigma_68": 0}))
    assert name == "tails"
    assert "sigma_68 free" in text
    uneven = np.where(np.arange(100) % 2, 0.2, 5.0)
    assert check(x, y, yerr=uneven)["passed"][2]


def test_a_wrong_fixed_value_is_a_trend():
    x, y, *_ = line(60, xerr=0)
    for model in (
        models.Linear1D(1.7, fixed={"slope": True}),
        models.Linear1D(2, 3, fixed={"intercept": True}),
    ):
        table = check(x, y, model)
        assert "Free a parameter" in table["advice"][0]
    assert (
        check(x, y, models.Const1D())["advice"][-1] == "Does not apply: no slope is free."
    )


def test_a_narrow_feature_is_a_trend():
    x = np.linspace(0, 1, 300)
    y = np.random.default_rng(0).normal(np.sin(60 * x), 0.7)
    assert not check(x, y)["passed"][0]


def test_a_plane_names_the_input_that_bends():
    _, data, _ = faults.plane(np.random.default_rng(0), 150)
    data["z"] += 0.4 * data["y"] ** 2
    name, text = advice(check(model=models.Planar2D(), **data))
    assert (name, text[:35]) == ("curvature", "The residuals have a trend with y. ")


def test_a_bend_between_groups_is_not_hidden_by_their_offsets():
    rng, groups = np.random.default_rng(0), np.arange(200) % 40
    x = rng.normal(np.linspace(-2, 2, 40)[groups], 0.02)
    y = rng.normal(x + 0.4 * x**2 + rng.normal(0, 0.2, 40)[groups], 0.2)
    assert advice(check(x, y, groups=groups))[0] == "curvature"


def test_a_covariance_explains_a_drift_but_not_a_bend():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 100)
    cov = 0.1**2 * np.eye(100) + 0.3**2 * np.exp(-((x - x[:, None]) ** 2) * 10)
    y = x + np.linalg.cholesky(cov) @ rng.normal(size=100)
    assert not check(x, y, yerr=0.1)["passed"][0]
    assert check(x, y, cov_y=cov)["passed"].all()
    assert not check(x, y + x**2, cov_y=cov)["passed"][0]


def test_a_check_that_does_not_apply_says_so():
    x, y, *_ = line(6)
    few = check(x, y)
    assert few["passed"].all()
    assert few["p_value"].mask.all()
    assert set(few["advice"]) == {"Does not apply: there are too few objects."}
    table = check(*line(xerr=0)[:2], models.Polynomial1D(2), {"scatter": "varying"})
    assert table["p_value"].mask.tolist() == [False, True, False, False, True]
    assert table["passed"].all()


@pytest.mark.parametrize("kind", ["exact", "two inputs", "outlier", "constant"])
def test_degenerate_data_give_a_table(kind):
    x, y, *_ = line(40)
    x = np.arange(40.0) % 2 if kind == "two inputs" else x
    y = {"exact": 2 * x, "outlier": np.append(y[1:], 1e5 + 1), "constant": 0 * y}.get(
        kind, y
    )
    table = check(x, y, yerr=0.0 if kind == "exact" else 0.2, settings={"fitter": "t-cup"})
    assert table["passed"].all() or kind == "outlier"
    noiseless = ["far closer to the fit" in text for text in table["advice"]]
    assert noiseless == [kind in ("exact", "constant")] * 5


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("factor", [3, 10, 1000])
@pytest.mark.lengthy
def test_errors_that_are_too_large_are_no_trend_and_no_edge(factor, slope):
    rngs = map(np.random.default_rng, range(4))
    fits = (checks.fit(faults.overstated(rng, 150, factor, slope), 0) for rng in rngs)
    assert sum(not fit.check()["passed"].all() for fit in fits) <= 1


@pytest.mark.skipif(not DATA.is_dir(), reason="needs TCUP_REFERENCE_DATA")
@pytest.mark.lengthy
def test_the_giants_among_the_stars_are_named():
    model, data = real_data("stars")
    name, text = advice(check(model=model, **data))
    assert name == "leverage"
    assert "10, 19, 29, 33" in text
    assert check(model=model, settings={"background": True}, **data)["passed"].all()


def test_the_figure_has_a_panel_for_each_input_and_the_quantiles():
    _, data, _ = faults.plane(np.random.default_rng(0), 150)
    data["y"] *= u.s
    fitted = NcupFitter()(models.Planar2D(), **data)
    panels = plot.check(fitted)
    assert [panel.get_xlabel()[:3] for panel in panels] == ["x", "y [", "exp"]
    across, up = panels[1].lines[0].get_data()
    np.testing.assert_allclose(across, data["y"].value, atol=0.1)
    residuals = fitted.posterior.objects(draws=10)["residual"]
    assert np.corrcoef(up, residuals)[0, 1] > 0.99
    band = panels[-1].collections[0].get_paths()[0]
    assert band.contains_points(panels[-1].lines[-1].get_xydata()[1:-1]).mean() > 0.9
    with pytest.raises(ValueError, match="ax must hold 3"):
        plot.check(fitted, ax=panels[:2])
