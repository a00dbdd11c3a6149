"""A few objects far out in the inputs decide a plane's slopes against the rest.

Heavy tails guard only against outliers in the output, so such objects can turn the plane
towards themselves. We set aside the objects that are far out, which depends on their inputs
alone. They have leverage if the rest then show a trend about the fit, and if that trend is
one that the whole sample could not have fitted (Hausman 1978).
"""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array
from ..._model.data import robust_spread
from ..._model.population.outskirts import far_out
from ..._model.relation import Linear
from ..._record.record import Record
from ..finding import Evidence, Finding, rows_text, use_background
from ..p_values import bonferroni, p_beyond
from ..whitening import Whitening, added_directions

_MOST = 0.4  # the share of the objects that may be far out
_OFF = 2.5  # sigmas from the others' plane, beyond which an object is named


class _Trend(NamedTuple):
    """The first two fields are (slopes, S), in sigmas."""

    of_rest: Array
    contrast: Array
    off: Array  # (N,), the far objects that are off that plane


def check(evidence: Evidence) -> Finding:
    record, residuals = evidence.record, evidence.residuals
    if reason := _why_not(record):
        return Finding.skipped(reason)
    design, n_level = _design(record, residuals.inputs)
    # A tiny error bar gives an object leverage too, which the hat matrix shows.
    hat = (added_directions(design * evidence.whitening.weight[:, None])[0] ** 2).sum(
        axis=1
    )
    far = _far(record, residuals.inputs) | (
        hat > max(1 / 5, 3 * len(record.free) / len(hat))
    )
    trend = _trend(evidence.whitening, design, n_level, far, residuals.scores.mean(axis=0))
    if trend is None:
        return Finding("", p_value=1.0)
    rows = trend.off if trend.off.any() else far
    return Finding(
        f"A few objects decide the slope against the rest: {rows_text(record, rows)}. If "
        f"they may be another kind of object, {use_background(record)}.",
        p_value=max(
            bonferroni(p_beyond(trend.of_rest, 1)), bonferroni(p_beyond(trend.contrast))
        ),
        kind="off" * bool(trend.off.any()),
        rows=rows,
    )


def _effects(record: Record) -> Array:
    """(K + 1, D): of the free parameters on the plane's height and slopes."""
    plane = record.regression.relation
    assert isinstance(plane, Linear)
    return plane.matrix[:, np.isin(record.model.param_names, record.free)]


def _why_not(record: Record) -> str:
    if record.settings["background"]:
        return "the fit has a background"
    if not record.regression.relation.flat:
        return "it is for lines and planes"
    return "" if _effects(record)[1:].any() else "no slope is free"


def _far(record: Record, inputs: Array) -> Array:
    far = far_out(inputs[_effects(record)[1:].any(axis=1)])
    return far & (far.mean() <= _MOST)


def _design(record: Record, inputs: Array) -> tuple[Array, int]:
    """The design matrix, after some columns that move no slope, and how many those are."""
    effects = _effects(record)
    level = np.linalg.svd(effects[1:])[2][np.linalg.matrix_rank(effects[1:]) :]
    design = np.vstack([np.ones(inputs.shape[1]), inputs]).T @ effects
    return np.hstack([design @ level.T, design]), len(level)


def _trend(
    whitening: Whitening, design: Array, n_level: int, far: Array, scores: Array
) -> _Trend | None:
    """None if the rest are too few to measure a slope, and so cannot disagree."""
    if not (far.any() and np.sum(~far) >= design.shape[1] - n_level + 3):
        return None
    white, distances = whitening(design, ~far)
    fitted, kept = added_directions(white)
    slopes = fitted[:, kept >= n_level]
    # The same trend, less all that the whole sample could have fitted.
    trend = np.zeros((len(design), slopes.shape[1]))
    trend[~far] = design[~far] @ np.linalg.lstsq(white, slopes)[0]
    white, everyone = whitening(np.hstack([design, trend]))
    contrasts, kept = added_directions(white)
    if not (contrasts := contrasts[:, kept >= design.shape[1]]).size:
        return None
    design = design * whitening.weight[:, None]
    residual = scores - design @ np.linalg.lstsq(design[~far], scores[~far])[0]
    off = far & (np.abs(residual) > _OFF * robust_spread(residual[~far]))
    return _Trend(slopes.T @ distances, contrasts.T @ everyone, off)
