"""Compiled programs on disk."""

import errno
import os
import shutil
import stat
import subprocess
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from astropy_tcup._inference.runtime import cache_folder as cache
from astropy_tcup._inference.runtime import compilation, jax_internals, store
from astropy_tcup._inference.runtime.compilation import Compiled, on_device
from astropy_tcup._inference.runtime.store import Store, program_name
from astropy_tcup._inference.tracing import _probe
from astropy_tcup._model.relation.formula import Formula
from astropy_tcup._model.scatter.student import StudentScatter
from astropy_tcup._model.user_prior import UserPrior

STEPS = (("input", (0,)), ("parameter", (0,)), ("multiply", (0, 1)))
NAME = "0" * 64


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "programs"


@pytest.fixture
def compiles(monkeypatch, folder):
    """Runs a small program as a new process would, and says whether it had to compile."""
    monkeypatch.setenv("ASTROPY_TCUP_CACHE", str(folder))
    traces, isolated = [], compilation.isolated
    monkeypatch.setattr(compilation, "isolated", lambda: traces.append(1) or isolated())

    def run():
        traces.clear()
        monkeypatch.setattr(compilation, "_cache", OrderedDict())
        arguments = (
            on_device(Formula(np.zeros(1), STEPS, 2, ())),
            np.array([3.0]),
            np.ones((1, 2)),
        )
        result = Compiled(_probe, *arguments, loops=False)(*arguments)
        assert result.tolist() == [[3, 3], [1, 1]]
        return bool(traces)

    return run


def test_a_program_is_kept_in_private(compiles, folder):
    assert [compiles(), compiles()] == [True, False]
    (path,) = folder.iterdir()
    assert [stat.S_IMODE(p.stat().st_mode) for p in (folder, path)] == [0o700, 0o600]


@pytest.mark.parametrize("damage", ["cut", "flip", "empty", "foreign"])
def test_a_corrupt_entry_is_compiled_again_and_mended(compiles, folder, damage):
    compiles()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    if damage == "foreign":  # its checksum is sound
        Store(folder, path.stem).write(b"no program")
    else:
        flipped = whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]
        path.write_bytes({"cut": whole[:-9], "flip": flipped, "empty": b""}[damage])
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("shared", ["folder", "file", "owner"])
def test_what_others_could_write_is_not_loaded(compiles, folder, monkeypatch, shared):
    compiles()
    if shared == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        (folder if shared == "folder" else next(folder.iterdir())).chmod(0o770)
    assert compiles()


@pytest.mark.parametrize(
    ("owner", "name", "code"),
    [(store.Path, "mkdir", errno.EROFS), (store.Path, "replace", errno.ENOSPC)],
)
def test_a_read_only_home_or_a_full_disk(compiles, folder, monkeypatch, owner, name, code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(owner, name, fail)
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.glob("*"))


def test_jax_need_not_be_able_to_store_a_program(compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(jax_internals, "_SERIALISING", "jax.gone")
    assert compiles()


def test_many_writers_never_show_a_partial_file(folder):
    programs = [bytes([n]) * 300_000 for n in range(8)]

    def write_and_read(program):
        Store(folder, NAME).write(program)
        return Store(folder, NAME).read()

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_and_read, programs * 5)) <= set(programs)
    assert len(list(folder.iterdir())) == 1


def test_the_least_recently_used_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "_MAX_BYTES", 2500)
    first, second, third = (Store(folder, digit * 64) for digit in "123")
    for age, entry in enumerate((first, second)):
        entry.write(bytes(1000))
        os.utime(entry._path, (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    first.read()
    third.write(bytes(1000))
    assert [bool(entry.read()) for entry in (first, second, third)] == [True, False, True]
    assert (folder / "notes.txt").exists()


def test_the_name_covers_all_that_a_program_depends_on(monkeypatch):
    def name(prior=None, types=()):
        nu = on_device(StudentScatter(None, prior and UserPrior.of(prior, (0, 9))))
        monkeypatch.setattr(store, "_environment", unpatched.__wrapped__)
        return program_name(_probe, jax.tree.structure(nu), types)

    class Own(dist.Exponential):
        pass

    unpatched = store._environment
    assert name(dist.Exponential(1.0)) == name(dist.Exponential(1.0))
    assert name(Own(1.0)) is None
    names = [
        name(),
        name(types=(3,)),
        name(dist.Exponential(1.0)),
        name(dist.Exponential(2.0)),
    ]
    for owner, attribute, value in [
        (jax, "__version__", "0"),
        (sys.modules["numpyro"], "__version__", "0"),
        (store, "_processor", lambda: ("another",)),
        (store.Path, "read_bytes", lambda _: b"other source"),
    ]:
        monkeypatch.setattr(owner, attribute, value)
        names.append(name())
    assert len(set(names)) == 8


def test_the_folder(monkeypatch, tmp_path):
    assert cache.cache_folder() is None
    monkeypatch.setenv("ASTROPY_TCUP_CACHE", "here")
    assert cache.cache_folder() == tmp_path / "here"
    monkeypatch.delenv("ASTROPY_TCUP_CACHE")
    monkeypatch.setattr(cache, "get_cache_dir", lambda: str(tmp_path))
    assert cache.cache_folder().parent == tmp_path
    monkeypatch.setattr(cache, "get_cache_dir", lambda: os.mkdir(tmp_path / "no" / "home"))
    assert cache.cache_folder() is None


FIT = """
import sys, jax, numpy as np
from astropy.modeling.models import Linear1D
from astropy_tcup import NcupFitter
from astropy_tcup._inference.runtime import compilation
if sys.argv[1] == "stored":
    compilation.in_thread = None
before, x = dict(jax.config.values), np.arange(20.0)
print(NcupFitter()(Linear1D(), x, 2 * x + np.cos(x)).posterior["slope"].sum())
assert jax.config.values == before
"""


@pytest.mark.lengthy
def test_a_new_process_gets_the_same_draws_without_compiling(folder, monkeypatch):
    monkeypatch.setenv("ASTROPY_TCUP_CACHE", str(folder))
    first, second = (
        subprocess.run([sys.executable, "-c", FIT, how], capture_output=True, check=True)
        for how in ("compiled", "stored")
    )
    assert (first.stdout, second.stderr) == (second.stdout, b"")


def test_a_stored_program_that_fails_is_compiled_again(compiles, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND")

    compiles()
    monkeypatch.setattr(compilation, "from_bytes", lambda *_: broken)
    assert compiles()


@pytest.mark.lengthy
def test_beside_the_cache_of_jax(folder, tmp_path):
    """A program that JAX loaded from its own cache does not survive being stored."""
    script = (
        "import astropy_tcup as t; from astropy.modeling.models import Linear1D;"
        "print(t.NcupFitter()(Linear1D(), range(9), [0, 2, 1] * 3, 0, 1).slope.value)"
    )
    env = os.environ | {
        "ASTROPY_TCUP_CACHE": str(folder),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    outputs = []
    for run in range(3):
        outputs.append(subprocess.check_output([sys.executable, "-c", script], env=env))
        if not run:
            shutil.rmtree(folder)
    assert len(set(outputs)) == 1
