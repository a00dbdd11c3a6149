"""The test for slopes that differ between groups, beside limits, cuts and outliers."""

import numpy as np
import pytest

from astropy_tcup import DataWarning
from benchmarks import groups

from ..helpers import chosen


@pytest.mark.parametrize("how", [{"limits": True}, {"cut": True}])
def test_limits_and_cuts_neither_hide_the_effect_nor_fake_it(how):
    for spread, expected in ((0, ()), (0.2, ("pooled_slopes",))):
        sample = groups.own_slopes(np.random.default_rng(0), size=600, spread=spread, **how)
        assert chosen(*sample[:2]) == expected


def test_outliers_do_not_fake_it():
    model, data, _ = groups.own_slopes(np.random.default_rng(0), spread=0)
    data["y"][np.argsort(data["x"])[[0, -1]]] += 10
    assert chosen(model, data) == ()


def test_two_groups_cannot_be_pooled_so_the_fit_says_why():
    model, data, _ = groups.own_slopes(np.random.default_rng(0), count=2, spread=0)
    data["y"] += data["x"] * data["groups"]
    with pytest.warns(
        DataWarning, match="differ in their slopes.*vary=True.*too few groups"
    ):
        assert "pooled_slopes" not in chosen(model, data)
