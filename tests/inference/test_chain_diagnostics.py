"""R-hat and effective sample sizes."""

import arviz
import numpy as np
import pytest
from scipy import signal

from astropy_tcup._inference.convergence import diagnose_chains


@pytest.mark.parametrize(("memory", "offset"), [(0.0, 0), (0.8, 0), (-0.3, 0), (0.5, 0.4)])
def test_diagnostics_match_arviz(memory, offset):
    noise = np.random.default_rng(0).standard_t(3, (4, 1000))
    draws = signal.lfilter([1], [1, -memory], noise) + offset * np.arange(4)[:, None]
    found = diagnose_chains(draws[..., None])
    data = arviz.convert_to_dataset({"a": draws})
    assert found.rhat[0] == pytest.approx(float(arviz.rhat(data)["a"]), abs=1e-3)
    bulk, tail = arviz.ess(data), arviz.ess(data, method="tail", prob=(0.05, 0.95))
    assert found.ess_bulk[0] == pytest.approx(float(bulk["a"]), rel=0.1)
    assert found.ess_tail[0] == pytest.approx(float(tail["a"]), rel=0.1)


def test_walkers_that_move_together_count_once():
    shared = np.random.default_rng(0).normal(size=(4, 100, 1, 1))
    draws = (shared + np.zeros((24, 1))).reshape(4, -1, 1)
    assert diagnose_chains(draws, walkers=24).ess_bulk[0] == pytest.approx(400, rel=0.25)


def test_a_stuck_walker_is_noticed():
    draws = np.random.default_rng(0).normal(size=(4, 100, 24, 1))
    assert diagnose_chains(draws.reshape(4, -1, 1), 24).worst_ess > 5000
    draws[:, :, 0] = 5
    assert diagnose_chains(draws.reshape(4, -1, 1), 24).worst_ess < 400
