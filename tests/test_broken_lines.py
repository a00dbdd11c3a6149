"""BrokenLine1D as an astropy model, and in a fit."""

import pickle
import warnings

import asdf
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import fitting, models
from hypothesis import given
from hypothesis import strategies as st

from astropy_tcup import (
    BrokenLine1D,
    ComparisonWarning,
    DataWarning,
    NcupFitter,
    TcupFitter,
    TcupWarning,
    UnconstrainedWarning,
    compare,
    load,
    save,
)
from benchmarks.broken import broken_line
from benchmarks.evidence import CASES
from benchmarks.real_data import real_data

from .helpers import assert_recovers, assert_same_posterior

_, DATA, TRUTH = broken_line(np.random.default_rng(0))
X, Y = DATA["x"], DATA["y"]
NUMBERS = st.floats(-10, 10)


@pytest.fixture(scope="module")
def fitted():
    data = X * u.km, Y * u.Jy, 100 * u.m, 0.1 * u.Jy
    return NcupFitter(scatter="segments")(BrokenLine1D(1), *data)


@given(st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=4), NUMBERS, NUMBERS)
def test_it_joins_its_knots_with_its_slopes_in_any_order(pairs, first, height):
    knots, slopes = np.transpose(pairs)
    corners = np.array([-20, *np.sort(knots), 20])
    heights = np.append(0, np.cumsum(np.diff(corners) * [first, *slopes]))
    line, x = BrokenLine1D(len(knots)), np.linspace(-20, 20, 101)
    line.parameters = [first, *slopes, *knots, height]
    expected = np.interp(x, corners, heights - heights[1] + height)
    np.testing.assert_allclose(line(x), expected, atol=1e-9)


def test_knots_that_are_left_out_are_put_in_order():
    line = pickle.loads(pickle.dumps(BrokenLine1D(4, knot_1=5 * u.m, knot_3=9 * u.m)))
    assert [getattr(line, f"knot_{j}").value for j in range(4)] == [4, 5, 7, 9]


@pytest.mark.parametrize("fitter", [fitting.TRFLSQFitter, fitting.LMLSQFitter])
def test_astropys_fitters_can_use_it(fitter):
    x, line = np.linspace(-3, 3, 50), BrokenLine1D(1, 0.5, -2, 0.7, 1)
    found = fitter()(BrokenLine1D(1), x * u.s, line(x) * u.m)
    np.testing.assert_allclose(found.parameters, line.parameters, atol=1e-5)
    assert u.isclose(found(2000 * u.ms), line(2) * u.m)


@pytest.mark.lengthy
def test_each_segment_has_its_scatter(fitted):
    posterior = fitted.posterior
    units = dict.fromkeys(TRUTH, u.Jy) | {"knot_0": u.km}
    units |= dict.fromkeys(["slope_0", "slope_1"], u.Jy / u.km)
    assert_recovers(fitted, **{name: TRUTH[name] * units[name] for name in TRUTH})
    share = (posterior["knot_0"][:, None] > X * u.km).mean(axis=1)
    squares = (
        share * posterior["sigma_68_0"] ** 2 + (1 - share) * posterior["sigma_68_1"] ** 2
    )
    assert u.allclose(posterior["sigma_68"] ** 2, squares)
    new = posterior.predict([-1, 1] * u.km, scatter=True).std(axis=0)
    widths = [np.median(posterior[f"sigma_68_{j}"]) for j in range(2)]
    assert u.allclose(new, widths, rtol=0.1)
    assert "sigma_68_1" in posterior.to_arviz()["posterior"]
    assert posterior.check()["passed"].all()


@pytest.mark.lengthy
def test_it_is_saved_with_its_posterior_or_alone(fitted, tmp_path):
    save(fitted, tmp_path / "fit.asdf")
    again = load(tmp_path / "fit.asdf").posterior
    assert (again.summary() == fitted.posterior.summary()).all()
    assert (
        again.invert(0 * u.Jy, draws=9) == fitted.posterior.invert(0 * u.Jy, draws=9)
    ).all()
    asdf.AsdfFile({"model": fitted + models.Const1D(1 * u.Jy)}).write_to(
        tmp_path / "own.asdf"
    )
    with asdf.open(tmp_path / "own.asdf") as file:
        assert file["model"](1 * u.km) == fitted(1 * u.km) + 1 * u.Jy


def test_the_guess_does_not_matter(fitted):
    guess = BrokenLine1D(1, 5 * u.Jy / u.km, 0 * u.Jy / u.km, -40 * u.km, 7 * u.Jy)
    other = NcupFitter(scatter="segments", seed=1)
    assert_same_posterior(other(guess, X * u.km, Y * u.Jy, 0.1 * u.km, 0.1 * u.Jy), fitted)


