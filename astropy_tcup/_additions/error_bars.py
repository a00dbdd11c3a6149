"""Error bars that were worked out from the measured values, as sqrt(counts) and "10 %" are.

Such a bar carries its own object's noise. A value that scatters low gets a small error, and
so too much weight.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._inputs.call import Call, Request
from .._inputs.settings import is_auto
from .._model.arrays import TINY, Array
from .._model.data import Covariance, Data, robust_spread
from .need import SURE, Need, follows, least_squares
from .pilot import PilotFit

#: d ln(flux) / d value, for logarithms of base 10 and of base e, and for magnitudes.
_LOG_SCALES = np.log(10), 1.0, -0.4 * np.log(10)
_LEVEL = 0.01
_FEWEST = 8  # objects with error bars
_PER_KNOT, _MOST_KNOTS = 60, 6  # of a smooth function
_FAR = 4  # robust spreads, beyond which an outlier is left out or counts for no more
_MISMATCH = 0.1  # the share of a sum of squares that rounding may leave unexplained
_LIKELIER = 2  # the gain in log likelihood that decides between two kinds of input errors
_ROUNDS = 2  # of correcting the errors and fitting again

_Terms = Callable[[Array], Array]


def flux_errors(request: Request, axes: range) -> Need | None:
    """Lopsided bars on these axes that are those of a flux, converted to its logarithm.

    For a signal-to-noise S, the sides are ln(1 + 1 / S) and -ln(1 - 1 / S), over the scale
    of the logarithm. The flux's own error gives the exact likelihood.
    """
    data = before = request.observations.data
    for axis in axes:
        rows = (data.minus[axis] != data.plus[axis]) & (data.limits[axis] == 0)
        for scale in _LOG_SCALES if rows.sum() >= _FEWEST // 2 else ():
            bright, faint = (data.plus[axis], data.minus[axis])[:: int(np.sign(scale))]
            noise = np.expm1(np.minimum(abs(scale) * bright, 10))  # 1 / S
            ratio = -np.expm1(-abs(scale) * faint[rows])  # the same, from the other side
            lopsided = abs(scale) * (faint - bright)[rows]
            squares = (
                (ratio - noise[rows]) ** 2,
                np.minimum(lopsided, noise[rows] ** 2) ** 2,
            )
            if squares[0].sum() < _MISMATCH * squares[1].sum():
                data = data.as_fluxes(axis, noise / abs(scale), scale * (noise > 0))
                break
    if data is before:
        return None
    return Need(
        _with_data(request, data),
        warning="The asymmetric error bars are those of fluxes, converted to logarithms, "
        "which biases the fit. Pass the fluxes' own errors with their unit.",
    )


def output_errors(call: Call, pilot: PilotFit) -> Need | None:
    """The remedy is the error bar that each object would have had at its fitted value.

    We fit ln(error) = h(measured y) + k(fitted y, inputs), and replace the first by h(fitted
    y). What is left, such as the effect of an exposure time, is kept.
    """
    observations, scaling = call.observations.without_missing(), call.regression.scaling
    data, name = observations.data, observations.names[-1]
    if observations.error_function or isinstance(observations.shared, Covariance):
        return None
    rows = _plain(data, -1) & (pilot.counts > 0)
    residuals = pilot.data.output - pilot.fitted
    if (blank := (data.limit != 0) & ~rows).any():  # near those, only one side is detected
        margin = 2 * np.sqrt(pilot.variance)
        for side in np.unique(data.limit[blank]):
            edge = np.max(side * pilot.data.output[blank & (data.limit == side)])
            rows &= side * pilot.fitted > edge + margin
    if np.sum(rows & (data.limit == 0)) < _FEWEST or not np.ptp(data.plus[-1, rows]):
        return None
    # Interlopers may have errors of another size.
    rows &= np.abs(residuals) <= 2 * _FAR * robust_spread(residuals[rows])
    logs, counts = np.log(np.where(rows, data.plus[-1], 1.0)), pilot.counts * rows
    detected = counts * (data.limit == 0)

    def model_of_errors(pilot: PilotFit) -> tuple[_Terms, Array, Array, Array]:
        """The terms of h, the fitted outputs, and the terms of k without and with inputs."""
        fitted = scaling.centre[-1] + scaling.spread[-1] * pilot.fitted
        along = _smooth(fitted, logs, detected)(fitted)
        return (
            _smooth(data.output, logs, detected),
            fitted,
            along,
            np.hstack([along, pilot.design]),
        )

    of_output, fitted, along, harmless = model_of_errors(pilot)
    measured = of_output(data.output)
    p_value = follows(pilot.scores, _clipped(logs, rows)[:, None], harmless, counts)
    # A weak effect is easier to see in the errors' whole trend. We then ask only which of
    # the two outputs they follow more closely.
    plain = not (data.limit.any() or data.selected)
    closer = (
        least_squares(logs, measured, counts)[1] < least_squares(logs, along, counts)[1]
    )
    trend = (
        plain and closer and follows(logs, measured, measured[:, :0], counts) < _LEVEL / 2
    )
    if not (p_value < _LEVEL / 2 or trend):
        return None

    errors = data.plus[-1]
    for _ in range(_ROUNDS):
        before, errors = errors, _at_fitted(data, fitted, of_output, harmless, detected)
        known = pilot.known + (errors**2 - before**2) / scaling.spread[-1] ** 2
        pilot = pilot.refined(known=np.maximum(known, 0))
        of_output, fitted, along, harmless = model_of_errors(pilot)

    whole, listed = call.request.observations.data, call.observations.measured
    listed = slice(None) if listed is None else listed
    if scale := _log_scale(data, logs, harmless, detected):
        remedy = whole.as_fluxes(-1, whole.plus[-1], scale * (whole.plus[-1] > 0))
    else:
        plus = whole.plus.copy()
        plus[-1, listed] = errors
        remedy = replace(
            whole, minus=np.where(whole.minus == whole.plus, plus, whole.minus), plus=plus
        )
    return Need(
        _with_data(call.request, remedy),
        warning=f"The errors in {name} follow its values, which biases the fit. Give "
        f"{name}err as a function of the relation's value: {name}err=np.sqrt for counts, or "
        f"{name}err=lambda {name}: 0.1 * {name} for 10 %. For logarithms of fluxes, pass the "
        "fluxes' own errors with their unit." * (p_value < SURE),
    )


def _at_fitted(
    data: Data, fitted: Array, of_output: _Terms, harmless: Array, counts: Array
) -> Array:
    """The output's errors, had each measurement come out at its fitted value.

    ``of_output`` gives the terms of h, and ``harmless`` are those of k.
    """
    errors, plain = data.plus[-1], _plain(data, -1) & (data.limit == 0)
    logs, measured = np.log(np.where(plain, errors, 1.0)), of_output(data.output)
    if follows(logs, harmless, measured, counts) > _LEVEL:
        harmless = harmless[:, :0]
    # A curved h is biased by noise, the more so where the error is large. So we fit only the
    # part of it that is linear in the noise: this is two-stage least squares.
    step = (data.output - fitted) / 10
    linear = of_output(fitted) + 5 * (of_output(fitted + step) - of_output(fitted - step))
    instruments = np.hstack([linear, harmless])
    proxies = [
        instruments @ least_squares(own, instruments, counts)[0] for own in measured.T
    ]
    slopes = least_squares(logs, np.column_stack([*proxies, harmless]), counts)[0]
    at_measured, at_fitted = (
        np.hstack([own, harmless]) @ slopes for own in (measured, of_output(fitted))
    )
    # An empty bin has no error, but is no surprise where few counts may be expected.
    rest = (logs - at_measured)[counts > 0]
    typical, most = np.exp(at_fitted + [[rest.mean()], [rest.max()]])
    empty = (
        (errors == 0) & (data.output == 0) & (data.limit == 0) & (abs(fitted) < _FAR * most)
    )
    errors = np.where(plain, errors * np.exp(at_fitted - at_measured), errors)
    return np.where(empty, np.clip(abs(fitted) / np.sqrt(2), typical, most), errors)


def _log_scale(data: Data, logs: Array, harmless: Array, counts: Array) -> float:
    """That of the output, if its errors are a flux's over that flux, and otherwise 0.

    The logarithm of a noisy flux is itself biased low, which only its exact likelihood mends.
    """
    terms = np.column_stack([data.output, harmless])
    slope = least_squares(logs, terms, counts)[0][0]
    # A power of the output, such as 10 % of it, could have the same slope by chance.
    power = slope * np.median(data.output)
    if 0 < power < 2 or data.correlation is not None or (data.minus != data.plus)[-1].any():
        return 0.0
    for scale in _LOG_SCALES:
        left = logs + scale * data.output
        same = follows(left, data.output[:, None], harmless, counts) > _LEVEL
        if abs(slope / scale + 1) < (2 * _MISMATCH if same else _MISMATCH / 2):
            return float(scale)
    return 0.0


def input_errors(call: Call, gain: Callable[[Request], float]) -> Need | None:
    """The remedy is to take each error as that function of the true input instead.

    Errors that follow the *true* input look much the same, but need no remedy beyond a
    population that depends on them. They cannot follow the measured input more closely than
    its noise allows. Where they do not, we ask which kind predicts the outputs better:
    ``gain`` is that in their log likelihood, from a change to the call.
    """
    observations = call.observations
    data, slopes, certain = (
        observations.own_data,
        np.zeros_like(call.regression.data.inputs),
        False,
    )
    for axis in data.noisy_inputs:
        rows, (values, errors) = _plain(data, axis), (data.values[axis], data.plus[axis])
        rows &= (data.limits[axis] == 0) & (data.minus[axis] == errors).all()
        if rows.sum() < _FEWEST or not np.ptp(errors[rows]):
            continue
        logs, counts = np.log(np.where(rows, errors, 1.0)), rows * 1.0
        terms = _smooth(values, logs, counts)
        if follows(logs, terms(values), np.zeros((data.size, 0)), counts) > _LEVEL:
            continue
        coefficients, misfit, _ = least_squares(logs, terms(values), counts)
        step = errors / 10
        own = (terms(values + step) - terms(values - step)) @ coefficients * 5 * rows
        slopes[axis] = np.clip(
            own, -1 / 3, 1 / 3
        )  # beyond which the remedy would overshoot
        certain |= misfit < slopes[axis] @ slopes[axis] / 4
    if not slopes.any():
        return None
    remedy = _with_data(
        call.request, replace(call.request.observations.data, error_slopes=slopes)
    )
    x_prior, name = (
        call.settings["x_prior"],
        observations.names[slopes.any(axis=1).argmax()],
    )
    if certain or (is_auto(x_prior) and gain(remedy) > _LIKELIER):
        return Need(
            remedy,
            x_prior != "conditional",
            f"The errors in {name} seem to have been worked out from its measured values, "
            "which biases the fit. The default call allows for that.",
        )
    # A population that ignores the errors' trend is biased, if the shift 2 g g' that the
    # trend gives the mean input is above that mean's own error.
    noise = call.regression.data.errors[:-1]
    shifts = np.abs(np.sum(2 * noise * slopes, axis=1))
    if x_prior not in ("xd", "joint") or not (shifts > np.linalg.norm(noise, axis=1)).any():
        return None
    return Need(
        call.request,
        False,
        f"The errors in {name} follow its values, which biases a fit whose population does "
        'not depend on them. Use x_prior="conditional", or the default call.',
    )


def _plain(data: Data, axis: int) -> Array:
    """Which objects have a symmetric error bar that is neither samples' nor a flux's."""
    errors = data.plus[axis]
    rows = (errors > 0) & (errors == data.minus[axis]) & (data.log_scales[axis] == 0)
    return np.asarray(rows & ~data.sampled[axis])


def _clipped(logs: Array, rows: Array) -> Array:
    middle, most = np.median(logs[rows]), _FAR * robust_spread(logs[rows])
    return np.asarray(np.clip(logs - middle, -most, most))


def _smooth(values: Array, logs: Array, counts: Array) -> _Terms:
    """The terms (N, J) of a smooth function of the values, to fit to the log of the errors.

    It is an exponential or a power law, whichever fits better. In a large sample it may bend
    at a few knots. It is level beyond the values that were seen.
    """
    seen = values[counts > 0]
    least = np.abs(seen).min(where=seen != 0, initial=np.abs(seen).max()) + TINY

    def exponential(own: Array) -> Array:
        return np.asarray(np.clip(own, seen.min(), seen.max()) - np.median(seen))

    def power_law(own: Array) -> Array:
        return np.asarray(
            np.log(np.maximum(np.abs(np.clip(own, seen.min(), seen.max())), least))
        )

    form = min(
        exponential,
        power_law,
        key=lambda f: least_squares(logs, f(values)[:, None], counts)[1],
    )
    count = min(len(seen) // _PER_KNOT, _MOST_KNOTS)
    knots = np.quantile(form(seen), np.arange(count + 1) / (count + 1))
    return lambda own: np.maximum(form(own)[:, None], knots)


def _with_data(request: Request, data: Data) -> Request:
    return request._replace(observations=replace(request.observations, data=data))
