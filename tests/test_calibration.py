"""A small, seeded part of the studies in benchmarks/."""

import json

import numpy as np
import pytest
from scipy import stats

from benchmarks.runner import read_log
from benchmarks.studies import RANKED_DRAWS, run_one


def ranks(study, method, count):
    """As fractions, by parameter."""
    fits = [run_one(study, index)["fits"][method] for index in range(count)]
    # A draw from the prior may lie in its tail, where the fit rightly says so.
    assert {name for fit in fits for name in fit["warnings"]} <= {"PriorWarning"}
    return {
        name: [(fit["values"][name]["rank"] + 0.5) / (RANKED_DRAWS + 1) for fit in fits]
        for name in fits[0]["values"]
    }


@pytest.mark.parametrize(
    ("study", "method"),
    [("t-cup prior, one input", "t-cup"), ("n-cup prior, two inputs", "n-cup")],
)
@pytest.mark.lengthy
def test_ranks_are_uniform_on_data_from_the_prior(study, method):
    for name, values in ranks(study, method, 40).items():
        assert stats.kstest(values, "uniform").pvalue > 0.01 / 8, name


@pytest.mark.lengthy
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


@pytest.mark.parametrize("study", ["unrelated, N = 6", "85 % limits", "wrong fixed slope"])
@pytest.mark.lengthy
def test_wide_priors_cover_where_the_papers_warn(study):
    def summarise(method, count):
        fits = [run_one(study, index, [method])["fits"][method] for index in range(count)]
        values = [value for fit in fits for value in fit["values"].values()]
        covered = [v["points"][0] < v["truth"] < v["points"][-1] for v in values]
        return np.mean(covered), np.mean([bool(fit["warnings"]) for fit in fits])

    coverage, warned = summarise("n-cup, wide", 25)
    assert coverage > 0.82
    assert warned < 0.05
    assert summarise("n-cup, paper", 8)[1] > 0.7


@pytest.mark.parametrize("study", ["30% in a clump", "sigma_slope -0.6", "slope 10"])
@pytest.mark.lengthy
def test_each_option_covers(study):
    fits = [run_one(study, index, ["n-cup"])["fits"]["n-cup"] for index in range(15)]
    values = [value for fit in fits for value in fit["values"].values()]
    assert np.mean([v["points"][0] < v["truth"] < v["points"][-1] for v in values]) > 0.82
    assert not any(fit["warnings"] for fit in fits)


def test_a_log_that_was_cut_short_is_resumed(tmp_path):
    whole = json.dumps({"study": "t scatter", "index": 3, "fits": {}})
    (tmp_path / "log").write_text(f"\n{whole}\n{whole[:20]}")
    assert list(read_log(tmp_path / "log")) == [("t scatter", 3)]
