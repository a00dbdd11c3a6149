"""The private and experimental names of JAX and NumPyro on which we rely."""

import sys
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import NcupFitter
from astropy_tcup._inference.runtime import (
    compilation,
    jax_internals,
    numpyro_internals,
    splitmix,
)
from astropy_tcup._inference.runtime.shield import float64

from ...helpers import assert_same_posterior, line

SPEED_ONLY = {
    "jax.experimental.xla_metadata": "set_xla_metadata",
    "jax.extend.random": "define_prng_impl",
}


@pytest.mark.parametrize("gone", ["name", "module"])
@pytest.mark.lengthy
def test_a_fit_needs_none_of_the_names_that_serve_speed(gone, monkeypatch):
    expected = NcupFitter()(Linear1D(), *line())
    for module, name in SPEED_ONLY.items():
        if gone == "name":
            monkeypatch.delattr(f"{module}.{name}", raising=False)
        else:
            monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr(compilation, "_cache", type(compilation._cache)())
    monkeypatch.setattr(splitmix, "_generator", cache(splitmix._generator.__wrapped__))
    assert_same_posterior(NcupFitter()(Linear1D(), *line()), expected)
    assert splitmix._generator() is None


def test_the_names_that_serve_speed_still_do():
    advice = "Fits still work, but more slowly. Update _inference/runtime/jax_internals.py."
    marked = jax.jit(lambda x: jax_internals.as_one_function(jax.jit(jnp.sin)(x)))
    assert "xla_cpu_small_call" in marked.lower(1.0).as_text(), advice
    assert splitmix._generator() is not None, advice


def test_numpyros_nuts_still_takes_our_state():
    def potential(x):
        return (x**2).sum() / 2

    def chain(momenta, keys, shallow):
        point = (jnp.zeros(1), jnp.zeros(()), jnp.zeros(1))
        transition = numpyro_internals.nuts_transition(potential, point, (1, 10), keys[0])

        def step(point, noise):
            point, record = transition(point, noise[0], 0.3, noise[1], shallow)
            return point, (point[0][0], record.n_steps)

        return jax.lax.scan(step, point, (momenta, keys))[1]

    advice = "NumPyro's HMC has changed: update _inference/runtime/numpyro_internals.py."
    with float64():
        keys = jax.random.split(jax.random.key(0), 5000)
        momenta, run = np.random.default_rng(0).normal(size=(5000, 1)), jax.jit(chain)
        try:
            (draws, deep), (_, shallow) = (run(momenta, keys, flag) for flag in (0, 1))
        except (AttributeError, ImportError, TypeError, ValueError) as error:
            pytest.fail(f"{advice} {error!r}")
    assert stats.kstest(np.asarray(draws)[::10], "norm").pvalue > 0.01, advice
    assert np.asarray(shallow).max() == 1 < np.asarray(deep).max(), advice


def test_numpyros_switch_for_python_loops_is_where_we_look():
    with numpyro.util.control_flow_prims_disabled():
        found = vars(numpyro.util).get(numpyro_internals._PYTHON_LOOPS)
    assert found, "NumPyro has renamed it: update _inference/runtime/numpyro_internals.py."
