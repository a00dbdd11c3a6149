"""Other people's global settings neither break a fit nor change it."""

import io
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from scipy import special

from astropy_tcup import NcupFitter, TcupFitter, load, plot, save
from astropy_tcup._inference.runtime import compilation, jax_internals

from ...helpers import assert_recovers, line

X, Y, XERR, YERR = line()
CLUMP = 40 * (np.arange(30) % 2)


def fit_and_use():
    model = Linear1D()
    model.slope.prior = dist.Normal(2.0, 1.0)
    fitted = TcupFitter()(model, X + CLUMP, Y + 2 * CLUMP, XERR, YERR)
    save(fitted, "fit.asdf", overwrite=True)
    posterior = load("fit.asdf").posterior
    plot.fit(fitted, outliers=None)
    return [
        posterior.summary()["median"],
        posterior.objects(draws=10)["outlier_probability"],
        posterior.predict([3], 0.1, scatter=True, draws=10),
    ]


@contextmanager
def for_all_threads(name, value):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


SETTINGS = {
    "handlers": [
        partial(numpyro.handlers.scale, scale=0.01),
        partial(numpyro.handlers.mask, mask=False),
        partial(numpyro.handlers.condition, data={"nu": 1.0}),
        numpyro.util.control_flow_prims_disabled,
    ],
    "this thread": [
        jax.disable_jit,
        partial(jax.numpy_rank_promotion, "raise"),
        partial(jax.numpy_dtype_promotion, "strict"),
        partial(jax.transfer_guard, "disallow"),
        partial(jax.debug_nans, True),
        partial(np.errstate, all="raise"),
        partial(special.errstate, all="raise"),
    ],
    "all threads": [
        partial(for_all_threads, "jax_disable_jit", True),
        partial(for_all_threads, "jax_numpy_rank_promotion", "raise"),
        partial(for_all_threads, "jax_numpy_dtype_promotion", "strict"),
        partial(for_all_threads, "jax_transfer_guard_host_to_device", "disallow"),
        partial(for_all_threads, "jax_debug_infs", True),
        partial(for_all_threads, "jax_default_prng_impl", "rbg"),
    ],
}


@contextmanager
def within(first, *rest):
    with first():
        if rest:
            with within(*rest):
                yield
        else:
            yield


@pytest.mark.parametrize("kind", SETTINGS)
@pytest.mark.lengthy
def test_settings_leave_no_mark_on_a_fit_or_on_the_next(kind, monkeypatch):
    expected = fit_and_use()
    monkeypatch.setattr(compilation, "_cache", type(compilation._cache)())
    with within(*SETTINGS[kind]):
        state = dict(jax.config.values), np.geterr()
        during = fit_and_use()
        assert (jax.config.values, np.geterr()) == state
    for found in (during, fit_and_use()):
        np.testing.assert_equal(*([np.asarray(a) for a in r] for r in (found, expected)))


@pytest.mark.filterwarnings("ignore:A few points far out")  # these data are curved
def test_enabled_equivalencies_do_not_make_a_conversion_linear():
    def errors():
        model = Linear1D(1 * u.Jy / u.THz, 0 * u.Jy)
        data = (X + 1) * u.um, (300 / (X + 1) + Y / 10) * u.Jy, 0.01
        fitted = NcupFitter()(model, *data, equivalencies=u.spectral())
        return fitted.posterior.to_arviz(thin=100)["constant_data"]["xerr"].values

    with u.set_enabled_equivalencies(u.spectral()):
        np.testing.assert_allclose(errors(), 2.99792458 / (X + 1) ** 2, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
@pytest.mark.parametrize("double", [True, False])
def test_a_prior_beyond_single_precision(double):
    model = Linear1D()
    with jax.enable_x64(double):
        model.slope.prior = dist.LogUniform(1e41, 1e44)
    fitted = NcupFitter()(model, X, 1e42 * Y, yerr=1e42 * YERR)
    assert_recovers(fitted, slope=2e42)
    save(fitted, "fit.asdf")
    prior = load("fit.asdf").slope.prior
    with jax.enable_x64(True):
        assert prior.log_prob(1e42) == pytest.approx(-np.log(1e42 * np.log(1e3)))


FORK = """
import multiprocessing, sys
{before}
import numpyro.distributions as dist
prior = dist.LogUniform(1.0, 10.0)

def fit():
    from astropy.modeling.models import Linear1D
    from astropy_tcup import NcupFitter
    try:
        NcupFitter()(Linear1D(), [1, 2, 3, 4], [2, 3, 7, 8])
    except RuntimeError as error:
        print(error, flush=True)

worker = multiprocessing.get_context("fork").Process(target=fit)
worker.start()
worker.join(90)
worker.kill()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize("before", ["import astropy.modeling", ""])
@pytest.mark.lengthy
def test_a_worker_forked_after_a_prior_was_built_is_refused(before):
    script = FORK.format(before=before)
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "get_context('spawn')" in run.stdout, run.stderr


def test_jax_is_taken_as_idle_if_it_cannot_say(monkeypatch, plain_fit):
    assert jax_internals.has_started(), "JAX has moved backends_are_initialized"
    monkeypatch.delattr(sys.modules["jax._src.xla_bridge"], "backends_are_initialized")
    assert not jax_internals.has_started()


class Minimal:
    def write(self, text):
        return len(text)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize(
    ("stream", "progress"),
    [(Minimal(), None), (Minimal(), True), (closed(), None), (None, None), (None, True)],
)
def test_any_stderr_will_do(plain_fit, monkeypatch, stream, progress):
    monkeypatch.setattr(sys, "stderr", stream)
    assert TcupFitter(progress=progress)(Linear1D(), *line()).slope == plain_fit.slope


@pytest.mark.lengthy
def test_a_thread_can_fit_after_the_main_script_has_ended():
    script = """
import threading
from astropy.modeling.models import Linear1D
from astropy_tcup import NcupFitter

def fit():
    threading.main_thread().join()
    print(round(NcupFitter()(Linear1D(), range(9), range(0, 18, 2), 0, 1).slope.value))

threading.Thread(target=fit).start()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "2", run.stderr
