"""An input's error bars follow its values, as when faint objects are noisier.

One population then does not describe the objects of every error bar. A noisy object is
pulled towards the middle of the whole sample, where its true input is unlikely to be.

For a slope b, an error e and a residual of variance V, the derivative of the log likelihood
then has a mean of about b d(e**2 / V) / dx, by Tweedie's formula. We take the part of that
which comes from the errors' trend, d ln(e) / dx.

A conditional population corrects this, unless the errors came from the measured values.
"""

import numpy as np
from scipy.special import chdtr

from ..._model.arrays import TINY, Array
from ..._model.measurement.moments import merged
from ..finding import Finding, Fit
from ..p_values import bonferroni
from ..trends import MAX_BIAS, Spline, bias, follows, plain_errors, regress

# For `_too_alike`. Honest errors reach this rate of false alarms only if they are an exact
# function of the true input, and otherwise hardly ever give one.
_FEWEST, _LEVEL = 8, 0.02


def warning(fit: Fit) -> Finding | None:
    if fit.regression.parts.population.distribution is None or fit.call.suspect:
        return None
    each = (_for_input(fit, index) for index in fit.regression.noisy.tolist())
    return next(filter(None, each), None)


def _for_input(fit: Fit, index: int) -> Finding | None:
    data, name = fit.regression.data, fit.record.observations.names[index]
    rows, logs = plain_errors(data, index)
    if not (rows := rows & (data.limits[index] == 0)).any():
        return None
    values, errors = data.inputs[index], data.errors[index]
    if not follows(errors[rows], (spline := Spline.along(values[rows])).terms):
        return None
    measured = _too_alike(values[rows], errors[rows])
    cause = f"The errors in {name} seem to have been worked out from its measured values"
    advice = (
        f'x_prior="conditional" cannot correct for that. Fit a function of {name} whose '
        "errors are independent of it, such as the logarithm for a fractional error. For "
        "logarithms of fluxes, pass the fluxes' own errors with their unit."
    )
    if fit.record.conditional:
        return Finding(f"{cause}, which biases the fit. {advice}") if measured else None

    slope, variance = _true_input(fit, index)
    total = fit.moments.variance + fit.moments.scatter
    trend = np.zeros(data.size)
    trend[rows] = spline.slopes @ regress(logs[rows], spline.terms)[0]
    # Tweedie's formula fails for an error that is larger than the whole population.
    gradient = 2 * slope * trend * np.minimum(errors**2, values.var()) / total
    if not measured:  # V grows with an honest error too
        gradient *= 1 - (slope * variance) ** 2 / (errors**2 * total + TINY)
        cause = f"The errors in {name} follow its values"
        advice = 'Use x_prior="conditional".'
        if fit.record.settings["background"]:
            advice += " Mask the interlopers, since that does not work with a background."
    if not (size := bias(fit, gradient)) > MAX_BIAS:
        return None
    return Finding(f"{cause}, which biases the fit by about {size:.1f} sigma. {advice}")


def _too_alike(values: Array, errors: Array) -> bool:
    """Whether objects with like errors agree more closely than those errors allow.

    Honest errors leave a chi-square of at least one for each object, about any function of
    the error. We fit a parabola in ln e to all, then to the noisiest half, and so on.
    """
    order, p_values = np.argsort(-errors), []
    while len(order) >= _FEWEST:
        logs = np.log(errors[order] / errors[order[0]])
        design, sigmas = np.vander(logs, 3) / errors[order, None], (values / errors)[order]
        misfit = sigmas - design @ np.linalg.lstsq(design, sigmas)[0]
        p_values.append(chdtr(len(order) - 3, misfit @ misfit))
        order = order[: len(order) // 2]
    return bonferroni(np.array(p_values)) < _LEVEL


def _true_input(fit: Fit, index: int) -> Array:
    """(2, N): the relation's slope along an input, and that true input's variance."""
    pieces = []
    for chunk in fit.regression.chunks():
        own = chunk.predict(fit.central)
        slope = (own.weights * own.line.coefficients[1 + index]).sum(axis=0)
        pieces.append([slope, merged(own.components).cov[index, index, 0]])
    return np.hstack(pieces)
