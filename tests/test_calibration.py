"""A small, seeded part of the studies in benchmarks/."""

import json

import numpy as np
import pytest
from scipy import stats

from benchmarks.calibration import read_log
from benchmarks.studies import RANKED_DRAWS, run_one


def ranks(study, method, count):
    """As fractions, by parameter."""
    fits = [run_one(study, index)["fits"][method] for index in range(count)]
    assert not any(fit["warnings"] for fit in fits)
    return {
        name: [(fit["values"][name]["rank"] + 0.5) / (RANKED_DRAWS + 1) for fit in fits]
        for name in fits[0]["values"]
    }


@pytest.mark.parametrize(
    ("study", "method"),
    [("t-cup prior, one input", "t-cup"), ("n-cup prior, two inputs", "n-cup")],
)
def test_ranks_are_uniform_on_data_from_the_prior(study, method):
    for name, values in ranks(study, method, 40).items():
        assert stats.kstest(values, "uniform").pvalue > 0.01 / 8, name


def test_ranks_are_not_uniform_with_a_wrong_likelihood():
    values = ranks("halved errors", "t-cup", 40)["sigma_68"]
    assert stats.kstest(values, "uniform").pvalue < 0.01 / 8


def test_t_cup_resists_the_outlier_that_biases_n_cup():
    fits = [run_one("one outlier", index)["fits"] for index in range(10)]
    bias = {
        method: np.mean([fit[method]["values"]["slope"]["points"][2] - 2 for fit in fits])
        for method in ("t-cup", "n-cup")
    }
    assert abs(bias["t-cup"]) < 0.1 < 0.25 < abs(bias["n-cup"])


def test_a_log_that_was_cut_short_is_resumed(tmp_path):
    whole = json.dumps({"study": "t scatter", "index": 3, "fits": {}})
    (tmp_path / "log").write_text(f"\n{whole}\n{whole[:20]}")
    assert list(read_log(tmp_path / "log")) == [("t scatter", 3)]
