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


#: Studies whose intervals should be right: the method, and the number of data sets.
SOUND = {
    "unrelated, N = 6": ("n-cup, wide", 40),
    "85 % limits": ("n-cup, wide", 40),
    "wrong fixed slope": ("n-cup, wide", 40),
    "30% in a clump": ("n-cup", 20),
    "sigma_slope -0.6": ("n-cup", 30),
    "slope 10": ("n-cup", 30),
}


def misses(fits, shrink=1.0):
    """For each value of each fit, whether its 95 % and 68 % intervals miss the truth."""
    values = [value for fit in fits for value in fit["values"].values()]
    points = np.array([value["points"] for value in values]).T
    points = points[2] + shrink * (points - points[2]) - [v["truth"] for v in values]
    return points[:2] * points[:2:-1] > 0


def chance_if_calibrated(missed):
    """The two-sided binomial p-value of the worse of the two levels."""
    levels = zip(missed, (0.05, 0.32), strict=True)
    return min(stats.binomtest(own.sum(), own.size, rate).pvalue for own, rate in levels)


@pytest.fixture(scope="module")
def sound_fits():
    return {
        study: [run_one(study, index, [method])["fits"][method] for index in range(count)]
        for study, (method, count) in SOUND.items()
    }


@pytest.mark.lengthy
def test_intervals_cover_when_the_studies_are_pooled(sound_fits):
    """About 600 intervals allow 92 to 97.5 %. Errors a fifth too small must fail."""
    fits = [fit for own in sound_fits.values() for fit in own]
    assert chance_if_calibrated(misses(fits)) > 0.001
    assert chance_if_calibrated(misses(fits, shrink=0.8)) < 0.001


@pytest.mark.lengthy
@pytest.mark.parametrize("study", SOUND)
def test_no_one_study_is_far_out_or_warns(sound_fits, study):
    fits = sound_fits[study]
    assert chance_if_calibrated(misses(fits)) > 0.001
    warned = np.mean([bool(fit["warnings"]) for fit in fits])
    assert warned < 0.05 if "wide" in SOUND[study][0] else warned == 0


@pytest.mark.lengthy
@pytest.mark.parametrize("study", list(SOUND)[:3])
def test_the_papers_priors_warn_where_they_fail(study):
    fits = [run_one(study, i, ["n-cup, paper"])["fits"]["n-cup, paper"] for i in range(8)]
    assert np.mean([bool(fit["warnings"]) for fit in fits]) > 0.7


def test_a_log_that_was_cut_short_is_resumed(tmp_path):
    whole = json.dumps({"study": "t scatter", "index": 3, "fits": {}})
    (tmp_path / "log").write_text(f"\n{whole}\n{whole[:20]}")
    assert list(read_log(tmp_path / "log")) == [("t scatter", 3)]
