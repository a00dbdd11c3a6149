"""Tables as catalogues write them."""

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.modeling.fitting import NonFiniteValueError
from astropy.modeling.models import Linear1D
from astropy.nddata import InverseVariance, VarianceUncertainty
from astropy.table import MaskedColumn, Table
from astropy.time import Time, TimeDelta

from astropy_tcup import AsymmetricError, DataWarning, NcupFitter, TcupFitter
from astropy_tcup._inputs.data.screening import suspicions
from benchmarks.real_data import published

from ...helpers import line
from .test_observations import assert_same, read

X, Y, XERR, YERR = (a.round(3) for a in line(40))
UPPER, LOWER = Y < 8, Y > 15
LIMIT = UPPER | LOWER
SIGNS = np.select([UPPER, LOWER], ["<", ">"], "")
CLEAN = {
    "x": X,
    "y": Y,
    "xerr": XERR,
    "yerr": np.where(LIMIT, 0, YERR),
    "upper_limit": UPPER,
    "lower_limit": LOWER,
}


def catalogue():
    return Table(
        {
            "x": X,
            "e_x": XERR,
            "l_y": MaskedColumn(SIGNS, mask=~LIMIT),
            "y": Y,
            "e_y": MaskedColumn(YERR, mask=LIMIT),
            "upper": UPPER.astype(str),
            "lower": MaskedColumn(np.ones(40, int), mask=~LOWER),
        }
    )


@pytest.fixture(scope="module")
def clean_fit():
    return NcupFitter()(Linear1D(), **CLEAN)


@pytest.mark.parametrize("reader", ["astropy", "pandas"])
@pytest.mark.parametrize(
    "form", ["ascii.csv", "ascii.ecsv", "fits", "votable", "ascii.mrt"]
)
def test_every_route_gives_the_clean_tables_result(clean_fit, form, reader):
    catalogue().write("table", format=form)
    table = Table.read("table", format=form)
    if reader == "pandas":
        table = pd.read_csv("table") if form == "ascii.csv" else table.to_pandas()
    data, flags = [table[name] for name in ("x", "y", "e_x", "e_y")], table["l_y"]
    for upper, lower in ((flags, flags), (table["upper"], table["lower"])):
        assert_same(read(*data, upper_limit=upper, lower_limit=lower), read(**CLEAN))
    fitted = NcupFitter()(Linear1D(), *data, upper_limit=flags)
    assert fitted.posterior.fit_info["n_limits"] == LIMIT.sum()
    np.testing.assert_array_equal(fitted.posterior["slope"], clean_fit.posterior["slope"])


@pytest.mark.parametrize(
    "blank", [lambda a: np.ma.array(a, mask=LIMIT), lambda a: np.where(LIMIT, np.nan, a)]
)
def test_a_limit_with_a_blank_error_has_no_error(blank):
    cov = np.zeros((40, 2, 2))
    cov[:, 0, 0], cov[:, 1, 1] = XERR**2, np.ma.filled(blank(YERR**2), np.nan)
    for errors in (
        {"yerr": blank(YERR)},
        {"yerr": np.where(LIMIT, None, YERR).tolist()},
        {"yerr": blank(YERR), "filter_non_finite": True},
        {"yerr": VarianceUncertainty(cov[:, 1, 1])},
        {"yerr": AsymmetricError(blank(YERR), YERR)},
        {"yerr": None, "weights": blank(1 / YERR)},
        {"yerr": blank(YERR), "corr": blank(0 * YERR)},
        {"yerr": None, "xerr": None, "cov": cov},
    ):
        data, expected = read(**CLEAN | errors).data, read(**CLEAN).data
        for name in ("values", "minus", "plus", "limit"):
            np.testing.assert_allclose(getattr(data, name), getattr(expected, name))


def test_a_detection_with_a_blank_error_is_still_dropped_or_refused():
    row = np.arange(40) == np.flatnonzero(~LIMIT)[0]
    assert read(**CLEAN | {"yerr": np.ma.array(YERR, mask=row | LIMIT)}).data.size == 39
    with pytest.raises(NonFiniteValueError, match=f"yerr is NaN.* row {row.argmax()}\\."):
        read(**CLEAN | {"yerr": np.where(row | LIMIT, np.nan, YERR)})


def test_limits_lost_to_a_blank_input_error_are_refused():
    with pytest.raises(ValueError, match="xerr is blank for the limits in rows"):
        read(**CLEAN | {"xerr": np.ma.array(XERR, mask=UPPER)})


@pytest.mark.parametrize(
    "flags",
    [
        np.where(UPPER, "<", " "),
        np.where(UPPER, b"<=", b""),
        np.where(UPPER, "<", "="),
        ["<" if flag else None for flag in UPPER],
        np.array(["<" if flag else np.nan for flag in UPPER], object),
        MaskedColumn(SIGNS, mask=~LIMIT) == "<",
        np.ma.array(np.ones(40, bool), mask=~UPPER),
        UPPER.astype(str),
        np.where(UPPER, "T", "F"),
        np.where(UPPER, 1, np.nan),
        [True if flag else None for flag in UPPER],
        pd.Series(UPPER, dtype="boolean").mask(~UPPER),
        pd.Series(SIGNS, dtype="string").mask(~UPPER),
        pd.Series(SIGNS, dtype="category").mask(~UPPER),
    ],
)
def test_forms_of_a_flag(flags):
    np.testing.assert_array_equal(read(X, Y, upper_limit=flags).data.limit, UPPER)


