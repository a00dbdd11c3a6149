"""A curve's parameters are nearly degenerate because its input is far from zero.

In a exp(-t / tau), with t a Julian date, the derivative by tau is t times that by a, up to
a constant. t hardly changes, so the two are nearly parallel. We look for such a derivative:
one that is nearly a combination of the others, and far more nearly t times one. That does
no harm between parameters in which the curve is linear, until rounding hides the angle.
"""

import numpy as np

from ..._model.arrays import TINY, Array
from ..._model.relation import Curve
from ..._model.relation.misfit import CurveMisfit, sensitivity
from ..finding import Finding, Fit

_FAR = 30  # an input's mean over its standard deviation: about ten times its range
_CLOSER, _MAX_FACTOR = 5, 5  # times
# The step of a finite difference, as a change in the scaled curve. A smaller one would be
# lost in rounding. Even so, no angle below the second can be measured.
_STEP, _LEAST_ANGLE = 1e-2, 1e-4


def warning(fit: Fit) -> Finding | None:
    curve, variables = fit.regression.relation, fit.run.setup.relation.variables
    if not isinstance(curve, Curve) or variables.size < 2:
        return None
    far = np.abs(curve.inputs.mean(axis=1)) > _FAR * curve.inputs.std(axis=1)
    if not (far := far & (np.ptp(curve.inputs, axis=1) > 0)).any():
        return None
    parameters = variables.parameters
    bounds = parameters.bounds[:, parameters.owners]
    misfit = CurveMisfit(fit.regression.data, bounds, None, curve.guarded(), parameters)
    best = misfit.located(variables.to_parameters.base)
    with np.errstate(all="ignore"):
        steps = _STEP * np.diag(sensitivity(misfit.evaluate, best, bounds)[0])
        ahead, behind = (misfit.evaluate(best + side * steps) for side in (1, -1))
        jacobian = np.nan_to_num(ahead - behind).T
        linear = misfit.amplitudes(best)[1].any(axis=0)
    for axis in np.flatnonzero(far):
        inputs = curve.inputs[axis]
        harmless = linear & (inputs.std() > _LEAST_ANGLE / 10 * abs(inputs.mean()))
        culprits = (
            j for j in np.flatnonzero(~harmless).tolist() if _follows(jacobian, j, inputs)
        )
        if (index := next(culprits, None)) is not None:
            name = fit.record.observations.names[axis]
            epoch = np.round(inputs.mean(), 1 - int(np.floor(np.log10(np.ptp(inputs)))))
            message = (
                f"{name} is far from zero beside its range, which makes "
                f"{variables.names[index]} nearly degenerate with another parameter, and "
                f"the result unreliable. Subtract an epoch: fit {name} - {epoch:.12g}."
            )
            if _spans_decades(fit.record.parameters):
                raise ValueError(message)
            return Finding(message)
    return None


def _spans_decades(draws: Array) -> bool:
    """Whether one parameter is uncertain by a large factor, as an amplitude at zero is.

    Its normal prior then cuts the degeneracy short, and the result is wrong.
    """
    low, high = np.percentile(np.abs(draws), [5, 95], axis=0)
    return bool(((high > _MAX_FACTOR * low) & (np.ptp(np.sign(draws), axis=0) == 0)).any())


def _follows(jacobian: Array, index: int, inputs: Array) -> bool:
    """Whether the derivative by this parameter is the input times that by the others."""
    own, others = jacobian[:, index], np.delete(jacobian, index, axis=1)
    relative = inputs.std() / abs(inputs.mean())
    plain, scaled = (_sine_of_angle(own, a) for a in (others, others * inputs[:, None]))
    if relative < _LEAST_ANGLE:
        return plain < 3 * _LEAST_ANGLE
    return relative / 100 < plain < 3 * relative and scaled < plain / _CLOSER


def _sine_of_angle(vector: Array, columns: Array) -> float:
    """Between a vector and the span of some columns."""
    columns = columns / (np.linalg.norm(columns, axis=0) + TINY)
    rest = vector - columns @ np.linalg.lstsq(columns, vector)[0]
    return float(np.linalg.norm(rest) / np.linalg.norm(vector)) if vector.any() else 1.0
