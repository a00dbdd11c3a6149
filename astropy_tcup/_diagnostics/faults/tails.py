"""There are more outliers than the scatter allows.

The test is of the scores' kurtosis. A fixed scatter may also be too narrow altogether. And
since heavy tails grow to hold any outliers, we ask whether nu is smaller than its prior
expects.
"""

import numpy as np
from scipy.special import chdtrc, gammaincc, ndtr, ndtri

from ..._model.arrays import TINY, Array
from ..._model.data import robust_spread
from ..._model.scatter.student import NU_PRIOR
from ..._record.record import Record
from ..finding import Evidence, Finding, rows_text, use_background
from ..p_values import NON_LINEAR, bonferroni, p_above

_NAMED = 0.01  # an object is named if fewer than this many such scores are expected


def check(evidence: Evidence) -> Finding:
    record, scores = evidence.record, evidence.residuals.scores
    size, typical = scores.shape[1], np.median(scores, axis=0)
    found = {
        "outliers": float(p_above(evidence.replicas.sigmas(_kurtosis, scores), NON_LINEAR))
    }
    # Errors that are too large for some objects leave a peak, but no outlier.
    if ((scores**2) ** 2).mean() < 3:
        found["outliers"] = max(found["outliers"], 0.5)
    if record.settings["sigma_68"] is not None:
        excess = np.clip(chdtrc(size, (scores**2).sum(axis=1)), TINY**2, np.nextafter(1, 0))
        found["wide"] = float(p_above(-ndtri(excess), NON_LINEAR))
    if "nu" in record.draws and record.settings.get("nu") is None:
        found["heavy"] = gammaincc(NU_PRIOR[0], NU_PRIOR[1] / np.median(record.draws["nu"]))
    kind = min(found, key=found.__getitem__)
    if kind == "wide" and robust_spread(typical) < 1 + 1 / np.sqrt(size):
        kind = "outliers"
    rows = (2 * size * ndtr(-np.abs(typical)) < _NAMED) & (kind != "heavy")
    p_value = bonferroni(np.array([*found.values()]))
    return Finding(_advice(record, kind, rows), p_value=p_value, kind=kind, rows=rows)


def _kurtosis(scores: Array) -> Array:
    squares = scores**2
    return np.asarray((squares**2).mean(axis=-1) / squares.mean(axis=-1) ** 2 - 3)


def _advice(record: Record, kind: str, rows: Array) -> str:
    if kind == "wide":
        return (
            "The residuals are larger than the errors and the fixed scatter allow, so the "
            "intervals are too narrow. Leave sigma_68 free, or use TcupFitter."
        )
    text = "There are more outliers than the scatter allows"
    text += f": {rows_text(record, rows)}." if rows.any() else "."
    remedies = []
    if not record.scatter.heavy_tailed:
        remedies.append("Use TcupFitter.")
    elif record.settings.get("nu") is not None:
        remedies.append("Leave nu free.")
    if not record.settings["background"]:
        remedies.append(f"If they may be another kind of object, {use_background(record)}.")
    return " ".join([text, *(remedies or ["One background does not describe them all."])])
