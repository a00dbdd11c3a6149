"""Reading groups, group_err and cov_y."""

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.modeling.fitting import NonFiniteValueError
from astropy.modeling.models import Linear1D
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from scipy import sparse

from astropy_tcup import NcupFitter

from ...helpers import observe

X, Y = np.arange(6.0), np.array([0.1, 1.3, 1.8, 3.2, 3.9, 5.1])
NAMES, INDEX = ["b", "a", "b", "c", "a", "c"], [1, 0, 1, 2, 0, 2]
THIRD = np.arange(6) == 2
COV = 0.04 * np.eye(6) + 0.01 * np.exp(-np.abs(X - X[:, None]))


def shared(y=Y, **keywords):
    return observe(Linear1D(), X, y, **keywords).shared


def changed(*entries):
    matrix = COV.copy()
    for row, column, value in entries:
        matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    "labels",
    [
        NAMES,
        np.array(NAMES, "S"),
        np.array(NAMES, object),
        np.array(NAMES, "T"),
        Column(np.array(NAMES, "S")),
        MaskedColumn(NAMES),
        pd.Series(NAMES),
        pd.Series(NAMES, dtype="category"),
        pd.Categorical(NAMES, categories=["z", "c", "b", "a"]),
        np.array(INDEX) + 2**62,
        pd.Series(INDEX, dtype="Int64"),
        np.array(INDEX, float),
    ],
)
def test_labels_in_any_container(labels):
    groups = shared(groups=labels)
    assert groups.codes.tolist() == INDEX
    assert len(groups.labels) == 3
    assert groups.labels.dtype.kind in "Uif"


@pytest.mark.parametrize(
    "labels",
    [
        MaskedColumn(NAMES, mask=THIRD),
        Masked(np.array(INDEX), THIRD),
        np.where(THIRD, " ", NAMES),
        np.where(THIRD, np.nan, INDEX),
        [*NAMES[:2], None, *NAMES[3:]],
        [*NAMES[:2], np.nan, *NAMES[3:]],
        pd.Series(NAMES, dtype="category").mask(THIRD),
        pd.Series(INDEX, dtype="Int64").mask(THIRD),
    ],
)
def test_a_missing_label_is_refused_unless_its_row_is_dropped(labels):
    with pytest.raises(ValueError, match="groups is masked or blank in row 2"):
        shared(groups=labels)
    assert shared(Masked(Y, THIRD), groups=labels).codes.tolist() == [1, 0, 2, 0, 2]


@pytest.mark.parametrize(
    "errors",
    [
        {"a": 0.1, "b": 0.2, "c": 0, "unused": 9},
        {b"a": 100 * u.mmag, b"b": 0.2 * u.mag, np.str_("c"): 0},
        pd.Series({"c": 0, "b": 0.2, "a": 0.1}),
        np.array([100, 200, 0])[INDEX] * u.mmag,
    ],
)
def test_the_forms_of_group_err(errors):
    groups = shared(Y * u.ABmag, groups=NAMES, group_err=errors)
    np.testing.assert_allclose(groups.errors, [0.1, 0.2, 0])


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"groups": "host"}, ValueError, "a label for each object"),
        ({"groups": NAMES[1:]}, ValueError, r"groups has shape \(5,\)"),
        ({"groups": [1, *NAMES[1:]]}, TypeError, "holds int and str"),
        ({"group_err": 1}, ValueError, "group_err needs groups"),
        ({"groups": NAMES, "group_err": -1}, ValueError, "group_err must be one finite"),
        ({"groups": NAMES, "group_err": {"a": 1}}, ValueError, "group 'b', 'c'"),
        ({"groups": NAMES, "group_err": [1, 2, 3]}, ValueError, "dict by label"),
        ({"groups": NAMES, "group_err": 1.0 + THIRD}, ValueError, "differs.*row 2"),
        ({"groups": NAMES, "group_err": Masked(X, THIRD)}, ValueError, "masked.*row 2"),
        ({"groups": NAMES, "group_err": 1 * u.s}, u.UnitsError, "group_err is in 's'"),
        ({"cov_y": COV, "yerr": 0.1}, ValueError, r"Add them: cov_y \+ np.diag\(yerr"),
        ({"cov_y": COV, "weights": X}, ValueError, "Add them"),
        (
            {"cov_y": COV, "xerr": 1, "corr": 0.1},
            ValueError,
            "cov_y cannot be used with corr",
        ),
        ({"cov_y": COV, "groups": NAMES}, ValueError, "cov_y cannot be used with groups"),
        ({"cov_y": COV[1:, 1:]}, ValueError, r"must be \(6, 6\)"),
        ({"cov_y": np.diag(COV)}, ValueError, "pass yerr"),
        ({"cov_y": np.broadcast_to(1, (10**6,) * 2)}, ValueError, "cov_y has shape"),
        ({"cov_y": COV * u.m**2}, u.UnitsError, "square of the unit"),
        ({"cov_y": changed((1, 4, 0.01))}, ValueError, r"not symmetric: entry \(1, 4\)"),
        ({"cov_y": changed((3, 3, -1))}, ValueError, "variance is negative in row 3"),
        ({"cov_y": changed((0, 2, 1), (2, 0, 1))}, ValueError, "rows 0 and 2"),
        ({"cov_y": 1.3 * np.eye(6) - 0.3}, ValueError, "eigenvalue of -0.5"),
        (
            {"cov_y": changed((1, 4, np.nan))},
            NonFiniteValueError,
            "off its diagonal in row 1",
        ),
        ({"cov_y": changed((1, 1, np.nan))}, NonFiniteValueError, "cov_y is NaN.* row 1"),
    ],
)
def test_bad_input(keywords, error, words):
    with pytest.raises(error, match=words):
        shared(**keywords)


