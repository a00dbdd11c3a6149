"""The residuals are lopsided, or the sample ends at a sharp edge that is not in the fit.

An edge is sharp if a replica of the data would hardly ever have so few objects beyond it.
"""

import numpy as np
from scipy.special import ndtr

from ..._model.arrays import Array
from ..finding import Evidence, Finding
from ..p_values import NON_LINEAR, bonferroni, p_beyond
from ..residuals import STRAYS

EDGES = "floor", "ceiling"
_CLIP = 3.75  # mean deviations, or three sigma, beyond which an outlier counts for no more
_SHARES = np.array([4, 1])  # of the false alarms of an edge, as in `STRAYS`


def check(evidence: Evidence) -> Finding:
    residuals, output = evidence.residuals, evidence.record.observations.names[-1]
    sigmas = evidence.replicas.sigmas(_skewness, residuals.scores)
    beyond = ndtr(residuals.edges * np.array([1, -1])[:, None, None]) * residuals.member
    sharp = (bonferroni(np.array([*map(_at_most, STRAYS, end)]), _SHARES) for end in beyond)
    p_values = np.array([p_beyond(sigmas, NON_LINEAR), *sharp])
    kind = ("high" if sigmas.mean() > 0 else "low", *EDGES)[p_values.argmin()]
    keyword = "selected_above" if kind in ("high", "floor") else "selected_below"
    advice = (
        f"The residuals are lopsided, with a long tail to {kind} {output}. If the scatter "
        f"is a factor, fit in logs. If selection has cut the other side, give {keyword}."
    )
    if kind in EDGES:
        advice = (
            f"The sample ends sharply at {'low' if kind == 'floor' else 'high'} {output}. "
            f"If that is selection, give the cut as {keyword}. If {output} cannot pass a "
            "bound, fit in logs."
        )
    added = "output_errors" in evidence.record.info["added"]
    if (added or evidence.record.observations.error_function) and kind in ("high", "floor"):
        advice = (
            f"{advice} But if {output} is a count, this is expected, and needs no change."
        )
    return Finding(advice, p_value=bonferroni(p_values), kind=kind)


def _skewness(scores: Array) -> Array:
    scores = scores - scores.mean(axis=-1, keepdims=True)
    most = _CLIP * np.abs(scores).mean(axis=-1, keepdims=True)
    scores = np.clip(scores, -most, most)
    scores -= scores.mean(axis=-1, keepdims=True)
    squares = scores**2
    return np.asarray(
        (squares * scores).mean(axis=-1) / np.sqrt(squares.mean(axis=-1)) ** 3
    )


def _at_most(count: int, chances: Array) -> float:
    """The chance that no more than this many independent events happen."""
    chances = np.minimum(chances, 1 - 1e-12)
    odds, ways, total = chances / (1 - chances), np.ones(len(chances)), 1.0
    for _ in range(count):  # the sums of the products of that many odds, up to each event
        sums = np.cumsum(odds * ways)
        ways, total = np.append(0.0, sums[:-1]), total + sums[-1]
    return float(np.exp(np.log1p(-chances).sum() + np.log(total)))
