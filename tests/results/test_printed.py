"""What a fit prints and returns is the relation that it found."""

import re
import warnings

import arviz
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Exponential1D, Linear1D, Polynomial1D
from astropy.table import Column
from scipy import stats

from astropy_tcup import DataWarning, NcupFitter, TcupFitter, TcupWarning, compare

from ..helpers import line, rough_fit

lengthy = pytest.mark.lengthy


@pytest.mark.parametrize(
    ("model", "start"),
    [
        (Polynomial1D(3), 0.77),
        pytest.param(Polynomial1D(2), 500, marks=lengthy),
        pytest.param(Exponential1D(0.1, 1), 3, marks=lengthy),
    ],
)
def test_the_printed_parameters_give_the_posteriors_curve(model, start):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 0.4, 180)
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        fitted = NcupFitter()(model, start + x, rng.normal(0.3 + x / 2, 0.05))
    grid, size = start + np.linspace(0, 0.4, 9), len(model.parameters)
    curves, summary = fitted.posterior.predict(grid), fitted.posterior.summary
    typeset = [
        float(re.search(r"-?[\d.]+", cell)[0]) * 10.0 ** int(power[1] if power else 0)
        for cell in summary(latex=True)["Value"][:size]
        for power in [re.search(r"10\^\{(-?\d+)", cell)]
    ]
    plain = list(map(float, summary()["median"].iter_str_vals()))[:size]
    for values in (fitted.parameters, typeset, plain)[: 2 + model.linear]:
        miss = model.evaluate(grid, *values) - np.median(curves, axis=0)
        assert (np.abs(miss) < 0.4 * curves.std(axis=0)).all()


@lengthy
def test_labels_are_escaped_in_a_latex_summary():
    x, y, *_ = line()
    fitted = rough_fit(Linear1D(), x, y, groups=["A&B", "50%_c"] * 15, vary="intercept")
    assert fitted.posterior.summary(latex=True).colnames[2:4] == [r"50\%\_c", r"A\&B"]
    both = rough_fit([Linear1D()] * 2, x, [Column(y, "L#1"), Column(y[::-1], "T&$")])
    names = both[0].posterior.summary(latex=True)["Parameter"].tolist()
    assert {r"slope (L\#1)", r"$\sigma_{68}$ (T\&\$)"} <= {*names}


@lengthy
def test_priors_are_stated_and_sampled_as_they_were_given():
    model, (x, y, *_) = Linear1D(), line()
    model.intercept.prior = dist.LogUniform(2459000.9, 2459001.1)
    fitter = TcupFitter(nu=dist.InverseGamma(4, 15))
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        posterior = fitter(model, x, y + 2459000, yerr=5.0).posterior
    assert "LogUniform(low 2459000.9, high 2459001.1)" in posterior.describe()
    assert "InverseGamma(shape 4, scale 15)" in posterior.describe()
    assert (
        stats.kstest(posterior["intercept"], "uniform", (2459000.9, 0.2)).statistic < 0.06
    )


@pytest.mark.skipif(not arviz.__version__.startswith("0."), reason="it has no such setting")
@pytest.mark.parametrize("scale", ["deviance", "negative_log"])
def test_compare_ignores_the_scale_that_arviz_is_set_to(scale, plain_fit):
    fits = {"first": plain_fit, "second": plain_fit}
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        expected = compare(fits)["elpd"]
        with arviz.rc_context({"stats.ic_scale": scale}):
            np.testing.assert_allclose(compare(fits)["elpd"], expected)


@pytest.mark.parametrize("prior", [dist.Uniform(3.0, 4.0), dist.Normal(3.5, 0.3)])
def test_invert_says_if_its_prior_excludes_the_answer(plain_fit, prior):
    with pytest.warns(DataWarning, match="x_prior excludes the answer in row 1:"):
        plain_fit.posterior.invert(plain_fit([4.1, 7]), 0.1, x_prior=prior, draws=100)
