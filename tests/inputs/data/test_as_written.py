"""Tables as people write them give the clean result, or an error that says what to do."""

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.coordinates import Angle, Longitude
from astropy.modeling.models import Linear1D
from astropy.nddata import Covariance
from astropy.uncertainty import Distribution

from astropy_tcup import DataWarning, NcupFitter, TcupFitter

from ...helpers import assert_recovers, chosen, line, observe, rough_fit

X, Y, *_ = line(60)


@pytest.mark.parametrize("code", [-99, 999.9, 0])
def test_a_placeholder_is_refused_and_both_remedies_work(code):
    x = np.where(np.arange(60) % 10 == 3, code, X + 20)
    with pytest.raises(ValueError, match=r"rows 3, 13.*masked_values.*np.nextafter"):
        chosen(Linear1D(), {"x": x, "y": Y})
    assert chosen(Linear1D(), {"x": np.ma.masked_values(x, code), "y": Y}) == ()
    assert chosen(Linear1D(), {"x": np.nextafter(x, np.inf), "y": Y + 2 * (x - X)}) == ()


def test_one_zero_with_no_error_is_a_placeholder_if_it_is_far_from_the_rest():
    listed = np.arange(60) > 0
    with pytest.raises(ValueError, match="x is 0, far from its other values, in row 0"):
        chosen(Linear1D(), {"x": (X + 20) * listed, "y": Y, "xerr": 0.1 * listed})


def test_labels_that_differ_by_spaces_are_one_group():
    written = ["NGC 224", " NGC 224", "NGC\xa0224 ", "NGC224", "M 3 1", "M 31"] * 10
    errors = {"NGC224 ": 0.1, "M31": 0.2, "M 3 1": 0.3}
    groups = observe(Linear1D(), X, Y, groups=written, group_err=errors).groups
    assert groups.labels.tolist() == ["M 3 1", "M 31", "NGC 224"]
    assert groups.codes[:6].tolist() == [2, 2, 2, 2, 0, 1]
    assert groups.errors.tolist() == [0.3, 0.2, 0.1]


def test_labels_that_differ_in_case_stay_apart():
    with pytest.warns(DataWarning, match="'R' and 'r', which differ only in case"):
        assert len(observe(Linear1D(), X, Y, groups=["r", "R"] * 30).groups.labels) == 2


@pytest.mark.parametrize("unit", [u.deg, u.rad, u.hourangle])
@pytest.mark.parametrize(
    ("middle", "width", "wrap"),
    [(0, 20, 360), (10, 250, 360), (180, 40, 180), (90, 40, 360)],
)
def test_a_longitude_is_unwrapped_at_its_gap(middle, width, wrap, unit):
    angles = (middle + width * np.linspace(-0.5, 0.5, 60)) * u.deg
    given = Longitude(angles.to(unit), wrap_angle=wrap * u.deg)
    for axis, data in enumerate([(given, Y), (X, given)]):
        found = observe(Linear1D(), *data).data.values[axis]
        np.testing.assert_allclose(found, angles.to_value(unit), atol=1e-9)


def test_angles_with_no_clear_place_to_unwrap_them_are_refused():
    everywhere = Longitude(np.random.default_rng(0).uniform(0, 360, 60) * u.deg)
    with pytest.raises(ValueError, match="no clear gap"):
        observe(Linear1D(), everywhere, Y)
    assert observe(Linear1D(), Angle(everywhere), Y).data.size == 60
    with pytest.raises(ValueError, match=r"Pass Longitude\(x\)"):
        observe(Linear1D(), (X - 5) % 360 * u.deg, Y)


def test_new_longitudes_go_on_the_same_turn_as_the_fitted_ones():
    fitted = rough_fit(Linear1D(), Longitude((X - 5) * u.deg), Y, yerr=0.2)
    new = fitted.posterior.predict(Longitude([358, 2] * u.deg))
    np.testing.assert_allclose(np.median(new, axis=0), [7, 15], atol=0.3)


def test_chains_of_unequal_length():
    samples = np.random.default_rng(0).normal(X[:, None], 0.1, (60, 200))
    hidden = np.arange(200) >= np.linspace(100, 200, 60)[:, None]
    means = np.ma.MaskedArray(samples, hidden).mean(axis=1)
    with_nan = np.where(hidden, np.nan, samples)
    for padded, lenient in (
        (np.ma.masked_invalid(with_nan), False),
        (np.ma.masked_values(np.where(hidden, -99, samples), -99), False),
        (with_nan, True),
    ):
        read = observe(Linear1D(), Distribution(padded), Y, filter_non_finite=lenient)
        np.testing.assert_allclose(read.data.inputs[0], means)
    with pytest.raises(ValueError, match="whose mask astropy has dropped"):
        observe(Linear1D(), Distribution(np.ma.MaskedArray(samples * ~hidden, hidden)), Y)


def test_an_astropy_covariance_as_the_error_is_cov_y():
    matrix = 0.04 * np.eye(60) + 0.01
    found = observe(Linear1D(), X, Y, yerr=Covariance(matrix)).shared.matrix
    np.testing.assert_allclose(found, matrix)


def test_an_empty_table_with_groups_has_too_few_points():
    table = pd.DataFrame({"x": [], "y": [], "label": []})
    with pytest.raises(ValueError, match="Too few points"):
        TcupFitter()(Linear1D(), table.x, table.y, groups=table.label)


def test_too_many_rows_of_several_outputs_are_refused_before_they_are_read():
    unreadable = np.broadcast_to(None, 5_000_000)
    with pytest.raises(ValueError, match="the limit for 10 outputs is 1,652,892"):
        TcupFitter()([Linear1D()] * 10, unreadable, [unreadable] * 10)


@pytest.mark.parametrize(("step", "slope"), [(1, 0.02), (0.1, 0.002), (1, 1.002)])
def test_rounded_outputs_give_the_slope_and_error_of_least_squares(step, slope):
    rng = np.random.default_rng(0)
    x = np.round(rng.uniform(0, 50, 60))
    y = np.float32(step * np.round(rng.normal(slope * x / step, 0.35)))
    fitted = TcupFitter()(Linear1D(), x, y)
    (best, _), cov = np.polyfit(x, y, 1, cov=True)
    assert_recovers(fitted, 0.5, slope=best)
    assert fitted.slope.std == pytest.approx(np.sqrt(cov[0, 0]), rel=0.25)
    assert f"rounding of the output to steps of {step}" in fitted.posterior.describe()


def test_whole_numbers_on_an_exact_line_are_not_taken_as_rounded():
    x = np.arange(20.0)
    assert chosen(Linear1D(), {"x": x, "y": 1 + 2 * x + 50 * (x == 4)}) == ()


@pytest.mark.parametrize("places", [1, 2, 12])
def test_outputs_at_a_floor_must_be_marked_as_limits(places):
    data = {"x": X, "y": np.maximum(Y - 12, 0).round(places)}
    with pytest.raises(ValueError, match=r"y is exactly 0 in \d+ of 60 rows.*upper_limit"):
        chosen(Linear1D(), data)
    assert chosen(Linear1D(), data | {"upper_limit": data["y"] == 0}) == ()
    chosen(Linear1D(), data, NcupFitter)