@pytest.mark.lengthy
def test_several_knots_are_found_among_outliers_far_from_zero():
    rng, line = np.random.default_rng(0), BrokenLine1D(3, 1, -1, 2, 0, 2, 3, 8, 0)
    x = rng.uniform(0, 10, 300)
    y = rng.normal(line(x), 0.1) + 8 * (np.arange(300) % 30 == 0)
    found = TcupFitter()(BrokenLine1D(3), 1e4 + x, y, yerr=0.05)
    assert_recovers(found, knot_0=1e4 + 2, knot_1=1e4 + 3, knot_2=1e4 + 8, slope_2=2)


@pytest.mark.lengthy
def test_constraints_hold():
    model = BrokenLine1D(2, knot_1=0.2, fixed={"knot_1": True}, bounds={"slope_0": (0, 1)})
    model.slope_1.tied = lambda m: m.slope_0
    model.knot_0.prior = dist.Normal(0, 0.5)
    with pytest.warns(UnconstrainedWarning, match="in the slope at knot_0"):
        posterior = NcupFitter()(model, **DATA).posterior
    assert posterior["slope_0"].min() > 0
    # Nothing measures that knot, so it has its prior, cut off at the next.
    assert posterior["knot_0"].max() < 0.2
    assert np.median(posterior["knot_0"]) == pytest.approx(-0.223, abs=0.05)


@pytest.mark.lengthy
def test_a_spare_knot_warns_and_compare_chooses_the_number():
    _, data, _ = broken_line(np.random.default_rng(1), widths=(0.3, 0.3), xerr=0)
    with pytest.warns(DataWarning, match="If the relation may bend, fit a curve"):
        fits = {"0": NcupFitter()(models.Linear1D(), **data)}
    fits["1"] = NcupFitter()(BrokenLine1D(1), **data)
    with pytest.warns(TcupWarning) as caught:
        fits["2"] = NcupFitter()(BrokenLine1D(2), **data)
    assert "do not need every knot" in str(caught[0].message)
    first, second = (fits["2"].posterior[f"knot_{j}"] for j in range(2))
    assert data["x"].min() < first.min()
    assert second.max() < data["x"].max()
    assert (first <= second).all()
    with warnings.catch_warnings(action="ignore", category=ComparisonWarning):
        score = {row["name"]: row["elpd"] for row in compare(fits)}
    assert score["1"] > score["0"] + 30
    assert abs(score["1"] - score["2"]) < 2


@pytest.mark.lengthy
def test_chens_planets():
    model, data = real_data("planets")
    posterior = NcupFitter(scatter="segments", adapt=False)(model, **data).posterior
    for name, (value, error) in CASES["planets"].reference.items():
        assert abs(np.median(posterior[name]) - value) < 0.3 * (
            error or posterior[name].std()
        )
    masses = posterior.invert(np.log10([2.5, 13]), x_prior=dist.Uniform(-3.5, 5.5))
    found = np.percentile(masses, [16, 50, 84], axis=0).T
    np.testing.assert_allclose(found[0], [0.60, 0.84, 1.09], atol=0.04)
    np.testing.assert_allclose(found[1], [2.34, 3.19, 4.14], atol=0.1)


def tied_knot():
    model = BrokenLine1D(2)
    model.knot_1.tied = lambda m: m.knot_0 + 1
    return model


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (lambda: BrokenLine1D(0), {}, "n_knots must be at least 1"),
        (lambda: BrokenLine1D(2, knot_0=2, knot_1=1), {}, "knot_0 is 2 and knot_1 is 1"),
        (lambda: BrokenLine1D(1, bounds={"knot_0": (9, 10)}), {}, "within the data"),
        (
            lambda: BrokenLine1D(2, bounds={"knot_0": (1, 2), "knot_1": (-1, 0)}),
            {},
            "must rise in that order",
        ),
        (tied_knot, {}, "knot_1 is tied"),
        (lambda: BrokenLine1D(1), {"groups": X > 0, "vary": True}, "vary names knot_0"),
        (
            lambda: BrokenLine1D(1),
            {"groups": X > 0, "vary": "sigma_68"},
            "sigma_68 in vary",
        ),
        (models.Linear1D, {}, "is for a BrokenLine1D"),
    ],
)
def test_bad_input_is_refused_by_name(make, keywords, message):
    with pytest.raises((ValueError, fitting.ModelsError), match=message):
        NcupFitter(scatter="segments")(make(), **DATA, **keywords)
