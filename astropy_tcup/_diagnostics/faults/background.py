"""The background's fraction is held back by its bound, so the members may be wrong."""

import numpy as np

from ..._model.background import FRACTION, MAX_FRACTION
from ..finding import Finding, Fit

# A posterior that the bound had not cut would have fallen away before this share of it.
_NEAR = 0.97


def warning(fit: Fit) -> Finding | None:
    if not fit.record.settings["background"]:
        return None
    if np.percentile(fit.record.draws[FRACTION.name], 85) < _NEAR * MAX_FRACTION:
        return None
    return Finding(
        "The background holds about half of the objects, which is the most that "
        "background=True allows. The members may have been chosen wrongly: look at the "
        "plot, and remove what you know to be interlopers."
    )
