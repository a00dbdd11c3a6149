"""Set-up for the tests, and for the examples in the docs and docstrings."""

import atexit
import gc
import os
import shutil
import tempfile

import matplotlib as mpl
import pytest
from hypothesis import settings

# The test workers already fill the cores, and inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "TCUP_TEST_CACHE" in os.environ:  # so that several runs can share compiled programs
    os.environ["ASTROPY_TCUP_CACHE"] = os.environ["TCUP_TEST_CACHE"]
elif "PYTEST_XDIST_WORKER" not in os.environ:  # the workers share this run's folder
    os.environ["ASTROPY_TCUP_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["ASTROPY_TCUP_CACHE"], ignore_errors=True)
# Tracing makes many short-lived objects, beside a large heap of compiled programs.
gc.set_threshold(50_000, 20, 20)
mpl.use("Agg")
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True)
settings.load_profile("quick")


def pytest_itemcollected(item):
    if item.path.name == "numpyro.rst":  # a page of the manual cannot mark itself
        item.add_marker("lengthy")


@pytest.fixture(autouse=True)
def _clean_slate(tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
