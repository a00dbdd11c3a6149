"""Error bars that were worked out from the measured values, as sqrt(counts) and "10 %" are.

Such a bar carries its own object's noise. A value that scatters low gets a small error, and
so too much weight.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs.call import Call, Request
from .._inputs.settings import is_conditional
from .._model.arrays import TINY, Array
from .._model.data import Data, robust_spread
from .need import SURE, Need, follows, least_squares
from .pilot import PilotFit

#: d ln(flux) / d value, for logarithms of base 10 and of base e, and for magnitudes.
_LOG_SCALES = np.log(10), 1.0, -0.4 * np.log(10)
_LEVEL = 0.005
_FEWEST = 8  # objects with error bars
_PER_KNOT, _KNOTS = 15, 8  # of a smooth function
_FAR = 4  # sigmas, beyond which an outlier is left out or counts for no more
_MISMATCH = 0.1  # the share that rounding may leave unexplained
_LIKELIER = 2  # the gain in log likelihood that decides between two kinds of input errors

#: From values (N,), to the terms (N, J) of a function of them.
_Terms = Callable[[Array], Array]


def flux_errors(call: Call, axes: slice) -> Need | None:
    """Lopsided bars on these axes that are those of a flux, converted to its logarithm.

    For a signal-to-noise S, the sides are ln(1 + 1 / S) and -ln(1 - 1 / S), over the scale
    of the logarithm. The flux's own error gives the exact likelihood.
    """
    data = call.observations.data
    for axis in range(len(data.values))[axes]:
        rows = (data.minus[axis] != data.plus[axis]) & (data.limits[axis] == 0)
        for scale in _LOG_SCALES if rows.sum() >= _FEWEST // 2 else ():
            sides = abs(scale) * np.stack([data.plus[axis], data.minus[axis]])
            bright, faint = sides if scale > 0 else sides[::-1]
            noise = np.expm1(np.minimum(bright, 10))  # 1 / S
            misfit = (noise + np.expm1(-faint))[rows]  # beside 1 / S from the other side
            if misfit @ misfit < _MISMATCH * np.sum((noise + np.expm1(-bright))[rows] ** 2):
                data = data.as_fluxes(axis, noise / abs(scale), scale * (noise > 0))
                break
    warning = (
        "The asymmetric error bars are those of fluxes, converted to logarithms, which "
        "biases the fit. Pass the fluxes' own errors with their unit."
    )
    changed = data is not call.observations.data
    return Need(_with_data(call.request, data), warning=warning) if changed else None


def output_errors(call: Call, pilot: PilotFit) -> Need | None:
    """The remedy is the error bar that each object would have had at its fitted value."""
    data, scaling = call.observations.without_missing().data, call.regression.scaling
    rows = _comparable(data, pilot) & (call.observations.error_function is None)
    counts, errors = pilot.counts * rows, data.plus[-1]
    detected, logs = counts * (data.limit == 0), np.log(np.where(rows, errors, 1.0))
    if np.count_nonzero(detected) < _FEWEST or not np.ptp(errors[rows]):
        return None

    # The errors' trend along the relation is harmless. What is left must not follow the
    # residuals.
    fitted = scaling.centre[-1] + scaling.spread[-1] * pilot.fitted
    h, along = _smooth(data.output, logs, detected), _smooth(fitted, logs, detected)(fitted)
    measured = h(data.output)
    harmless, most = np.hstack([along, pilot.design]), _FAR * robust_spread(logs[rows])
    clipped = np.clip(logs - np.median(logs[rows]), -most, most)
    p_value = follows(pilot.scores, clipped[:, None], harmless, counts)
    # A weak effect is easier to see in the whole trend, unless limits or cuts have bent it.
    # We then ask only which of the two outputs the errors follow more closely.
    slopes, misfit, _ = least_squares(logs, measured, counts)
    trend = misfit < least_squares(logs, along, counts)[1] and not data.selected
    trend &= not data.limit.any() and follows(logs, measured, along[:, :0], counts) < _LEVEL
    # An error e that is too large by a share d lowers its weight by 2 d e**2 / V. That
    # matters if it biases the relation by half of its error.
    excess = (measured - h(fitted)) @ slopes * pilot.data.plus[-1] ** 2 / pilot.variance
    matters = abs(2 * counts @ (excess * pilot.scores)) > np.sqrt(counts.sum()) / 2
    if not (p_value < _LEVEL or (trend and matters)):
        return None

    for _ in range(2):  # since the first fit was itself biased
        before, errors = errors, _at_fitted(data, fitted, pilot.design, detected)
        known = pilot.known + (errors**2 - before**2) / scaling.spread[-1] ** 2
        pilot = pilot.refined(known=np.maximum(known, 0))
        fitted = scaling.centre[-1] + scaling.spread[-1] * pilot.fitted
    whole, listed = call.request.observations.data, call.observations.measured
    if scale := _log_scale(data, logs, harmless, detected):
        whole = whole.as_fluxes(-1, whole.plus[-1], scale * (whole.plus[-1] > 0))
    else:
        change = np.zeros_like(whole.plus)
        change[-1, slice(None) if listed is None else listed] = errors - data.plus[-1]
        whole = replace(whole, minus=whole.minus + change, plus=whole.plus + change)
    y = call.observations.names[-1]
    warning = (
        f"The errors in {y} follow its values, which biases the fit. Give {y}err as a "
        f"function of the relation's value: {y}err=np.sqrt for counts, or "
        f"{y}err=lambda {y}: 0.1 * {y} for 10 %."
    )
    sure = bool(p_value < SURE and matters)
    return Need(_with_data(call.request, whole), warning=warning * sure)


def _comparable(data: Data, pilot: PilotFit) -> Array:
    """The objects whose output errors may be compared with their residuals."""
    residuals = pilot.data.output - pilot.fitted
    # Interlopers may have errors of another size.
    rows = _plain(data, -1) & (np.abs(residuals) <= 2 * _FAR * robust_spread(residuals))
    # Near limits that have no errors, we would see only the detections.
    blank, margin = ~_plain(data, -1), 2 * np.sqrt(pilot.variance)
    for side in (-1, 1):
        edges = side * pilot.data.output[(data.limit == side) & blank]
        rows &= side * pilot.fitted > edges.max(initial=-np.inf) + margin
    return np.asarray(rows)


def _at_fitted(data: Data, fitted: Array, design: Array, counts: Array) -> Array:
    """The output's errors, had each measurement come out at its fitted value.

    We fit ln(error) = h(measured y) + k(fitted y, inputs), and put h(fitted y) in place of
    the first term. What is left, such as the effect of an exposure time, is kept.
    """
    errors, plain = data.plus[-1], _plain(data, -1) & (data.limit == 0)
    logs = np.log(np.where(plain, errors, 1.0))
    h = _smooth(data.output, logs, counts, about=fitted)
    k = np.hstack([_smooth(fitted, logs, counts)(fitted), h(fitted), design])
    needed = k if follows(logs, k, h(data.output), counts) < _LEVEL else k[:, :0]
    terms = np.hstack([h(data.output), needed])
    # Noise biases a curved h, and most where the error is large. So unless h has knots,
    # we use only the part of it that is linear in the noise: two-stage least squares.
    if h(fitted).shape[1] == 1:
        linear = np.hstack([_tangent(h, fitted, data.output), needed])
        terms[:, 0] = linear @ least_squares(terms[:, 0], linear, counts)[0]
    slopes = least_squares(logs, terms, counts)[0]
    measured, expected = (np.hstack([h(y), needed]) @ slopes for y in (data.output, fitted))
    rest, seen = (logs - measured)[counts > 0], logs[counts > 0]
    ends = seen.min() - 1, seen.max() + 1  # so that no extrapolation goes far
    typical, most = np.exp(np.clip(expected + np.quantile(rest, [[0.5], [1]]), *ends))
    logs += expected - measured

    # The errors may still follow the residuals, more at one end of the relation than at the
    # other, if they came from the true outputs or if h is only roughly right.
    place = (fitted - fitted.mean()) / (fitted.std() + TINY)
    residuals = (data.output - fitted) / typical
    residuals = np.clip(residuals, *np.quantile(residuals, [0.002, 0.998]))
    left = residuals[:, None] * np.vander(np.clip(place, -2, 2), 3)
    if follows(logs, left, k, counts) < _LEVEL:
        logs -= left @ least_squares(logs, np.hstack([left, k]), counts)[0][:3]

    # An empty bin has no error, but is no surprise where few counts may be expected.
    empty = (errors == 0) & (data.output == 0) & (data.limit == 0)
    errors = np.where(plain, np.exp(np.clip(logs, *ends)), errors)
    filled = np.clip(np.abs(fitted) / np.sqrt(2), typical, most)
    return np.where(empty & (np.abs(fitted) < _FAR * most), filled, errors)


def _log_scale(data: Data, logs: Array, harmless: Array, counts: Array) -> float:
    """That of the output, if its errors are a flux's over that flux, and otherwise 0.

    The log of a noisy flux is itself biased low, which only its exact likelihood mends.
    """
    slope = least_squares(logs, np.column_stack([data.output, harmless]), counts)[0][0]
    # A power of the output, such as 10 % of it, could have the same slope by chance.
    is_power = 0 < slope * np.median(data.output) < 2
    if is_power or data.correlation is not None or (data.minus != data.plus)[-1].any():
        return 0.0
    for scale in _LOG_SCALES:
        same = follows(logs + scale * data.output, data.output[:, None], harmless, counts)
        if abs(slope / scale + 1) < (2 * _MISMATCH if same > _LEVEL else _MISMATCH / 2):
            return float(scale)
    return 0.0


def input_errors(call: Call, gain: Callable[[Request], float]) -> Need | None:
    """The remedy is to take each error as that function of the true input instead.

    Errors that follow the *true* input look much the same, but need no remedy beyond a
    population that depends on them. They cannot follow the measured input more closely than
    its noise allows. Where they do not, we ask which kind predicts the outputs better:
    ``gain`` is that in their log likelihood, from a change to the call.
    """
    data, certain = call.observations.own_data, False
    slopes = np.zeros_like(data.inputs)
    for axis in data.noisy_inputs:
        values, errors = data.values[axis], data.plus[axis]
        rows = _plain(data, axis) & (data.limits[axis] == 0)
        if rows.sum() < _FEWEST or (data.minus[axis] != errors).any():
            continue
        logs = np.log(np.where(rows, errors, 1.0))
        g = _smooth(values, logs, rows)
        if np.ptp(logs[rows]) and follows(logs, g(values), g(values)[:, :0], rows) < _LEVEL:
            coefficients, misfit, _ = least_squares(logs, g(values), rows)
            # Beyond a third, the remedy would overshoot.
            change = (_tangent(g, values, values + errors) - g(values)) @ coefficients
            slopes[axis] = rows * np.clip(change, -1 / 3, 1 / 3)
            certain |= misfit < slopes[axis] @ slopes[axis] / 4
    if not slopes.any():
        return None
    x_prior, x = call.settings["x_prior"], call.observations.names[slopes.any(1).argmax()]
    remedy = _with_data(call.request, replace(call.observations.data, error_slopes=slopes))
    # The trend shifts the mean input by 2 g g', which matters if that is above its error.
    errors, ignored = data.plus[:-1], call.request.settings.x_prior in ("xd", "joint")
    biased = (np.abs(2 * errors * slopes).sum(1) > np.linalg.norm(errors, axis=1)).any()
    if certain or (is_conditional(x_prior) and gain(remedy) > _LIKELIER):
        warning = (
            f"The errors in {x} seem to have been worked out from its measured values, "
            "which biases the fit. The default call allows for that."
        )
        return Need(remedy, x_prior != "conditional", warning * int(biased))
    warning = (
        f"The errors in {x} follow its values, which biases a fit whose population does "
        'not depend on them. Use x_prior="conditional", or the default call.'
    )
    ignored |= not call.wide and x_prior == "xd"
    return Need(call.request, False, warning) if ignored and biased else None


def _plain(data: Data, axis: int) -> Array:
    """Which objects have a symmetric error bar that is neither samples' nor a flux's."""
    errors = data.plus[axis]
    rows = (errors > 0) & (errors == data.minus[axis]) & (data.log_scales[axis] == 0)
    return np.asarray(rows & ~data.sampled[axis])


def _smooth(values: Array, logs: Array, counts: Array, about: Any = None) -> _Terms:
    """A smooth function of the values, to fit to the log of the errors.

    It is an exponential or a power law, whichever fits better. It bends at a few knots if
    that halves the misfit, and it is level beyond the values that were seen. If the values
    scatter ``about`` some others, it is judged by its tangents there; see `_at_fitted`.
    """
    seen = values[counts > 0]
    least = np.abs(seen).min(where=seen != 0, initial=np.abs(seen).max()) + TINY

    def exponential(own: Array) -> Array:
        return np.clip(own, seen.min(), seen.max())[:, None] - np.median(seen)

    def power_law(own: Array) -> Array:
        return np.log(np.abs(np.clip(own, seen.min(), seen.max())).clip(least))[:, None]

    def misfit(terms: _Terms) -> float:
        return least_squares(logs, terms(values), counts)[1]

    def bent(own: Array) -> Array:
        return np.maximum(straight(own), knots)

    def linear_misfit(terms: _Terms) -> float:
        return least_squares(logs, _tangent(terms, about, values), counts)[1]

    straight = min(exponential, power_law, key=misfit if about is None else linear_misfit)
    count = 1 + min(len(seen) // _PER_KNOT, _KNOTS)
    knots = np.quantile(straight(seen), np.arange(count) / count)
    # A function that is exact already has only rounding left to fit.
    return bent if misfit(bent) + 1e-9 < misfit(straight) / 2 else straight


def _tangent(terms: _Terms, about: Array, values: Array) -> Array:
    """The terms at these values, to first order in their distance from the others."""
    step = (values - about) / 10
    return np.asarray(terms(about) + 5 * (terms(about + step) - terms(about - step)))


def _with_data(request: Request, data: Data) -> Request:
    return request._replace(observations=replace(request.observations, data=data))
