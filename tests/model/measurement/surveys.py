"""The likelihood of a call at chosen values, and the same by direct quadrature."""

import jax
import numpy as np
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter
from astropy_tcup._inference.runtime.compilation import on_device
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inference.starts import set_up
from astropy_tcup._inputs.call import read_call
from benchmarks.recipes import s68

NU = 4.0
FITTERS = [NcupFitter, TcupFitter]


def call_of(fitter, model, *data, **keywords):
    return read_call(model, data, keywords, fitter._settings(), None)


def log_likelihoods(call, **values):
    """Of each object, in the data's units."""
    likelihood, rows = call.likelihood, slice(None)
    values["nu"] = NU
    for part in likelihood.parts:
        values |= part.scale(values, likelihood.scaling)
    level = likelihood.log_likelihood(values, rows, likelihood.components())
    return level - np.log(likelihood.scaling.spread[-1]) * (likelihood.data.limit == 0)


def assert_compiled_agrees(call):
    """The samplers' sum changes as the pointwise one does, and its gradient is right."""
    from numpyro.handlers import trace

    with float64():
        setup = set_up(call.likelihood, call.parameters, wide=False)
        regression, likelihood = setup.regression, setup.likelihood
        on_device(regression)  # which tells JAX of its classes
        start, widths = setup.starts[0]

        def compiled(position):
            values = regression._constrain(position, jax.numpy)[0]
            sites = trace(regression.model).get_trace(values, None)
            return sum(s["fn"].log_factor for n, s in sites.items() if "measurements" in n)

        def pointwise(position):
            values = regression.values(position)
            values |= regression.variables.restore(regression.values(position[None]))
            values |= {name: values[name][0] for name in likelihood.names}
            rows = slice(None)
            return likelihood.log_likelihood(values, rows, likelihood.components()).sum()

        both, step = jax.jit(jax.value_and_grad(compiled)), widths / 2
        (first, _), (second, _), (_, slope) = map(both, (start - step, start + step, start))
        change = pointwise(start + step) - pointwise(start - step)
        np.testing.assert_allclose(second - first, change, atol=2e-3)
        change = pointwise(start + step / 50) - pointwise(start - step / 50)
        np.testing.assert_allclose(slope @ step, 25 * change, rtol=0.01, atol=0.01)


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
