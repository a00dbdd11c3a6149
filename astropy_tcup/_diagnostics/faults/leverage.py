"""A few objects far out in the inputs decide a plane's slopes against the rest.

Heavy tails guard only against outliers in the output, so such objects can turn the plane
towards themselves. We set aside the objects that are far out, which depends on their inputs
alone. They have leverage if the rest then show a trend about the fit, and if that trend is
one that the whole sample could not have fitted (Hausman 1978).

``check()`` applies this test to the quantile residuals of many draws. After every fit it is
applied to plain residuals at one point of the posterior, which is far quicker.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..._inference.setup import set_up
from ..._model.arrays import TINY, Array
from ..._model.data import robust_spread
from ..._model.measurement.flux import as_normal
from ..._model.measurement.truncated import draw_between
from ..._model.population.outskirts import far_out
from ..._model.relation import Linear
from ..._record.record import Record
from ..finding import Evidence, Finding, Fit, listed, rows_text, use_background
from ..p_values import bonferroni, p_beyond, signed_ranks
from ..whitening import Whitening, added_directions

_FALSE_ALARMS = 0.002  # of the warning
_MOST = 0.4  # the share of the objects that may be far out
_OFF = 2.5  # sigmas from the others' plane, beyond which an object is named
_EXTREME = 8  # robust spreads from the median input


class _Trend(NamedTuple):
    """The first two fields are (slopes, S), in sigmas."""

    of_rest: Array
    contrast: Array
    variance: Array  # (S,), of the rest about a plane of their own
    freedom: int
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


def warning(fit: Fit) -> Finding | None:
    record, regression, data = fit.record, fit.regression, fit.regression.data
    if fit.call.doubts or record.settings["background"] or not regression.relation.flat:
        return None
    if finding := _extreme_input(fit):
        return finding
    # A cut bends the trend of the objects that pass it, which would look like leverage.
    plain = record.settings["scatter"] != "orthogonal" and not (
        data.selected or record.observations.shared
    )
    if _why_not(record) or not plain or not (far := _far(record, data.inputs)).any():
        return None
    moments = fit.moments
    weight = 1 / np.sqrt(moments.variance + moments.scatter)
    scores, limits = moments.residual * weight, data.limit != 0
    # A limit's own score is somewhere beyond it.
    margin, rng = (data.limit * scores)[limits], record.rng("leverage")
    scores[limits] = data.limit[limits] * draw_between(margin - np.inf, margin, rng)
    whitening = Whitening((signed_ranks(scores) / weight)[:, None], weight)
    trend = _trend(whitening, *_design(record, moments.features[1:]), far, scores)
    if trend is None:
        return None
    for sigmas in (trend.of_rest, trend.contrast):
        t = np.abs(sigmas[:, 0]) / np.sqrt(trend.variance + TINY)
        if bonferroni(2 * stdtr(trend.freedom, -t)) > _FALSE_ALARMS:
            return None
    return Finding(
        f"A few points far out in {' and '.join(record.observations.names[:-1])} decide "
        "the slope against the rest: "
        f"{rows_text(record, trend.off if trend.off.any() else far)}. "
        f"{_without(fit, far)}Heavy tails do not guard against such leverage. If they may "
        "be another kind of object, use background=True. If the relation may bend, fit a "
        "curve."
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
    slopes, freedom = fitted[:, kept >= n_level], len(white) - len(kept)
    # The same trend, less all that the whole sample could have fitted.
    trend = np.zeros((len(design), slopes.shape[1]))
    trend[~far] = design[~far] @ np.linalg.lstsq(white, slopes)[0]
    white, everyone = whitening(np.hstack([design, trend]))
    contrasts, kept = added_directions(white)
    if not (contrasts := contrasts[:, kept >= design.shape[1]]).size:
        return None
    variance = ((distances - fitted @ (fitted.T @ distances)) ** 2).sum(axis=0) / freedom
    design = design * whitening.weight[:, None]
    residual = scores - design @ np.linalg.lstsq(design[~far], scores[~far])[0]
    off = far & (np.abs(residual) > _OFF * robust_spread(residual[~far]))
    return _Trend(slopes.T @ distances, contrasts.T @ everyone, variance, freedom, off)


def _without(fit: Fit, far: Array) -> str:
    """A brief fit of the rest, or of up to a thousand of them."""
    rows, setup = np.flatnonzero(~far), fit.run.setup
    rest = fit.call.regression.take(rows[:: 1 + len(rows) // 1000])
    with suppress(ValueError):  # their inputs may be collinear
        values = fit.run.again(
            set_up(rest, fit.call.parameters, setup.fits[0].wide), 200
        ).values
        medians = {name: np.median(values[name]) for name in fit.record.free}
        return f"The rest give about {listed(medians, 3)}. "
    return ""


def _extreme_input(fit: Fit) -> Finding | None:
    """An object that dominates an input's variance does harm, even with heavy tails."""
    data, names = as_normal(fit.regression.data), fit.record.observations.names
    inputs, output = data.inputs, data.output
    far = (np.abs(inputs) > _EXTREME).any(axis=0) & (data.input_limit is None)
    dominant = (inputs[:, far] ** 2).sum(axis=1) > (inputs[:, ~far] ** 2).sum(axis=1)
    if not dominant.any() or far.mean() > _MOST / 2 or np.sum(~far) < len(inputs) + 3:
        return None
    design = np.vstack([np.ones(data.size), inputs]).T
    inverse = np.linalg.pinv(design[~far])
    residual = output - design @ (inverse @ output[~far])
    error = np.sqrt(1 + np.einsum("ni,ij,nj->n", design, inverse @ inverse.T, design))
    # Noise in the inputs flattens the trend, so a good point may lie 30 % above it.
    allowed = 2 * _OFF * residual[~far].std() * error + 0.3 * np.abs(output)
    if not (bad := far & (np.abs(residual) > allowed)).any():
        return None
    return Finding(
        f"{names[np.abs(inputs[:, bad]).max(axis=1).argmax()]} is an outlier, far out and "
        f"off the trend of the rest, in {rows_text(fit.record, bad, 5)}. Such leverage "
        "can pull the slope, and sets the scale of its prior: heavy tails guard only "
        f"against outliers in {names[-1]}. Check the value. If it may be another kind of "
        "object, use background=True."
    )
