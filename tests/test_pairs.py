"""Every pair of options converges in both fitters, or is refused by name."""

import csv
import re
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from astropy_tcup import NcupFitter, TcupFitter
from benchmarks.pairs import OPTIONS, PAIRS, attempt, true_relation

from .results.test_description import assert_describes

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
#: Each of these makes a fit several times slower, so a set has at most two of them.
COSTLY = {
    *("a curve", "a broken line", "segments", "limits on x", "limits on y", "selection"),
    *("fluxes", "AsymmetricError", "samples of x", "several outputs"),
    *("groups", "vary and pool", "group_inputs", "cov_y", "background"),
}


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


def covering_sets(most):
    """Sets of options that work together, such that every allowed pair is in one.

    Each set needs a compilation of its own, and a set of four holds six pairs.
    """
    allowed = set(map(frozenset, ALLOWED))
    left, sets = dict.fromkeys(map(frozenset, ALLOWED)), []
    while left:
        chosen = [name for name in OPTIONS if name in next(iter(left))]
        while len(chosen) < most:
            gains = {
                name: sum(frozenset((name, other)) in left for other in chosen)
                for name in OPTIONS
                if all(frozenset((name, other)) in allowed for other in chosen)
                and len(COSTLY & {name, *chosen}) <= 2
            }
            if not any(gains.values()):
                break
            chosen.append(max(gains, key=gains.get))
        for pair in combinations(chosen, 2):
            left.pop(frozenset(pair), None)
        sets.append(tuple(name for name in OPTIONS if name in chosen))
    return sets


SETS = covering_sets(4)


def test_the_sets_hold_every_allowed_pair():
    assert {pair for own in SETS for pair in combinations(own, 2)} == {*ALLOWED}


@pytest.mark.lengthy
@pytest.mark.parametrize("options", SETS, ids=", ".join)
def test_any_other_pair_converges_on_the_truth(options):
    """The fitters take turns. The benchmark fits each pair alone, with both of them."""
    posterior = attempt(options, (NcupFitter, TcupFitter)[SETS.index(options) % 2])
    assert not isinstance(posterior, Exception), posterior
    assert posterior.fit_info["converged"]
    heights = np.asarray(posterior.predict([0, 1]))
    miss = np.median(heights, axis=0) - true_relation(options, np.arange(2))
    assert (np.abs(miss) < 4.5 * heights.std(axis=0)).all()
    assert posterior.check()["p_value"].min() > 1e-5
    assert_describes(posterior, options)
