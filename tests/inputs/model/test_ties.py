"""Tied parameters give what the same curve gives when it is written out."""

from itertools import pairwise

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.fitting import ModelsError
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from astropy_tcup import NcupFitter
from astropy_tcup._inputs.model.ties import TiedModel, read_ties

X = np.linspace(0, 100, 120)
TRUTH = sum(models.Gaussian1D(3, mean, 3)(X) for mean in (30, 50, 70))
Y = np.random.default_rng(0).normal(TRUTH, 0.1)


def written_out(x, last, *shapes):
    lines = zip(shapes[:3], last - np.array([40, 20, 0]), shapes[3:], strict=True)
    return sum(models.Gaussian1D.evaluate(x, *line) for line in lines)


def triplet(gap):
    """The first line is tied to the second, which is tied to the third."""
    model = models.Gaussian1D(2, 29, 2) + models.Gaussian1D(2, 49, 2)
    model += models.Gaussian1D(2, 69, 2)
    model.mean_0.tied = lambda m: m.mean_1 - 20
    model.mean_1.tied = lambda m: m.mean_2 - gap
    return model


@pytest.mark.parametrize(
    ("x", "y", "gap"),
    [(X, Y, 20), (X * u.nm, Y * u.Jy, 20), (X * u.nm, Y * u.Jy, 200 * u.AA)],
)
@pytest.mark.lengthy
def test_a_tie_to_a_tied_parameter(x, y, gap):
    fitted = NcupFitter()(triplet(gap), x, y, yerr=0.1)
    assert fitted.posterior.fit_info["sampler"] == "nuts"
    means = np.array([np.asarray(fitted.posterior[f"mean_{i}"]) for i in range(3)])
    np.testing.assert_allclose(np.diff(means, axis=0), 20)
    expected = curve_fit(written_out, X, Y, [70, 3, 3, 3, 3, 3, 3])[0][0]
    assert fitted.mean_2.value == pytest.approx(expected, abs=0.2 * fitted.mean_2.std)


@given(st.permutations(range(5)))
def test_ties_are_resolved_in_any_order(order):
    model = models.Polynomial1D(4)
    for source, target in pairwise(order):
        getattr(model, f"c{target}").tied = lambda m, i=source: max(m.parameters[i], 0) + 1
    values = TiedModel(model).apply(read_ties(model), np.zeros(5))
    assert values[order].tolist() == [0, 1, 2, 3, 4]


def test_a_cycle_is_refused():
    model = triplet(20)
    model.mean_2.tied = lambda m: m.mean_0 + 40
    with pytest.raises(ModelsError, match=r"cycle: mean_. is tied to mean_. is tied to"):
        NcupFitter()(model, X, Y)


def test_a_tie_that_suits_no_unit_is_named():
    with pytest.raises(ModelsError, match="the tie of mean_1 fails"):
        NcupFitter()(triplet(20 * u.s), X * u.nm, Y * u.Jy)
