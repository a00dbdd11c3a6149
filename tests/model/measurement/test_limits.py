import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Linear1D, Planar2D
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter
from benchmarks.recipes import censored

from ...helpers import assert_agree, assert_recovers, grid_quantiles


@pytest.mark.parametrize("share", [0.3, 0.6])
@pytest.mark.filterwarnings("ignore::astropy_tcup.PriorWarning")
@pytest.mark.lengthy
def test_limits_remove_the_bias_of_dropping_them(share):
    kept, dropped = [], []
    for seed in range(8):
        model, data, _ = censored(np.random.default_rng(seed), share)
        fitted = TcupFitter()(model, **data)
        kept.append((fitted.slope.value - 1) / fitted.slope.std)
        limits = data.pop("upper_limit")
        assert fitted.posterior.fit_info["n_limits"] == limits.sum()
        fitted = TcupFitter()(model, **{name: a[~limits] for name, a in data.items()})
        dropped.append((fitted.slope.value - 1) / fitted.slope.std)
    assert abs(np.mean(kept)) < 3 / np.sqrt(8)
    assert np.mean(dropped) < -1.5


@pytest.mark.parametrize("yerr", [0, 0.5])
@pytest.mark.filterwarnings("ignore::astropy_tcup.PriorWarning")
def test_both_kinds_of_limit_match_a_grid(yerr):
    """With an error a limit bounds the measurement; with none, the true value."""
    x, y = np.arange(1.0, 9), np.array([1.5, 1.2, 3.8, 3.1, 4.4, 7.0, 6.1, 9.5])
    sign = np.array([1, 0, 0, 1, 0, 0, 0, -1])
    model = Linear1D(fixed={"intercept": True})
    model.slope.prior = dist.Uniform(0, 2)
    fitted = NcupFitter(priors="paper")(
        model, x, y, yerr=yerr, upper_limit=sign > 0, lower_limit=sign < 0
    )
    slopes, sigmas = np.linspace(0, 2, 400), np.linspace(0.005, 5, 500)
    spread = np.hypot(sigmas, yerr)[:, None]
    distance = (y - slopes[:, None, None] * x) / spread
    terms = np.where(
        sign, stats.norm.logcdf(sign * distance), -(distance**2) / 2 - np.log(spread)
    )
    density = terms.sum(axis=-1) + stats.gamma.logpdf(sigmas, 1.1, scale=y.std() / 5)
    assert_agree(fitted.posterior["slope"], grid_quantiles(slopes, density, 0), 0.15)
    true = fitted.posterior.objects(draws=200)["y_true"]
    if not yerr:
        assert np.sign(y - true).tolist() == sign.tolist()


@pytest.mark.lengthy
def test_a_censored_plane_with_a_joint_population():
    rng = np.random.default_rng(0)
    true = rng.normal(size=(2, 60))
    z = 1 + [1, -1] @ true + rng.normal(0, 0.3, 60)
    data = (*rng.normal(true, 0.3), np.minimum(z, 2), 0.3, 0.3, 0.1)
    fitted = TcupFitter(x_prior="joint")(Planar2D(), *data, lower_limit=z > 2)
    assert_recovers(fitted, slope_x=1, slope_y=-1, intercept=1)
