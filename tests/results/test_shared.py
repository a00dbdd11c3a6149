"""What a fit with shared errors gives: tables, predictions, plots, ArviZ and files."""

import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from astropy.utils.masked import Masked
from scipy import stats

from astropy_tcup import NcupFitter, compare, load, plot, save
from benchmarks.shared import correlated

from ..helpers import rough_fit
from ..model.shared.exact import least_squares

RNG = np.random.default_rng(0)
INDEX, OFFSETS = np.arange(60) % 6, np.array([-9.0, -4, -1, 2, 5, 7])
HOSTS, MASK = np.array([f"NGC {n}" for n in INDEX], "S"), np.arange(60) == 3
X = RNG.normal(size=60)
Y = RNG.normal(20 + X + OFFSETS[INDEX], np.hypot(0.3, 0.1))


@pytest.fixture(scope="module")
def fitted():
    return NcupFitter()(Linear1D(), X, Masked(Y * u.ABmag, MASK), yerr=0.1, groups=HOSTS)


def test_the_tables(fitted):
    posterior = fitted.posterior
    summary, groups, objects = posterior.summary(), posterior.groups(), posterior.objects()
    assert list(summary["name"]) == ["slope", "intercept", "sigma_68", "sigma_group"]
    assert summary.meta["n_groups"] == posterior.fit_info["n_groups"] == 6
    assert "6 groups" in repr(posterior)
    assert groups.colnames == ["group", "offset", "offset_err"]
    assert list(groups["group"]) == [f"NGC {n}" for n in range(6)]
    assert groups["offset"].unit == posterior["sigma_group"].unit == u.mag
    np.testing.assert_allclose(np.diff(groups["offset"]), np.diff(OFFSETS), atol=0.5)
    assert (objects["residual"].mask == MASK).all()
    assert np.abs(objects["y_true"] - Y).max() < 0.15
    assert 0.2 < objects["residual"].std() < 0.4
    np.testing.assert_allclose(objects["offset"], objects["residual"], atol=0.15)


def test_a_new_object_is_in_a_new_group(fitted):
    posterior = fitted.posterior
    extra = (posterior.predict([0, 0], scatter=True) - posterior.predict([0, 0])).value
    widths = np.hypot(posterior["sigma_68"], posterior["sigma_group"]).value
    np.testing.assert_allclose(np.cov(extra.T / widths), np.eye(2), atol=0.08)


def test_the_plots_take_the_offsets_off(fitted, plain_fit):
    for draw in (plot.fit, plot.residuals, plot.edge_on):
        ax = draw(fitted, by_group=True)
        assert np.ptp(ax.get_ylim()) < 8
        assert "NGC 5" in ax.get_legend_handles_labels()[1]
    assert "group offset" in ax.get_ylabel()
    with pytest.raises(ValueError, match="by_group is for a fit with groups"):
        plot.fit(plain_fit, by_group=True)
    with pytest.raises(ValueError, match="no groups"):
        plain_fit.posterior.groups()


def test_arviz_has_the_offsets(fitted):
    exported = fitted.posterior.to_arviz(thin=10)
    offsets = exported["posterior"]["group_offset"]
    assert offsets.attrs["units"] == "mag"
    assert offsets.sel(group="NGC 5").mean() - offsets.sel(group="NGC 0").mean() > 15
    assert np.abs(exported["posterior_predictive"]["y"] - Y[~MASK]).mean() < 0.5


def test_compare_gives_the_exact_score_of_leaving_one_out():
    """Groups, and the matrix that describes them, are the same model."""
    cov = 0.01 * np.eye(60) + 25 * (INDEX[:, None] == INDEX)
    fitter, design = NcupFitter(sigma_68=0.3), np.column_stack([X, np.ones(60)])
    table = compare(
        {
            "groups": fitter(Linear1D(), X, Y, yerr=0.1, groups=INDEX, group_err=5),
            "matrix": fitter(Linear1D(), X, Y, cov_y=cov),
        }
    )
    precision = np.linalg.inv(cov + 0.09 * np.eye(60))
    errors = least_squares(design, Y, cov + 0.09 * np.eye(60))[1]
    precision -= precision @ design @ errors @ design.T @ precision
    own = np.diag(precision)
    expected = stats.norm.logpdf(precision @ Y / own, scale=own**-0.5).sum()
    np.testing.assert_allclose(table["elpd"], expected, atol=0.5)


@pytest.mark.parametrize("kind", ["groups", "integrated", "sampled"])
@pytest.mark.lengthy
def test_files_and_pickles_keep_it_all(kind, fitted):
    if kind != "groups":
        data = correlated(np.random.default_rng(0), xerr=0.1 * (kind == "sampled")).data
        fitted = rough_fit(Linear1D(), **data)
    save(fitted, "fit.asdf")
    first = fitted.posterior
    for other in (load("fit.asdf").posterior, pickle.loads(pickle.dumps(fitted)).posterior):
        assert other.fit_info == first.fit_info
        assert other.objects(draws=20).pformat() == first.objects(draws=20).pformat()
        scores = (p.to_arviz(thin=20)["log_likelihood"]["y"] for p in (first, other))
        np.testing.assert_allclose(*scores)
        if kind == "groups":
            assert (other.groups() == first.groups()).all()
