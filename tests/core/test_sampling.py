"""The parts of the samplers that can be checked apart from a fit."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

from astropy_tcup._core.coordinates import Layout, Ranges, constrain
from astropy_tcup._core.runtime import compilation, forks
from astropy_tcup._core.runtime.compilation import Compiled
from astropy_tcup._core.runtime.shield import float64
from astropy_tcup._core.runtime.splitmix import wrap_key
from astropy_tcup._core.sampling.chain_diagnostics import diagnose


@pytest.mark.parametrize(("memory", "offset"), [(0.0, 0), (0.8, 0), (-0.3, 0), (0.5, 0.4)])
def test_diagnostics_match_arviz(memory, offset):
    noise = np.random.default_rng(0).standard_t(3, (4, 1000))
    draws = signal.lfilter([1], [1, -memory], noise) + offset * np.arange(4)[:, None]
    found = diagnose(draws[..., None])
    data = arviz.convert_to_dataset({"a": draws})
    assert found.rhat[0] == pytest.approx(float(arviz.rhat(data)["a"]), abs=1e-3)
    bulk, tail = arviz.ess(data), arviz.ess(data, method="tail", prob=(0.05, 0.95))
    assert found.ess_bulk[0] == pytest.approx(float(bulk["a"]), rel=0.1)
    assert found.ess_tail[0] == pytest.approx(float(tail["a"]), rel=0.1)


def test_walkers_that_move_together_count_once():
    shared = np.random.default_rng(0).normal(size=(4, 100, 1, 1))
    draws = (shared + np.zeros((24, 1))).reshape(4, -1, 1)
    assert diagnose(draws, walkers=24).ess_bulk[0] == pytest.approx(400, rel=0.25)


def test_a_stuck_walker_is_noticed():
    draws = np.random.default_rng(0).normal(size=(4, 100, 24, 1))
    assert diagnose(draws.reshape(4, -1, 1), 24).worst_ess > 5000
    draws[:, :, 0] = 5
    assert diagnose(draws.reshape(4, -1, 1), 24).worst_ess < 400


def test_splitmix_gives_the_published_sequence_and_fair_flips():
    with float64():
        key = wrap_key(jnp.array([0, 1234567], np.uint32))
        bits = jax.random.bits(key, (2,), np.uint64).tolist()
        uniform = jax.vmap(jax.random.uniform)(jax.random.split(key, 5000))
    assert bits == [6457827717110365317, 3203168211198807973]
    assert stats.kstest(np.asarray(uniform), "uniform").pvalue > 0.01


def test_log_jacobian_matches_differences():
    layout = Layout(2, True, True, True, n_inputs=2, n_gaussians=2)
    bounds = np.array([[-1.0, 0.0], [2.0, 1e300]])
    ranges = Ranges(bounds, np.log([0.01, 3]), np.log([1, 50]), 1e-10, 0.3, 0.4)

    def flat(position):
        values, _ = constrain(position, layout, ranges)
        values["weights"] = values["weights"][:-1]
        return np.concatenate([np.ravel(v) for v in values.values()])

    gaps = []
    for position in np.random.default_rng(0).normal(0, 1.5, (5, 15)):
        jacobian = [
            (flat(position + h) - flat(position - h)) / 2e-6 for h in 1e-6 * np.eye(15)
        ]
        gaps.append(np.linalg.slogdet(jacobian)[1] - constrain(position, layout, ranges)[1])
    assert np.ptp(gaps) < 1e-4


def test_compiles_without_options_that_xla_refuses(monkeypatch):
    monkeypatch.setattr(compilation, "_OPTIONS", {"xla_no_such_option": 1})
    doubled = Compiled(lambda factor, value: factor * value, 2, np.ones(3))
    assert doubled(np.full(3, 1e100)).tolist() == [2e100] * 3


def test_a_forked_process_is_refused_and_does_not_hang(monkeypatch):
    monkeypatch.setattr(forks, "_owner", -1)
    with pytest.raises(RuntimeError, match="spawn"), float64():
        pass