def test_sizes_beyond_the_limits():
    x = np.arange(100_000.0)
    with pytest.raises(ValueError, match="at most 5,000 objects"):
        observe(Linear1D(), x, x, cov_y=np.broadcast_to(1.0, (len(x), len(x))))
    with pytest.raises(ValueError, match="the limit is 10,000"):
        observe(Linear1D(), x, x, groups=x)


@pytest.mark.parametrize(
    "matrix",
    [
        COV.tolist(),
        1e6 * COV * u.mmag**2,
        Column(COV, unit="mag2"),
        sparse.csr_array(COV),
        pd.DataFrame(COV),
        COV * (1 + 1e-4 * np.tri(6, k=-1)),
    ],
)
def test_the_forms_of_cov_y(matrix):
    observations = observe(Linear1D(), X, Y * u.ABmag, cov_y=matrix)
    found = observations.shared.matrix
    np.testing.assert_allclose(found, COV, 1e-4)
    assert (found == found.T).all()
    np.testing.assert_allclose(observations.data.plus[-1], np.sqrt(0.05))


def test_dropped_rows_leave_the_matrix_and_the_callers_is_untouched():
    blank = np.where(THIRD | THIRD[:, None], np.nan, COV)
    for found in (
        shared(Masked(Y, THIRD), cov_y=blank),
        shared(cov_y=blank, filter_non_finite=True),
        shared(cov_y=np.ma.masked_invalid(blank)),
    ):
        assert (found.matrix == COV[~THIRD][:, ~THIRD]).all()
    assert (shared(cov_y=blank, upper_limit=THIRD).matrix == np.nan_to_num(blank)).all()
    assert np.isnan(blank[2]).all()


@pytest.mark.parametrize(
    ("settings", "keywords", "words"),
    [
        ({"background": True}, {"groups": NAMES}, "background=True.* groups"),
        ({"background": True}, {"cov_y": COV}, "background=True.* cov_y"),
        ({"scatter": "orthogonal"}, {"groups": NAMES}, "orthogonal.* groups"),
        ({"scatter": "orthogonal"}, {"cov_y": COV}, "orthogonal.* cov_y"),
        ({}, {"cov_y": COV, "selected_above": 0}, "cov_y.* selected_above"),
        ({"sigma_68": 0}, {"cov_y": np.ones((6, 6))}, "cov_y is singular"),
    ],
)
def test_pairs_that_are_refused(settings, keywords, words):
    with pytest.raises(ValueError, match=words):
        NcupFitter(**settings)(Linear1D(), X, Y, **keywords)
