"""Outputs that are rounded, or tied, and whose error bars do not show it.

If many objects lie exactly on some relation and have no errors, Student's t is unbounded as
its scatter goes to zero, and the fit would collapse onto them. But a value on a grid of
step h is known only to within h, which is an error of h / sqrt(12) (Sheppard 1898).
"""

from dataclasses import replace

import numpy as np

from .._inference.setup import Setup
from .._inputs.call import Call
from .._model.arrays import Array
from .need import Need

_COARSE = 0.75  # a step over the median residual, below which few objects could be tied
_ON_GRID = 0.01  # of a step, which allows for single precision
_PILE, _FEWEST = 0.2, 5  # the share and the number of equal outputs that are no accident


def rounding(call: Call, setup: Setup) -> Need | None:
    """Normal scatter cannot collapse, and takes the rounding as part of itself."""
    observations, settings = call.request.observations, call.request.settings
    data, scaling = call.observations.without_missing().data, setup.regression.scaling
    detected = data.limit == 0
    values, counts = np.unique(data.output[detected], return_counts=True)
    if settings.family != "student" or settings.sigma_68 is not None or len(values) < 2:
        return None
    distance, error = setup.distance[detected] * scaling.spread[-1], data.errors[-1].max()
    if step := _step(values):
        # An exact line has no points a step away from it, though it may have outliers.
        near = (distance > _ON_GRID * step) & (distance < 1.5 * step)
        if near.any() and step > max(_COARSE * np.median(distance), np.sqrt(12) * error):
            whole = observations.data.with_output_errors(step / np.sqrt(12))
            return Need(
                call.request._replace(observations=replace(observations, data=whole))
            )
        return None
    piled = counts.max() >= max(_FEWEST, _PILE * counts.sum()) and not error
    if (
        piled
        and settings.may_add
        and np.sum(distance > _ON_GRID * np.ptp(values)) >= _FEWEST
    ):
        y, value = observations.names[-1], values[counts.argmax()]
        raise ValueError(
            f"{y} is exactly {value:g} in {counts.max()} of {counts.sum()} rows and has no "
            "errors, so the scatter would collapse onto those. If they are at a floor or a "
            "ceiling, mark them with upper_limit or lower_limit. If they are missing, mask "
            f"them. If they are measurements, give {y}err."
        )
    return None


def _step(values: Array) -> float:
    """Of the grid on which some distinct, sorted values lie, or 0 if there is none."""
    gaps = np.diff(values)
    step = gaps.sum() / np.round(gaps / gaps.min()).sum()
    places = (values - values[0]) / step
    return float(step * (np.abs(places - np.round(places)).max() < _ON_GRID))
