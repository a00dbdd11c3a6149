"""The likelihood of a call at chosen values, and the same by direct quadrature."""

from dataclasses import replace

import jax
import numpy as np
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._inference.density import ModelDensity
from astropy_tcup._inference.objects.evaluation import pointwise
from astropy_tcup._inference.runtime.compilation import Compiled
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inference.setup import set_up
from astropy_tcup._inference.tracing import Tracing
from astropy_tcup._inputs.call import read_call
from astropy_tcup._model.relation import Curve
from astropy_tcup._model.relation.prior import VARIABLES
from benchmarks.recipes import s68

from .. import reference

NU = 4.0
FITTERS = [NcupFitter, TcupFitter]


def call_of(fitter, model, *data, **keywords):
    return read_call(model, data, keywords, fitter._settings(), None)


@float64()
def log_likelihoods(call, **values):
    """Of each object, in the data's units."""
    draw = {name: np.asarray(value, float) for name, value in values.items()}
    return pointwise(call.regression, [draw | {"nu": np.float64(NU)}])[0]


def _with_and_without_data(position, density):
    """Their difference is the log likelihood."""
    prior = replace(density, objects=None)
    return jax.value_and_grad(lambda own: density(own) - prior(own))(position)


@float64()
def assert_compiled_agrees(call):
    """The samplers' sum changes as the reference does, and its gradient is right."""
    setup = set_up(call.regression, call.parameters, wide=False)
    if isinstance(call.regression.relation, Curve):
        setup = Tracing(setup).setup
    density, (regression, objects) = ModelDensity.of(setup).with_sites(), setup.observed
    start, step = density.starting_points(setup)[0].centre, np.full(density.size, 0.1)
    compiled = Compiled(_with_and_without_data, start, density).bound(density)

    def expected(position):
        values = {name: own[0] for name, own in density.values(position[None]).items()}
        ingredients = regression.ingredients(
            values | setup.relation.variables.named(values[VARIABLES])
        )
        return reference.log_likelihoods(objects, ingredients, values.get("nu")).sum()

    (first, _), (second, _), (_, slope) = map(compiled, (start - step, start + step, start))
    change = expected(start + step) - expected(start - step)
    np.testing.assert_allclose(second - first, change, atol=2e-3)
    change = (compiled(start + step / 50)[0] - compiled(start - step / 50)[0]) * 25
    np.testing.assert_allclose(slope @ step, change, rtol=0.01, atol=0.01)


def scatter_of(fitter, sigma_68):
    if fitter is NcupFitter:
        return stats.norm(0, sigma_68)
    return stats.t(NU, 0, sigma_68 / s68(NU))


def cells(centre, core, count=3001):
    """Edges and middles of cells that are fine near the centre, and reach very far."""
    edges = centre + core * np.sinh(np.linspace(-12, 12, count))
    return edges, (edges[1:] + edges[:-1]) / 2


def measurement(true, value, error, side=0, log_scale=0.0):
    """The density of a value, or the chance of one below it (+1) or above it (-1).

    With a ``log_scale``, the error is that of exp(log_scale * value).
    """
    gap, stretch = value - true, 1.0
    if log_scale:
        flux = np.exp(log_scale * value)
        gap = np.sign(log_scale) * (flux - np.exp(np.minimum(log_scale * true, 200)))
        stretch = abs(log_scale) * flux
    if side:
        return stats.norm.cdf(side * gap / max(error, 1e-100))
    return stretch * stats.norm.pdf(gap, 0, error)


def over_scatter(scatter, means, given_true, centre, core):
    """The mean of ``given_true(true output)``, for each mean of the relation."""
    edges, middles = cells(centre, core)
    return np.diff(scatter.cdf(edges - np.reshape(means, (-1, 1)))) @ given_true(middles)
