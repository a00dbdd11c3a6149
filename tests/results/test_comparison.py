import arviz
import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D, Planar2D
from scipy import stats

from astropy_tcup import ComparisonWarning, NcupFitter, TcupFitter, compare

from ..helpers import line

X, Y, XERR, YERR = line(xerr=0.0)


@pytest.fixture(scope="module")
def normal_fit():
    return NcupFitter()(Linear1D(), X, Y * u.m, yerr=YERR)


def test_to_arviz(normal_fit):
    draws, data = normal_fit.posterior, normal_fit.posterior.to_arviz(thin=2)
    slope, intercept, sigma = (
        draws[name].value.reshape(4, 1000, 1)[:, ::2]
        for name in ("slope", "intercept", "sigma_68")
    )
    np.testing.assert_array_equal(data["posterior"]["slope"], slope[..., 0])
    assert data["posterior"]["slope"].attrs["units"] == "m"
    assert not data["sample_stats"]["diverging"].any()
    np.testing.assert_array_equal(data["observed_data"]["y"], Y)
    measured = stats.norm(intercept + slope * X, np.hypot(sigma, 0.2))
    np.testing.assert_allclose(data["log_likelihood"]["y"], measured.logpdf(Y))
    replicas = data["posterior_predictive"]["y"].values
    assert stats.kstest(measured.cdf(replicas).ravel(), "uniform").pvalue > 0.01
    assert float(arviz.rhat(data)["slope"]) < 1.01


@pytest.mark.lengthy
def test_scores_match_refitting_without_each_point(normal_fit):
    exact = 0
    for row in range(30):
        weights = np.where(np.arange(30) == row, 0, 5.0)
        draws = NcupFitter()(Linear1D(), X, Y, weights=weights).posterior
        spread = np.hypot(draws["sigma_68"], 0.2)
        exact += np.log(stats.norm.pdf(Y[row], draws.predict(X[row])[:, 0], spread).mean())
    in_cm = NcupFitter()(Linear1D(), X, 100 * Y * u.cm, yerr=100 * YERR)
    table = compare({"m": normal_fit, "cm": in_cm})
    np.testing.assert_allclose(table["elpd"], exact, atol=0.3)
    assert table["elpd_diff"][0] == table["se_diff"][0] == 0
    assert 2 < table["p_loo"][0] < 4


@pytest.mark.filterwarnings("ignore::astropy_tcup.ComparisonWarning")
def test_hogg_needs_heavy_tails(hogg_fits):
    assert compare(hogg_fits)["name"].tolist() == ["t", "normal"]


@pytest.mark.parametrize("slope", [0, 1])
def test_is_a_second_input_needed(slope):
    other = np.random.default_rng(1).normal(size=30)
    z = Y + slope * other
    one = NcupFitter()(Linear1D(), X, z, yerr=YERR)
    two = NcupFitter()(Planar2D(), X, other, z, zerr=YERR)
    table = compare({"one": one, "two": two})
    if slope:
        assert table["name"][0] == "two"
        assert table["elpd_diff"][1] < -3 * table["se_diff"][1]
    else:
        assert table["elpd_diff"][1] > -2


@pytest.mark.filterwarnings("ignore::astropy_tcup.PriorWarning")
@pytest.mark.lengthy
def test_an_influential_point_is_named():
    y = Y + 30 * (np.arange(30) == 4)
    fits = {"t": TcupFitter()(Linear1D(), X, y), "normal": NcupFitter()(Linear1D(), X, y)}
    with pytest.warns(ComparisonWarning, match="Pareto k.*row 4") as caught:
        table = compare(fits)
    assert "'normal'" in str(caught[-1].message)
    assert table["n_high_k"][1] == 1
    assert table["pareto_k"][1] > 0.7


@pytest.mark.parametrize("y", [Y * u.s, Y[::-1] * u.m, Y[:20] * u.m])
@pytest.mark.filterwarnings("ignore::astropy_tcup.PriorWarning")
def test_different_outputs_are_refused(normal_fit, y):
    other = NcupFitter()(Linear1D(), X[: len(y)], y, yerr=0.2)
    with pytest.raises(ValueError, match="'a' and 'b' are of different outputs"):
        compare({"a": normal_fit, "b": other})


def test_needs_two_fitted_models(normal_fit):
    with pytest.raises(ValueError, match="at least two"):
        compare({"a": normal_fit})
    with pytest.raises(TypeError, match=r"fits\['b'\] must be a model fitted"):
        compare({"a": normal_fit, "b": Linear1D()})
