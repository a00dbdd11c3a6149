"""Quantile residuals and the sums behind the checks, against closed forms."""

from itertools import product

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._diagnostics.faults.skew import _at_most
from astropy_tcup._diagnostics.p_values import p_beyond, signed_ranks
from astropy_tcup._diagnostics.residuals import quantile_residuals
from astropy_tcup._diagnostics.whitening import Whitening
from benchmarks.recipes import s68

from ..model.measurement.surveys import call_of

RNG = np.random.default_rng(0)
X = RNG.normal(size=4000)
TRUE = RNG.normal(1 + X, 0.5)
Y = RNG.normal(TRUE, 0.2)
WIDTH = np.hypot(0.5, 0.2)


def residuals(*data, fitter=NcupFitter(), sigma_68=0.5, **keywords):  # noqa: B008
    """At the true values."""
    call = call_of(fitter, Linear1D(), *data, **keywords)
    values = np.array([1, 1, sigma_68, 3], float)
    draw = dict(zip(("slope", "intercept", "sigma_68", "nu"), values, strict=True))
    return quantile_residuals(call.regression, [draw], np.random.default_rng(1))


def assert_normal(scores, inputs):
    assert stats.kstest(scores, "norm").pvalue > 0.001
    for values in (scores, np.abs(scores)):
        assert stats.pearsonr(values, inputs).pvalue > 0.001


def test_a_plain_score_is_the_residual_over_its_width():
    found = residuals(X, Y, yerr=0.2)
    np.testing.assert_allclose(found.scores[0], (Y - 1 - X) / WIDTH, atol=1e-8)
    np.testing.assert_allclose(found.share, 0.5**2 / WIDTH**2)


def test_heavy_tails_give_the_quantile_of_students_t():
    y = 1 + X[:50] + np.geomspace(0.01, 1e4, 50) * (-1) ** np.arange(50)
    scores = residuals(X[:50], y, fitter=TcupFitter()).scores[0]
    offsets = (y - 1 - X[:50]) * s68(3) / 0.5
    expected = np.sign(offsets) * stats.norm.isf(stats.t.sf(np.abs(offsets), 3))
    np.testing.assert_allclose(scores, expected, atol=2e-3)


def test_cuts_give_the_quantile_of_a_truncated_normal():
    rows = (Y > 0.5) & (Y < 3)
    x, y = X[rows], Y[rows]
    scores = residuals(x, y, yerr=0.2, selected_above=0.5, selected_below=3).scores[0]
    share = stats.truncnorm.cdf(y, (-0.5 - x) / WIDTH, (2 - x) / WIDTH, 1 + x, WIDTH)
    np.testing.assert_allclose(stats.norm.cdf(scores), share, atol=1 / len(x))


def test_a_flux_with_no_scatter_has_its_linear_residual():
    noise = 10 ** (1 + X[:200]) / 6
    sigmas = np.random.default_rng(0).normal(size=200)
    data = X[:200], np.log10((6 + sigmas) * noise) * u.dex(u.Jy)
    scores = residuals(*data, yerr=noise * u.Jy, sigma_68=1e-6).scores[0]
    np.testing.assert_allclose(scores, sigmas, atol=0.05)


@pytest.mark.parametrize("limits", [False, True])
def test_a_soft_cut_leaves_unit_normals(limits):
    rows = np.random.default_rng(2).normal(Y, 0.3) > 0.5
    x, y = X[rows], Y[rows]
    faint = limits & (y < 1.8)
    cut = {"selected_above": 0.5, "selection_width": 0.3, "upper_limit": faint}
    assert_normal(residuals(x, np.where(faint, 1.8, y), yerr=0.2, **cut).scores[0], x)


def test_limits_are_drawn_beyond_their_values():
    flags = {"upper_limit": Y < 0.5, "lower_limit": Y > 2}
    scores = residuals(X, np.clip(Y, 0.5, 2), yerr=0.2, **flags).scores[0]
    assert (scores < (-0.5 - X) / WIDTH)[Y < 0.5].all()
    assert (scores > (1 - X) / WIDTH)[Y > 2].all()
    assert_normal(scores, X)


def test_orthogonal_residuals_do_not_follow_their_inputs():
    """Against the measured input they would, since the scatter moves both."""
    along, across = np.random.default_rng(3).normal(0, [[0.5], [0.5]], (2, 2000))
    fitter = NcupFitter(scatter="orthogonal")
    found = residuals(along - across, 1 + along + across, fitter=fitter, sigma_68=1.0)
    assert_normal(found.scores[0], found.inputs[0])
    assert np.corrcoef(found.inputs[0], along)[0, 1] == pytest.approx(1)


@given(st.lists(st.floats(0, 0.999), min_size=1, max_size=7), st.integers(0, 3))
def test_the_chance_of_few_events_is_the_sum_over_every_case(chances, count):
    cases = np.array([*product([0, 1], repeat=len(chances))])
    each = np.where(cases, chances, 1 - np.array(chances)).prod(axis=1)
    expected = each[cases.sum(axis=1) <= count].sum()
    assert _at_most(count, np.array(chances)) == pytest.approx(expected, rel=1e-9)


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3, 100.0]), st.booleans())
def test_whitening_inverts_the_covariance(seed, width, dense):
    rng = np.random.default_rng(seed)
    weight, codes = rng.uniform(0.5, 5, 12), rng.integers(4, size=12)
    between, rows = width**2 * (codes == codes[:, None]), np.arange(12) != 3
    shared = (None, between) if dense else ((codes, np.full(4, width)), None)
    white = Whitening(np.zeros((12, 1)), weight, *shared)(np.eye(12), rows)[0][:, rows]
    cov = (np.diag(weight**-2) + between)[rows][:, rows]
    np.testing.assert_allclose(white @ cov @ white.T, np.eye(11), atol=1e-7)


@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_ranks_keep_signs_and_ignore_the_scale(seed, scale):
    scores = np.random.default_rng(seed).standard_cauchy((3, 20))
    ranks = signed_ranks(scores)
    np.testing.assert_array_equal(ranks, signed_ranks(scale * scores))
    assert (np.sign(ranks) == np.sign(scores)).all()
    np.testing.assert_allclose(np.mean(ranks**2, axis=1), 1)


@pytest.mark.parametrize("absorbed", [0.0, 0.5, 0.99])
def test_p_values_keep_their_level_whatever_a_fit_absorbs(absorbed):
    rng = np.random.default_rng(0)
    sigmas = rng.normal(0, np.sqrt(1 - absorbed), (20_000, 1))
    sigmas = rng.normal(sigmas, np.sqrt(absorbed), (20_000, 100))
    rate = np.mean(p_beyond(sigmas) < 0.05)
    assert (0.03 if absorbed < 0.75 else 0) <= rate < 0.055
