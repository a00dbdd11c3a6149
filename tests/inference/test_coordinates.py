"""The samplers' coordinates and batches leave the public model's density as it is."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.modeling.models import Const1D, Exponential1D, Gaussian1D, Linear1D, Planar2D
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import log_density

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._inference.density import ModelDensity, _Unconstrain
from astropy_tcup._inference.runtime.compilation import on_device
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inference.setup import set_up
from astropy_tcup._inference.tracing import Tracing
from astropy_tcup._model.model import model as tcup_model
from astropy_tcup._model.relation import Curve
from astropy_tcup._model.sites import SoftClip

from ..helpers import line
from ..model.measurement.surveys import call_of

X, Y, XERR, YERR = line(50)
CASES = {
    "a line": (TcupFitter(), Linear1D(), (X, Y, XERR, YERR), {}),
    "limits": (
        NcupFitter(),
        Linear1D(),
        (X, Y.clip(10), XERR, YERR),
        {"upper_limit": Y < 10},
    ),
    "bounds and priors": (
        TcupFitter(nu=dist.Uniform(1, 9), sigma_prior=dist.LogUniform(0.01, 1)),
        Linear1D(2, bounds={"slope": (1.9, None)}),
        (X, Y),
        {},
    ),
    "orthogonal": (NcupFitter(scatter="orthogonal"), Planar2D(), (X, np.sin(X), Y), {}),
    "joint": (NcupFitter(x_prior="joint"), Linear1D(), (X, Y, 1.0, YERR), {}),
    "a curve": (NcupFitter(), Gaussian1D(20, 12, 6), (X, Y), {}),
    "a ridge": (
        NcupFitter(),
        Exponential1D(30, 40, bounds={"tau": (5, None)}) + Const1D(-30),
        (X, Y + X**2 / 20),
        {},
    ),
}


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(name, marks=[pytest.mark.lengthy] * bool(i))
        for i, name in enumerate(CASES)
    ],
)
def test_the_sampled_density_is_the_public_model_times_the_jacobian(case):
    fitter, model, data, keywords = CASES[case]
    with float64():
        call, public = (
            call_of(fitter, model, *data, **keywords),
            fitter.numpyro_model(model, *data, **keywords),
        )
        setup = set_up(call.regression, call.parameters, call.wide)
        if isinstance(call.regression.relation, Curve):
            setup = Tracing(setup).setup
        density = ModelDensity.of(setup).with_sites()
        assert case != "a ridge" or density.relation_coordinates.ridge
        sampled, size = jax.jit(lambda a, own: own(a)), density.size
        names = [*density.relation.names, *(name for name, *_ in density.sites)]
        reference = jax.jit(lambda values: log_density(public, (), {}, values)[0])

        @jax.jit
        def sites(position):
            with _Unconstrain(density, position, {}) as handler:
                values = tcup_model(density.parts, density.relation) | handler.sampled
            return {name: values[name] for name in names}

        def flat(position):
            return np.hstack([np.ravel(sites(position)[name]) for name in names])

        gaps = []
        for position in np.random.default_rng(0).normal(0, 0.7, (4, size)):
            jacobian = [
                (flat(position + h) - flat(position - h)) / 2e-5
                for h in 1e-5 * np.eye(size)
            ]
            expected = reference(sites(position)) + np.linalg.slogdet(jacobian)[1]
            gaps.append(sampled(position, on_device(density)) - expected)
    assert np.ptp(gaps) < 2e-3


@given(st.floats(-8, 8), st.floats(-5, 5), st.floats(0.1, 1e300))
def test_soft_clip_has_an_inverse_and_the_right_slope(x, low, span):
    with float64():
        clip = SoftClip(low, low + span)
        y, slope = jax.value_and_grad(clip)(x)
        assert low < y < low + span
        assert clip.inv(y) == pytest.approx(x, abs=1e-6)
        assert clip.log_abs_det_jacobian(x, y) == pytest.approx(np.log(slope), abs=1e-6)
