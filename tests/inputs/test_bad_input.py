"""Each mistake is named before anything is compiled."""

import sys

import numpy as np
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling import models
from astropy.modeling.fitting import (
    ModelsError,
    NonFiniteValueError,
    UnsupportedConstraintError,
)
from astropy.modeling.models import Linear1D, Planar2D
from astropy.nddata import UnknownUncertainty, VarianceUncertainty
from astropy.time import Time

from astropy_tcup import AsymmetricError, Hyperplane, NcupFitter, TcupFitter
from astropy_tcup._inference.runtime import compilation

from ..helpers import line

X, Y, XERR, YERR = line(10)
ROW_3 = np.arange(10) == 3


@pytest.fixture(autouse=True)
def _no_compilation(monkeypatch):
    monkeypatch.setattr(compilation.Compiled, "__init__", None)


def spoil(values, bad):
    return np.where(ROW_3, bad, values)


def with_prior(prior, **keywords):
    model = Linear1D(**keywords)
    model.slope.prior = prior
    return model


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"x": spoil(X, np.nan)},
            NonFiniteValueError,
            "x is NaN.* row 3.*filter_non_finite",
        ),
        (
            {"yerr": spoil(YERR, np.inf)},
            NonFiniteValueError,
            "yerr is NaN or infinite in row 3",
        ),
        ({"xerr": -XERR}, ValueError, "xerr is negative in rows 0, 1, 2, 3, 4 and 5 more"),
        ({"yerr": VarianceUncertainty(-YERR)}, ValueError, "yerr is negative"),
        ({"yerr": UnknownUncertainty(YERR)}, TypeError, "yerr is a UnknownUncertainty"),
        ({"weights": spoil(YERR, -1)}, ValueError, "weights is negative in row 3"),
        ({"y": Y[:9]}, ValueError, r"y has shape \(9,\), but x has shape \(10,\)"),
        ({"y": 3.0}, ValueError, "y has shape"),
        ({"y": None}, TypeError, "y must be given"),
        ({"yerr": YERR[:9]}, ValueError, "yerr has shape"),
        ({"yerr": [YERR, YERR]}, ValueError, "AsymmetricError"),
        (
            {"y": Y * u.m, "yerr": 1 * u.s},
            u.UnitsError,
            "yerr is in 's'.*y has the unit 'm'",
        ),
        ({"yerr": 1 * u.s}, u.UnitsError, "y has no unit"),
        ({"x": X.astype(str)}, TypeError, "x must hold real numbers.*text"),
        ({"y": Y + 1j}, TypeError, "y must hold real numbers.*complex"),
        ({"y": [None] * 10}, TypeError, "y must hold real numbers"),
        ({"x": Time(59000 + X, format="mjd")}, TypeError, r"x is a Time.*x\.mjd"),
        (
            {"xerr": 1, "yerr": 1, "corr": spoil(0, 1.1)},
            ValueError,
            "corr is outside.*row 3",
        ),
        ({"yerr": 1, "corr": 0.5}, ValueError, "corr is the correlation of xerr and yerr"),
        ({"cov": [[1, 0.5], [0.2, 1]]}, ValueError, "cov is not symmetric"),
        ({"cov": [[1, 2], [2, 1]]}, ValueError, "cov is not positive semi-definite"),
        ({"cov": [[-1, 0], [0, 1]]}, ValueError, "cov is not positive semi-definite"),
        ({"cov": np.eye(3)}, ValueError, "cov has shape"),
        ({"y": Y * u.m, "cov": np.eye(2) * u.m**2}, u.UnitsError, "cov is in"),
        ({"yerr": 1, "weights": 1}, ValueError, "yerr and weights both"),
        ({"xerr": 1, "cov": np.eye(2)}, ValueError, "xerr and cov both"),
        ({"xerr": 1, "cov_x": np.eye(1)}, ValueError, "xerr and cov_x both"),
        ({"x": X[:2], "y": Y[:2]}, ValueError, "Too few points: y has 2"),
        ({"x": [], "y": []}, ValueError, "Too few points: y has 0"),
        ({"x": np.full(10, 0.1)}, ValueError, "x is constant"),
        ({"y": np.ma.array(Y, mask=True)}, ValueError, "All 10 points are masked"),
        ({"y": spoil(Y, 1e300)}, ValueError, "y or its error is too large.*row 3"),
        ({"y_err": 1}, TypeError, "Unknown keyword 'y_err'.*'yerr'"),
        ({"maxitre": 100}, TypeError, "Unknown keyword 'maxitre'"),
        ({"z": Y}, TypeError, "Unknown keyword 'z'"),
        ({"x": np.broadcast_to(1.0, 10**9)}, ValueError, "the limit is 5,000,000"),
        ({"upper_limit": True}, ValueError, "all of the points"),
        ({"upper_limit": ROW_3, "lower_limit": ROW_3}, ValueError, "both true in row 3"),
        ({"upper_limit": Y}, ValueError, "upper_limit must be boolean"),
        ({"yerr": AsymmetricError(-1, 1)}, ValueError, "yerr.minus is negative"),
        ({"yerr": AsymmetricError(0, 1)}, ValueError, "One side of yerr"),
        (
            {"xerr": 1, "yerr": AsymmetricError(1, 2), "corr": 0.5},
            ValueError,
            "corr is not supported with an AsymmetricError",
        ),
        ({"equivalencies": {"q": []}}, ValueError, "equivalencies names"),
    ],
)
def test_bad_data(changes, error, message):
    with pytest.raises(error, match=message):
        TcupFitter()(Linear1D(), **{"x": X, "y": Y, **changes})


