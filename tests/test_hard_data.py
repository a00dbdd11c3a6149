"""Legal data that must give a right answer, or a warning that names the cause."""

from contextlib import nullcontext

import numpy as np
import pytest
from astropy.modeling.models import Linear1D, Planar2D

from astropy_tcup import (
    ConvergenceWarning,
    DataWarning,
    NcupFitter,
    NoisyInputWarning,
    PriorWarning,
    TcupFitter,
    TcupWarning,
    UnconstrainedWarning,
)

from .helpers import assert_recovers, assert_same_posterior, line

X, Y, XERR, YERR = line(40)


@pytest.mark.parametrize("fitter", [TcupFitter, NcupFitter])
@pytest.mark.parametrize("x", [np.arange(10), X])
def test_points_exactly_on_a_line(fitter, x):
    with pytest.warns(DataWarning, match="exactly on the relation"):
        fitted = fitter()(Linear1D(), x, 1 + 2 * x)
    np.testing.assert_allclose(fitted.parameters, [2, 1], atol=1e-8)


def test_exact_points_and_one_outlier():
    y = 1 + 2 * X
    y[5] += 9
    with pytest.warns(DataWarning, match="exactly on the relation"):
        fitted = TcupFitter()(Linear1D(), X, y)
    np.testing.assert_allclose(fitted.parameters, [2, 1], atol=1e-8)


def test_constant_output():
    with pytest.warns(DataWarning, match="y is constant"):
        fitted = TcupFitter()(Linear1D(), X, np.full(40, 7.0), XERR, YERR)
    assert_recovers(fitted, 0.2, slope=0, intercept=7)
    assert fitted.slope.std == pytest.approx(0.2 / X.std() / np.sqrt(40), rel=0.2)


@pytest.mark.parametrize(("xerr", "matters"), [(0, False), (0.02, False), (0.1, True)])
@pytest.mark.lengthy
def test_repeated_inputs(xerr, matters):
    """Each repeated value is a clump of no width, whose errors count if they are large."""
    x = np.repeat([1.0, 2.0, 3.0], 12)
    y = np.random.default_rng(0).normal(1 + 2 * x, 0.3)
    with pytest.warns(NoisyInputWarning, match="clumps") if matters else nullcontext():
        fitted = TcupFitter(x_prior="xd")(Linear1D(), x, y, xerr, 0.2)
    assert_recovers(fitted, slope=2, intercept=1)
    assert_recovers(TcupFitter()(Linear1D(), x, y, xerr, 0.2), slope=2, intercept=1)


def test_input_errors_larger_than_the_spread():
    with pytest.warns(TcupWarning) as caught:
        TcupFitter(priors="paper")(Linear1D(), X, Y, 5, YERR)
    assert caught[-1].category is NoisyInputWarning
    assert "errors in x are large" in str(caught[-1].message)


def test_errors_that_swamp_the_data():
    with pytest.warns(UnconstrainedWarning, match="slope, intercept unconstrained"):
        TcupFitter(priors="paper")(Linear1D(), X, Y, XERR, 1e4)


def test_a_huge_error_means_an_unmeasured_input():
    large, huge = (
        NcupFitter()(Linear1D(), X, Y, [a, *XERR[1:]], YERR) for a in (1e3, 1e30)
    )
    assert_same_posterior(large, huge)


@pytest.mark.lengthy
def test_errors_over_six_decades():
    """Truth should lie within one and three sigma about as often as usual."""
    rng, yerr, misses = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 40), []
    for _ in range(20):
        y = rng.normal(1 + 2 * X + 0.01 * rng.standard_t(4, 40), yerr)
        fitted = TcupFitter()(Linear1D(), X, y, yerr=yerr)
        assert fitted.slope.std < 0.05
        misses.append(abs(fitted.slope.value - 2) / fitted.slope.std)
    assert 9 <= np.sum(np.less(misses, 1)) <= 18
    assert np.sum(np.less(misses, 3)) >= 19


@pytest.mark.parametrize("placeholder", [-999, 1e30])
def test_a_placeholder_in_the_output(placeholder):
    y = np.where(np.arange(40) == 6, placeholder, Y)
    with pytest.raises(ValueError, match=r"row 6\. That looks like a placeholder"):
        TcupFitter()(Linear1D(), X, y, XERR, YERR)


@pytest.mark.parametrize("far", [60, 5000])
@pytest.mark.lengthy
def test_an_outlier_far_out_in_the_input(far):
    data = np.where(np.arange(40) == 6, far, X), Y, XERR, YERR
    fitted = TcupFitter()(Linear1D(), *data)
    assert_recovers(fitted, slope=2, intercept=1)
    assert fitted.slope.std < 0.06
    with pytest.warns(DataWarning, match="far out in x decide the slope.*row 6"):
        NcupFitter()(Linear1D(), *data)


def test_a_far_point_on_the_line_is_welcome():
    fitted = TcupFitter()(Linear1D(), [*X, 200], [*Y, 401], 0.1, 0.2)
    assert_recovers(fitted, slope=2, intercept=1)


def two_lines(first, second, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-3, 3, first + second)
    return x, rng.normal(np.where(np.arange(len(x)) < first, 2, -2) * x, 0.05)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.lengthy
def test_the_greater_of_two_lines_wins(seed):
    fitted = TcupFitter(seed=seed)(Linear1D(), *two_lines(70, 40, seed), yerr=0.05)
    assert fitted.slope.value == pytest.approx(2, abs=0.05)


def test_two_equal_lines_warn():
    x, y = two_lines(60, 0, 0)
    fitter = TcupFitter()
    with pytest.warns(ConvergenceWarning, match="2 separate modes.*competing"):
        fitter(Linear1D(), [*x, *x], [*y, *-y], yerr=0.05)
    assert not fitter.fit_info["converged"]


def test_a_default_prior_that_bends_the_plane_warns():
    rng = np.random.default_rng(0)
    x, gap = rng.normal(size=(2, 40))
    z = rng.normal(gap, 0.5)
    with pytest.warns(PriorWarning, match="default prior moves slope"):
        NcupFitter(priors="paper")(Planar2D(), x, x + 0.05 * gap, z, zerr=0.5)
