"""Read ``object_weights``: how many objects of the parent each one stands for."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u

from ..._model.arrays import Array
from .columns import Column, read_column, refuse_rows
from .conversions import is_logarithmic

WEIGHTS = "object_weights"


def read_weights(given: dict[str, Any], like: Column) -> dict[str, Column]:
    """Their column by its name, if they are given. A weight of zero drops its row."""
    if WEIGHTS not in given:
        return {}
    for name in ("groups", "cov_y"):
        if name in given:
            raise ValueError(
                f"{WEIGHTS} cannot be used with {name}: the weighted errors are for "
                "independent objects."
            )
    column = read_column(WEIGHTS, given[WEIGHTS]).per_row(like)
    if is_logarithmic(column.unit):
        raise u.UnitsError(f"{WEIGHTS} is in '{column.unit}'. Pass {WEIGHTS}.physical.")
    refuse_rows((column.values < 0) & ~column.mask, f"{WEIGHTS} is negative")
    return {WEIGHTS: replace(column, weightless=(column.values == 0) & ~column.mask)}


def normalised(weights: Array) -> Array | None:
    """As `Data.weights`, or None if they are all equal."""
    if not weights.size:
        return None
    # Single precision leaves no trace of their scale, so that a seeded fit repeats exactly.
    weights = (weights / weights.max()).astype(np.float32).astype(float)
    return weights * weights.sum() / (weights**2).sum() if np.ptp(weights) else None
