"""Random numbers, compilation and forks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from astropy_tcup._inference.runtime import compilation, forks
from astropy_tcup._inference.runtime.compilation import Compiled
from astropy_tcup._inference.runtime.shield import float64
from astropy_tcup._inference.runtime.splitmix import wrap_key


def test_splitmix_gives_the_published_sequence_and_fair_flips():
    with float64():
        key = wrap_key(jnp.array([0, 1234567], np.uint32))
        bits = jax.random.bits(key, (2,), np.uint64).tolist()
        uniform = jax.vmap(jax.random.uniform)(jax.random.split(key, 5000))
    assert bits == [6457827717110365317, 3203168211198807973]
    assert stats.kstest(np.asarray(uniform), "uniform").pvalue > 0.01


def test_compiles_without_options_that_xla_refuses(monkeypatch):
    monkeypatch.setattr(compilation, "_OPTIONS", {"xla_no_such_option": 1})
    doubled = Compiled(lambda value: 2 * value, np.ones(3))
    assert doubled(np.full(3, 1e100)).tolist() == [2e100] * 3


def test_an_argument_that_xla_finds_no_use_for_does_not_abort_the_process():
    def loop(count, idle):
        def step(index, carry):
            return carry[0] + 1.0, carry[1] + idle[index]

        return jax.lax.fori_loop(0, count, step, (0.0, 0.0))[0]

    arguments = np.int64(3), np.ones(5)
    assert Compiled(loop, *arguments)(*arguments) == 3


def test_a_forked_process_is_refused_and_does_not_hang(monkeypatch):
    monkeypatch.setattr(forks, "_owner", -1)
    with pytest.raises(RuntimeError, match="spawn"), float64():
        pass
