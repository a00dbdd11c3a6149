"""Say why an argument does not hold real numbers, and how to mend it."""

import datetime
import re
from typing import Any

import numpy as np
from astropy.time import Time

from ..._model.arrays import Array


def refuse_time(name: str, given: Any) -> None:
    """A date has no zero, and an intercept needs one."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    if isinstance(first, Time):
        times = name if first is given else f"Time({name})"
        raise TypeError(
            f"{name} is a Time, and the intercept needs an origin. Subtract an epoch near "
            f"the data, as in ({times} - {times}[0]).to(u.day), or pass "
            f"{times}.mjd * u.day."
        )


def explain(name: str, values: Array, mask: Array) -> str:
    """The message for values whose type is not a real number."""
    kind, start = values.dtype.kind, f"{name} must hold real numbers, but it holds"
    first = values.flat[0] if values.size else None
    if kind == "M" or isinstance(first, datetime.date):
        return (
            f"{start} dates, and the intercept needs an origin. Subtract an epoch near the "
            f'data, as in ({name} - {name}[0]) / np.timedelta64(1, "D") for days.'
        )
    if kind == "m" or isinstance(first, datetime.timedelta):
        return f'{start} durations. For days, pass {name} / np.timedelta64(1, "D").'
    if values.dtype.names == ("samples",):
        return f"{start} samples. Only an input or the output can be a Distribution."
    if kind == "c":
        return f"{start} complex values."
    if kind not in "UST":
        return f"{start} values of type {values.dtype}."

    for row in np.flatnonzero(~mask):
        cell = values.flat[row]
        cell = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        try:
            float(cell)
        except ValueError:
            return f"{start} text: row {row} is {cell!r}. {_remedy(name, cell.strip())}"
    return f"{start} text. Convert it with np.ma.array({name}).astype(float)."


def _remedy(name: str, cell: str) -> str:
    if cell.startswith(("<", "\N{LESS-THAN OR EQUAL TO}")):
        return "Give the number alone, and mark that row in upper_limit."
    if cell.startswith((">", "\N{GREATER-THAN OR EQUAL TO}")):
        return "Give the number alone, and mark that row in lower_limit."
    if re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", cell):
        return "If the comma is the decimal mark, replace it with a point."
    if re.search(r"\d", cell):
        return f"Give the number alone, and convert {name} to float."
    return (
        "If that marks a missing value, mask it, for example with "
        f"Table.read(..., fill_values=[({cell!r}, '0')])."
    )
