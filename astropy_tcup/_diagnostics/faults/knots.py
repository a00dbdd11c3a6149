"""A broken line has a knot that the data do not need.

The posterior then allows the slope to rise or to fall there. That is also so if the knot
leaves no objects on one of its segments.
"""

import numpy as np

from ..._model.arrays import Array
from ..._model.scatter.segments import SegmentScatter
from ...exceptions import UnconstrainedWarning
from ..finding import LEVEL, Finding, Fit


def warning(fit: Fit) -> Finding | None:
    parameters, draws = fit.call.parameters, fit.record.parameters
    segments, spare = fit.regression.parts.find(SegmentScatter), []
    for knots in parameters.knots:
        slopes = draws[:, knots[0] - len(knots) - 1 : knots[0]].T
        needed = _changes(slopes)
        if segments is not None:
            widths = [fit.record.draws[one.name] for one in segments.declarations()]
            needed |= _changes(np.array(widths))
        own = np.array(knots)[~needed]
        spare += [parameters.names[index] for index in own[parameters.free[own]]]
    if not spare:
        return None
    both = " or the scatter" * (segments is not None)
    fewer = "a straight line" if sum(map(len, parameters.knots)) == 1 else "fewer knots"
    return Finding(
        f"The data do not need every knot: they show no clear change in the slope{both} at "
        f"{', '.join(spare)}. Such a knot can lie almost anywhere, and the slopes beside it "
        f"depend on the default prior. Fit {fewer}, and choose with compare().",
        UnconstrainedWarning,
    )


def _changes(draws: Array) -> Array:
    """For each knot, whether nearly all the draws (segments, S) change the same way."""
    changes = np.diff(draws, axis=0)
    return np.maximum((changes > 0).mean(axis=1), (changes < 0).mean(axis=1)) > 1 - LEVEL