def test_a_sign_means_the_same_in_either_argument():
    for name in ("upper_limit", "lower_limit"):
        limit = read(X, Y, **{name: SIGNS}).data.limit
        np.testing.assert_array_equal(limit, 1 * UPPER - LOWER)
    with pytest.raises(ValueError, match=r"upper_limit must be .* in row 2"):
        read(X, Y, upper_limit=np.where(np.arange(40) == 2, ":", SIGNS))


def doubts(*data, **keywords):
    observations = read(*data, **keywords)
    return [str(w) for w in suspicions(observations)]


@pytest.mark.parametrize("axis", ["x", "y"])
def test_zero_with_no_error_is_a_placeholder(axis):
    data = {"x": X - 5, "y": Y - 11, "xerr": XERR.copy(), "yerr": YERR.copy()}
    data[axis][[3, 7]] = data[f"{axis}err"][[3, 7]] = 0
    (message,) = doubts(**data)
    assert message.startswith(f"{axis} is 0 +/- 0 in rows 3, 7,")
    assert not doubts(**{**data, f"{axis}err": None})


def test_the_missing_velocities_of_lelli_2019():
    table = published("lelli2019")
    (message,) = doubts(table["v_flat"], table["log_mass"], table["v_flat_err"])
    assert f"rows {', '.join(map(str, np.flatnonzero(table['v_flat'] == 0)))}," in message


@pytest.mark.parametrize("count", [2, 15, 28])
@pytest.mark.parametrize("code", [-99, -999, 99.0, 99.99, np.float32(-99.9), -9.99, -1, 0])
def test_repeated_codes_are_placeholders(code, count):
    values = np.where(np.arange(40) < count, code, 15 + X)
    for name, data in (("x", (values, Y)), ("y", (X, values))):
        rows = ", ".join(map(str, range(count)))
        message = rf"^{name} is {code:g}, far from.* rows {rows}\."
        with pytest.raises(ValueError, match=message):
            doubts(*data, 0.1, 0.1)


def test_a_code_is_found_beside_a_broad_distribution():
    with pytest.raises(ValueError, match="x is -99"):
        doubts([-99, -99, *np.linspace(30, 300, 38)], Y)


@pytest.mark.parametrize(
    "values",
    [
        np.tile(np.arange(100.0), 3),
        np.repeat([0.0, 1.0], 20),
        np.repeat([0.0, 10, 11, 12], 10),
        np.repeat([1.0, 50, 99], 10),
        np.random.default_rng(0).poisson(2, 200),
        np.random.default_rng(0).lognormal(2, 1.5, 2000).round(1),
    ],
)
def test_ordinary_values_are_not_placeholders(values):
    assert not doubts(values, np.sin(np.arange(len(values))))


def test_series_with_different_indexes_are_refused():
    frame = pd.DataFrame({"a": X, "b": Y, "c": YERR}).sort_values("a")
    read(frame["a"], frame["b"], XERR, frame["c"])
    with pytest.raises(ValueError, match="x and y have different pandas indexes"):
        NcupFitter()(Linear1D(), frame["a"], frame["b"].sort_index())
    with pytest.raises(ValueError, match=r"x and yerr\.plus have different"):
        read(frame["a"], Y, yerr=AsymmetricError(0.2, frame["c"].sort_index()))


@pytest.mark.parametrize("outlier", [0, 3])
def test_relative_weights_warn(outlier):
    y = Y / 10 + outlier * (np.arange(40) == 0)
    with pytest.warns(DataWarning, match="weights are read as 1 / error") as caught:
        TcupFitter()(Linear1D(), X, y, weights=np.ones(40))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("size", [4, 8, 40])
@pytest.mark.lengthy
def test_true_weights_do_not_warn(size):
    rng, x = np.random.default_rng(0), np.linspace(0, 30, size)
    for _ in range(8):
        fitted = NcupFitter()(Linear1D(), x, rng.normal(x, 0.5), weights=2)
        assert fitted.slope.value == pytest.approx(1, abs=0.1)


def test_zero_inverse_variance_drops_and_counts_the_row():
    bad, fitter = np.arange(40) % 8 == 0, NcupFitter()
    ivar = InverseVariance(np.where(bad, 0, YERR**-2))
    fitted = fitter(Linear1D(), X, np.where(bad, np.nan, Y), yerr=ivar)
    assert (fitter.fit_info["n_points"], fitter.fit_info["n_dropped"]) == (35, 5)
    expected = fitter(Linear1D(), X[~bad], Y[~bad], yerr=YERR[~bad])
    np.testing.assert_allclose(fitted.parameters, expected.parameters)
    assert read(X, Y, yerr=ivar, upper_limit=bad).data.size == 35


def test_time_deltas():
    epoch = Time(59000, format="mjd")
    elapsed, error = (epoch + X * u.day) - epoch, TimeDelta(8640, format="sec")
    assert_same(read(elapsed, Y, error), read(X, Y, 0.1))
    fitted = NcupFitter()(Linear1D(), elapsed, Y * u.m, error, YERR)
    assert fitted.slope.unit == u.m / u.day
    assert u.allclose(fitted(elapsed), fitted(X * u.day))
    assert fitted.posterior.predict(elapsed).shape == (4000, 40)
    assert read(X, TimeDelta(Y, format="sec")).units[1] == u.s
