"""Angles whose points lie on both sides of the place where they wrap."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import Longitude

from .columns import Column
from .conversions import is_rescaling

_CHANCE = 1e-3  # that points all round the circle would leave a gap that we take as real


def unwrapped(column: Column, given: Any, near: Any = None) -> Column:
    """A `Longitude` with no jump among its points. Any other angle must have none.

    New objects go on the turn of the circle that is ``near`` the fitted ones.
    """
    if not is_rescaling(column.unit, u.deg):
        return column
    name, values = column.name, column.values
    known = np.sort(values[np.isfinite(values) & ~column.mask], axis=None)
    if not known.size:
        return column
    turn, wraps = u.cycle.to(column.unit), isinstance(given, Longitude)
    if near is not None:
        if wraps and is_rescaling(near.unit, u.deg):
            values = values - turn * np.round((values - near.to_value(column.unit)) / turn)
        return replace(column, values=values)

    # Each is a share of the circle. The last is the gap in which the angle wraps.
    gaps = np.diff(known, append=known[0] + turn) / turn
    widest = gaps.argmax()
    cut = known[widest] + turn * gaps[widest] / 2
    if not wraps:
        if widest < len(gaps) - 1 and gaps[widest] > 1 / 2 and gaps[-1] >= 0:
            raise ValueError(
                f"{name} lies on both sides of the angle at which it wraps, so the fit "
                f"would see a jump of 360 degrees. Pass Longitude({name}), which we "
                f"unwrap. If it is not a direction, pass {name}.value."
            )
        return column
    if gaps[widest] >= min(1 / 2, 2 * np.delete(gaps, widest).max(initial=0)):
        beyond = values > cut
        # So 350 degrees becomes -10, and -170 becomes 190.
        turns = beyond * 1 - (known[0] < 0 and known[-1] > cut)
        return replace(column, values=values - turn * turns)
    if gaps[-1] < np.log(len(gaps) / _CHANCE) / len(gaps):
        raise ValueError(
            f"{name} is a Longitude whose points leave no clear gap on the circle, so we "
            f"cannot tell where to unwrap it. Choose the place with Angle({name}).wrap_at, "
            f"or if the model is periodic, pass Angle({name})."
        )
    return column
