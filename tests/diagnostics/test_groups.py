"""Groups that differ by more than an offset draw a warning, which names the remedy."""

import numpy as np
import pytest

from astropy_tcup import DataWarning, NcupFitter, TcupFitter
from benchmarks import groups

from ..helpers import assert_recovers


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("recipe", "words", "remedy"),
    [
        (groups.confounded, 'vary="intercept"', {"vary": "intercept"}),
        (
            groups.own_slopes,
            r"pool=\['slope', 'intercept'\]",
            {"pool": ["slope", "intercept"]},
        ),
        (groups.hosts, 'group_inputs="x"', {"group_inputs": "x"}),
    ],
)
def test_the_remedy_that_is_named_works(recipe, words, remedy):
    model, data, truth = recipe(np.random.default_rng(0))
    with pytest.warns(DataWarning, match=words) as caught:
        NcupFitter()(model, **data)
    assert len(caught) == 1
    assert_recovers(NcupFitter()(model, **data, **remedy), slope=truth["slope"])


def test_a_few_classes_are_told_to_vary():
    model, data, _ = groups.own_slopes(np.random.default_rng(0), count=3, spread=0.5)
    with pytest.warns(DataWarning, match="vary=True"):
        NcupFitter()(model, **data)


@pytest.mark.lengthy
@pytest.mark.parametrize("how", [{"limits": True}, {"cut": True}])
def test_limits_and_cuts_neither_hide_the_fault_nor_fake_it(how):
    model, data, _ = groups.own_slopes(np.random.default_rng(0), size=600, spread=0, **how)
    NcupFitter()(model, **data)
    model, data, _ = groups.own_slopes(np.random.default_rng(0), size=600, **how)
    with pytest.warns(DataWarning, match="differ in their slopes"):
        NcupFitter()(model, **data)


@pytest.mark.lengthy
def test_outliers_do_not_fake_it():
    model, data, _ = groups.own_slopes(np.random.default_rng(0), spread=0)
    data["y"][np.argsort(data["x"])[[0, -1]]] += 10
    assert_recovers(TcupFitter()(model, **data), slope=1)