@pytest.mark.parametrize(
    ("model", "data", "error", "message"),
    [
        (Linear1D, (X, Y), TypeError, r"Write Linear1D\(\)"),
        (Linear1D(), (X, Y, 1, 1, 1), TypeError, "at most 4"),
        (Linear1D([1, 2], [1, 2], n_models=2), (X, Y), ModelsError, "model sets"),
        (models.Mapping((0, 0)), (X, Y), ModelsError, "not fittable"),
        (Hyperplane(51), (X,) * 52, ModelsError, "the limit is 50"),
        (
            Hyperplane(4),
            (*[X] * 5, *[AsymmetricError(1, 2)] * 5),
            ValueError,
            "5 axes have",
        ),
        (Linear1D(eqcons=[sum]), (X, Y), UnsupportedConstraintError, "eqcons"),
        (Planar2D(), (X, 2 * X + 1, Y), ValueError, "x and y are collinear"),
        (models.Polynomial1D(3), (np.arange(10) % 3, Y), ValueError, "are collinear"),
        (models.Polynomial2D(2), (X, Y, Y, 1, 1), ModelsError, "only one input"),
        (models.PowerLaw1D(alpha=0.5), (-X, Y), ValueError, "not finite.*starting guess"),
        (
            Linear1D(1 * u.m / u.s, 0 * u.m),
            (X * u.kg, Y * u.m),
            u.UnitsError,
            "x is in 'kg'",
        ),
        (
            Linear1D(1 * u.m / u.s, 0 * u.m),
            (X * u.s, Y * u.kg),
            u.UnitsError,
            "slope is in",
        ),
        (Linear1D(bounds={"slope": (2, 1)}), (X, Y), ValueError, "bounds of slope"),
        (with_prior(lambda v: 0), (X, Y), TypeError, "slope.prior must be a NumPyro"),
        (
            with_prior(dist.Poisson(1.0)),
            (X, Y),
            ValueError,
            "slope.prior must be continuous",
        ),
        (with_prior(dist.Normal(np.zeros(2))), (X, Y), ValueError, "one number"),
        (
            with_prior(dist.Normal(), fixed={"slope": True}),
            (X, Y),
            ValueError,
            "but is fixed",
        ),
        (
            with_prior(dist.HalfNormal(), bounds={"slope": (None, -1)}),
            (X, Y),
            ValueError,
            "zero throughout its bounds",
        ),
    ],
)
def test_bad_models(model, data, error, message):
    with pytest.raises(error, match=message):
        TcupFitter()(model, *data)


def test_three_correlations_that_cannot_all_hold():
    cov = np.full((3, 3), -0.9) + 1.9 * np.eye(3)
    with pytest.raises(ValueError, match="cov is not positive semi-definite"):
        TcupFitter()(Planar2D(), X, Y, X * Y, cov=cov)


@pytest.mark.parametrize(
    "settings",
    [
        {"nu": 0},
        {"nu": np.inf},
        {"nu": np.nan},
        {"nu": "4"},
        {"chains": 0},
        {"draws": 1.5},
        {"draws": 10**9},
        {"warmup": -1},
        {"seed": -1},
        {"seed": True},
        {"n_components": 0},
        {"n_components": 2, "x_prior": dist.Normal()},
        {"sampler": "gibbs"},
        {"x_prior": "flat"},
        {"x_prior": 3},
        {"sigma_prior": 0.1},
        {"progress": "yes"},
        {"samples": 10},
    ],
)
def test_bad_settings(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        TcupFitter(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"x_prior": dist.Uniform(100, 200)}, "far outside the range of x_prior"),
        ({"x_prior": dist.Normal(np.zeros(2)).to_event(1)}, "x_prior describes 2"),
        ({"sigma_prior": dist.Uniform(-2, -1)}, "sigma_prior allows no positive"),
        ({"nu": dist.Uniform(0, 0.01)}, "prior on nu"),
        ({"n_components": 11}, "n_components is 11"),
    ],
)
def test_settings_that_do_not_suit_the_data(settings, message):
    with pytest.raises(ValueError, match=message):
        TcupFitter(**settings)(Linear1D(), X, Y, XERR, YERR)


def test_settings_are_checked_again_when_changed():
    fitter = NcupFitter()
    fitter.nu = 4
    with pytest.raises(TypeError, match="NcupFitter has no nu"):
        fitter(Linear1D(), X, Y)


def test_nuts_refuses_a_curve_that_has_no_gradient():
    with pytest.raises(ModelsError, match="sampler='nuts' cannot fit this Box1D"):
        TcupFitter(sampler="nuts")(models.Box1D(), X, Y)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(ImportError, match=r'pip install "astropy-tcup\[emcee\]"'):
        TcupFitter()(models.Box1D(), X, Y)
