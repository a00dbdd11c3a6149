"""Every pair of options converges or is refused by name, as the manual's matrix says."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from astropy_tcup import NcupFitter
from benchmarks.pairs import OPTIONS, PAIRS, attempt

_MATRIX = Path(__file__).parents[1] / "docs/measured/pairs.csv"
_ROWS = list(csv.reader(_MATRIX.read_text(encoding="utf-8").splitlines()))[1:]
_INDEX = {name: index for index, name in enumerate(OPTIONS)}
REFUSED = [(a, b) for a, b in PAIRS if _ROWS[_INDEX[b]][1 + _INDEX[a]] == "no"]


@pytest.mark.parametrize("pair", REFUSED, ids=" with ".join)
def test_a_refusal_names_both(pair):
    error = attempt(pair, NcupFitter)
    assert isinstance(error, Exception)
    for name in pair:
        assert re.search(OPTIONS[name], str(error)), name


@pytest.mark.lengthy
@pytest.mark.parametrize("pair", [p for p in PAIRS if p not in REFUSED], ids=" with ".join)
def test_any_other_pair_converges_on_the_truth(pair):
    posterior = attempt(pair, NcupFitter).posterior
    assert posterior.fit_info["converged"]
    heights = np.asarray(posterior.predict([0, 1]))
    assert (np.abs(np.median(heights, axis=0) - [1, 2]) < 4.5 * heights.std(axis=0)).all()
    assert posterior.check()["p_value"].min() > 1e-5
