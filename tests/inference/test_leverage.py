"""The warning that a few far objects decide the slope."""

import warnings

import numpy as np
import pytest
from astropy.modeling.models import Linear1D, Planar2D

from astropy_tcup import DataWarning, NcupFitter, TcupFitter
from benchmarks.real_data import real_data
from benchmarks.recipes import long_tailed

from ..helpers import needs_data, rough_fit

pytestmark = pytest.mark.filterwarnings("ignore::astropy_tcup.PriorWarning")


@needs_data
@pytest.mark.parametrize("fitter", [TcupFitter, NcupFitter])
def test_it_names_the_giants_and_is_silent_on_black_holes(fitter):
    model, data = real_data("stars")
    with pytest.warns(DataWarning, match="10, 19, 29, 33.*background=True"):
        fitter(background=False)(model, **data)
    model, data = real_data("mcconnell")
    assert fitter()(model, **data).slope.value == pytest.approx(5.6, abs=0.4)


def test_it_counts_rows_as_given_and_allows_for_limits():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=50), [5.5, 6, 6.5])
    y = np.where(x < 5, rng.normal(x, 0.5), 0.0)
    x = np.ma.masked_array(x, np.arange(53) < 2)
    with pytest.warns(DataWarning, match=r"rows 50, 51, 52\. .* slope = (0\.9|1)"):
        NcupFitter()(Linear1D(), x, y.clip(-0.5), yerr=0.1, upper_limit=y < -0.5)


def test_a_clump_that_is_far_out_only_across_correlated_inputs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y = rng.normal(x, 0.2)
    z = rng.normal(x + y, 0.4)
    x[:4], y[:4], z[:4] = 1.0, -1.0, rng.normal(3, 0.3, 4)
    with pytest.warns(DataWarning, match="rows 0, 1, 2, 3"):
        NcupFitter()(Planar2D(), x, y, z)


@pytest.mark.parametrize("parent", ["lognormal", "t(2)"])
@pytest.mark.lengthy
def test_it_is_rare_on_long_tails(parent):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for seed in range(20):
            model, data, _ = long_tailed(np.random.default_rng(seed), parent, 40)
            rough_fit(model, **data)
    assert sum("background=True" in str(warning.message) for warning in caught) <= 1
