"""Outputs that are rounded, or tied, and whose error bars do not show it.

If many objects lie exactly on some relation and have no errors, Student's t is unbounded as
its scatter goes to zero, and the fit would collapse onto them. But a value on a grid of
step h is known only to within h, which is an error of h / sqrt(12) (Sheppard 1898).
"""

from dataclasses import replace

import numpy as np

from .._inference.setup import Setup
from .._inputs.call import Call
from .._model.arrays import Array, grid_step
from .._model.data import Covariance
from .need import Need

_COARSE = 0.75  # a step over the median residual, below which few objects could be tied
_ON_GRID = 0.01  # of a step, which allows for single precision
_PILE, _FEWEST = 0.2, 5  # the share and the number of equal outputs that are no accident


def rounding(call: Call, setup: Setup) -> Need | None:
    """Normal scatter cannot collapse, and takes the rounding as part of itself."""
    given, settings = call.request.observations, call.request.settings
    data = call.observations.without_missing().data
    detected, error = data.limit == 0, data.errors[-1].max()
    values, counts = np.unique(data.output[detected], return_counts=True)
    if settings.family != "student" or settings.sigma_68 is not None or len(values) < 2:
        return None
    if given.error_function or isinstance(given.shared, Covariance) or data.sampled[-1]:
        return None
    distance = setup.distance[detected] * setup.regression.scaling.spread[-1]
    step = _step(values)
    # An exact line has no points a step away from it, though it may have outliers.
    off = distance > _ON_GRID * (step or np.ptp(values))
    rounded = (off & (distance < 1.5 * step)).any() and step > np.sqrt(12) * error
    # A line may have collapsed already, so only the other points show its scatter. But a
    # curve may truly be flat at the tied value, as in the wings of a histogram.
    if rounded and step > _COARSE * np.median(distance if setup.curved else distance[off]):
        own = replace(given, data=given.data.with_output_errors(step / np.sqrt(12)))
        return Need(call.request._replace(observations=own))

    second, most = np.sort(counts)[-2:]
    piled = most >= max(_FEWEST, _PILE * counts.sum(), 3 * second) and off.sum() >= _FEWEST
    if piled and settings.may_add and not error:
        y, value = given.names[-1], values[counts.argmax()]
        raise ValueError(
            f"{y} is exactly {value:g} in {most} of {counts.sum()} rows and has no "
            "errors, so the scatter would collapse onto those. If they are at a floor or a "
            "ceiling, mark them with upper_limit or lower_limit. If they are missing, mask "
            f"them. If they are measurements, give {y}err."
        )
    return None


def _step(values: Array) -> float:
    """Of the grid on which some distinct, sorted values lie, or 0 if there is none."""
    step = grid_step(values)
    places = (values - values[0]) / step
    return float(step * (np.abs(places - np.round(places)).max() < _ON_GRID))
