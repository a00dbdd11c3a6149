"""Every pair of options converges in both fitters, or is refused by name."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from astropy_tcup import NcupFitter, TcupFitter
from benchmarks.pairs import OPTIONS, PAIRS, attempt, true_relation

#: What each option cannot be used with, and why.
INCOMPATIBLE = {
    # It needs the distance from a plane, and treats every axis alike with no population.
    "orthogonal": {
        *("a curve", "limits on x", "limits on y", "selection", "groups", "cov_y"),
        *("background", "paper priors", "joint x_prior", "known x_prior"),
        *("conditional x_prior", "yerr function", "vary and pool", "group_inputs"),
        "a broken line",
    },
    # It infers the members' population, from independent objects that were all kept.
    "background": {
        "limits on x",
        "selection",
        "groups",
        "cov_y",
        "known x_prior",
        "conditional x_prior",
        "vary and pool",
        "group_inputs",
    },
    # It is the whole description of the output's errors, for the whole sample.
    "cov_y": {
        "selection",
        "fluxes",
        "corr",
        "groups",
        "yerr function",
        "vary and pool",
        "group_inputs",
    },
    # A censored input could lie where the curve was never measured.
    "limits on x": {"a curve", "a broken line", "segments"},
    # A split normal has no correlation, and nor has an error that is not yet known.
    "corr": {"AsymmetricError", "yerr function"},
    # The paper's priors are for a single relation.
    "vary and pool": {"paper priors"},
    # Its error is no object's own, and its population is of the groups.
    "group_inputs": {"corr", "known x_prior", "conditional x_prior"},
    # Samples have no one measured value, and carry their own correlations.
    "samples of x": {"limits on x", "corr", "group_inputs"},
    # The sandwich is a sum over independent objects.
    "object_weights": {"groups", "vary and pool", "group_inputs", "cov_y"},
    # Its widths are all free, are for one output, and follow each object's own input.
    "segments": {"fixed sigma_68", "several outputs", "group_inputs"},
    # These are written for one output, and the paper has no prior for a covariance.
    "several outputs": {
        *("groups", "vary and pool", "group_inputs", "cov_y"),
        *("background", "orthogonal", "paper priors"),
    },
}
REFUSED = [
    (a, b) for a, b in PAIRS if a in INCOMPATIBLE.get(b, ()) or b in INCOMPATIBLE.get(a, ())
]
ALLOWED = [pair for pair in PAIRS if pair not in REFUSED]


def test_the_manuals_matrix_says_the_same():
    text = (Path(__file__).parents[1] / "docs/measured/pairs.csv").read_text(
        encoding="utf-8"
    )
    rows, names = list(csv.reader(text.splitlines()))[1:], list(OPTIONS)
    marks = {(a, b): rows[names.index(b)][1 + names.index(a)] for a, b in PAIRS}
    assert marks == {pair: "no" if pair in REFUSED else "\N{CHECK MARK}" for pair in PAIRS}


@pytest.mark.parametrize("fitter", [NcupFitter, TcupFitter])
@pytest.mark.parametrize("pair", REFUSED, ids=" with ".join)
def test_a_refusal_names_both(pair, fitter):
    error = attempt(pair, fitter)
    assert isinstance(error, Exception)
    for name in pair:
        assert re.search(OPTIONS[name], str(error)), name


@pytest.mark.lengthy
@pytest.mark.parametrize("pair", ALLOWED, ids=" with ".join)
def test_any_other_pair_converges_on_the_truth(pair):
    """The fitters take turns, so every option meets both. The benchmark runs both."""
    posterior = attempt(pair, (NcupFitter, TcupFitter)[ALLOWED.index(pair) % 2])
    assert posterior.fit_info["converged"]
    heights, truth = (
        np.asarray(posterior.predict([0, 1])),
        true_relation(pair, np.arange(2)),
    )
    assert (np.abs(np.median(heights, axis=0) - truth) < 4.5 * heights.std(axis=0)).all()
    assert posterior.check()["p_value"].min() > 1e-5
