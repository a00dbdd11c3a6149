"""Containers that say more than their numbers: images, angles, dates and text."""

import datetime

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import Longitude
from astropy.modeling.models import Gaussian1D, Linear1D, Planar2D
from astropy.nddata import CCDData, NDDataArray, StdDevUncertainty, VarianceUncertainty
from astropy.table import Table
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from astropy_tcup import DataWarning, NcupFitter, TcupFitter

from ...helpers import assert_recovers, observe
from .test_catalogues import doubts
from .test_observations import ERR, MASK, X, Y, assert_same, read


@pytest.mark.parametrize("kind", [CCDData, NDDataArray])
def test_an_image_brings_its_mask_unit_and_uncertainty(kind):
    y, x = np.mgrid[:6, :8]
    sky, star = np.random.default_rng(0).normal(5 + 0.1 * x - 0.2 * y, 0.1), x + y < 2
    variance = VarianceUncertainty(np.full(sky.shape, 0.01))
    image = kind(sky + 100 * star, mask=star, uncertainty=variance, unit="adu")
    expected = read(x[~star], y[~star], sky[~star], zerr=0.1, model=Planar2D())
    assert_same(read(x, y, image, model=Planar2D()), expected)
    assert_recovers(NcupFitter()(Planar2D(), x, y, image), slope_x=0.1 * u.adu)


@pytest.mark.parametrize(
    "errors", [{"yerr": 3}, {"weights": 1 / 3}, {"cov": np.diag([0, 9])}]
)
def test_a_given_error_replaces_the_containers(errors):
    values = NDDataArray(Y, uncertainty=StdDevUncertainty(ERR))
    assert read(X, values, **errors).data.plus[-1] == pytest.approx(np.full(5, 3))


def test_an_input_brings_its_uncertainty():
    values = NDDataArray(X, uncertainty=StdDevUncertainty(ERR))
    assert_same(read(values, Y, yerr=1), read(X, Y, ERR, 1))


def test_a_dask_array_keeps_its_mask():
    assert_same(read(X, da.ma.masked_array(Y, MASK)), read(X[~MASK], Y[~MASK]))


def never_computed(*shape):
    return da.zeros(shape, chunks=-1).map_blocks(lambda _: 1 / 0, meta=np.zeros(0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": never_computed(10**10)}, "x has 10,000,000,000 points"),
        ({"y": np.ma.array(np.broadcast_to(1.0, 10**12))}, "the limit is 5,000,000"),
        ({"cov": never_computed(10**10, 2, 2)}, "cov has shape"),
        ({"cov_x": np.broadcast_to(1.0, (10**12, 1, 1))}, "cov_x has shape"),
    ],
)
def test_size_is_checked_before_anything_is_copied(changes, message):
    with pytest.raises(ValueError, match=message):
        read(**{"x": X, "y": Y} | changes)


def test_a_longitude_that_crosses_zero():
    years = np.arange(20.0) * u.yr
    noise = np.random.default_rng(0).normal(0, 0.1, 20)
    ra = Longitude((years.value - 10 + noise) * u.arcsec)
    fitted = NcupFitter()(Linear1D(), years, ra)
    assert_recovers(fitted, slope=1 * u.arcsec / u.yr)


@given(st.floats(-720, 720), st.floats(1, 170), st.sampled_from([180, 360]))
def test_a_longitude_has_no_jump_wherever_it_lies(start, span, wrap):
    angles = Longitude(np.linspace(start, start + span, 9) * u.deg, wrap_angle=wrap * u.deg)
    read = observe(Linear1D(), np.arange(9), angles).data.output
    assert np.ptp(read) == pytest.approx(span)


@pytest.mark.parametrize("background", [0, 2])
@pytest.mark.lengthy
def test_empty_bins_with_no_error_are_named(background):
    counts = np.histogram(np.random.default_rng(0).normal(size=300), 40, (-5, 5))[0]
    data = np.linspace(-4.875, 4.875, 40), counts - background
    rows = ", ".join(map(str, np.flatnonzero(counts == 0)))
    (message,) = doubts(*data, yerr=np.sqrt(counts))
    assert f"+/- 0 in rows {rows}," in message
    assert "empty bins" in message
    if not background:
        with pytest.warns(DataWarning) as caught:
            TcupFitter(adapt=False)(Gaussian1D(30), *data, yerr=np.sqrt(counts))
        assert all(rows in str(w.message) for w in caught if w.category is DataWarning)


@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.parametrize("end", [1e3, 1e4, 1e5, 1e6, 1e7])
def test_the_end_of_a_geometric_grid_is_no_placeholder(end, size):
    for x in (grid := np.geomspace(1, end, size), grid.repeat(3)):
        assert not doubts(x, np.sin(np.arange(len(x))))


def test_nines_that_were_rounded_are_still_a_placeholder():
    x = np.float32([9999.9999, *np.linspace(15, 20, 20)])
    with pytest.raises(ValueError, match="x is 10000, far from"):
        doubts(x, np.arange(21))


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [
        ("--", "mask it"),
        ("<3.2", "upper_limit"),
        ("> 3", "lower_limit"),
        ("1,5", "decimal mark"),
        ("3.2:", "number alone"),
    ],
)
def test_a_cell_of_text_is_named_with_its_remedy(cell, remedy):
    table = Table.read(
        f"x|y\n1|3\n2|\n4|{cell}\n7|16\n9|18", format="ascii.csv", delimiter="|"
    )
    for column in (table["y"], table["y"].astype("S"), pd.Series([3, 5, cell, 16, 18])):
        with pytest.raises(TypeError, match=f"y must .* row 2 is '{cell}'.*{remedy}"):
            read(X, column)


DATES = np.datetime64("2020-01-01") + X.astype(int)


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        pd.Series(DATES),
        pd.Series(DATES).dt.tz_localize("UTC"),
        [datetime.date(2020, 1, int(day)) for day in X],
        Time(DATES),
        list(Time(DATES)),
    ],
)
def test_dates_are_refused_with_a_remedy(dates):
    with pytest.raises(TypeError, match=r"Subtract an epoch near the data, as in \("):
        read(dates, Y)


def test_the_remedies_for_dates_work():
    times = Time(DATES)
    for days in ((DATES - DATES[0]) / np.timedelta64(1, "D"), (times - times[0]).to(u.day)):
        assert_same(read(days, Y), read(X - 1, Y))
    with pytest.raises(TypeError, match=r"durations\. For days"):
        read(DATES - DATES[0], Y)
