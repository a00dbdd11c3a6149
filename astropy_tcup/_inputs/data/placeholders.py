"""Find the numbers that catalogues write where a value is missing."""

import numpy as np

from ..._model.arrays import Array
from ..._model.data import robust_spread

#: 9.99, 99, 999.9 and so on, of either sign, and the ends of the integer types.
_NINES = [
    round(10.0**digits - 10.0**-places, places)
    for digits in range(1, 10)
    for places in range(digits == 1, 5)
] + [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31]
#: These are also values that an experiment may choose, so they need more evidence.
_ROUND = [0, -1, -9, -100, -1000, -10_000, 1e10, -1e10, 1e20, -1e20, 1e30, -1e30]
#: Single precision rounds long runs of nines to these, but geometric grids end on them too.
_POWERS_OF_TEN = 10.0 ** np.arange(4, 10)


def find_blanks(values: Array, errors: Array, is_output: bool) -> Array:
    """Rows of 0 +/- 0, if most of the others have errors.

    In the output, the value need not be 0 if every row with zero error has the same one.
    That is how a histogram's empty bins look once a background has been subtracted.
    """
    blank = errors == 0
    if len(np.unique(values[blank])) > 2:  # some objects are known exactly, as the Earth is
        return np.zeros_like(blank)
    if not (is_output and blank.sum() > 1 and np.ptp(values[blank]) == 0):
        blank &= values == 0
    return blank & (2 * np.count_nonzero(errors) > np.sum(~blank))


def find_codes(values: Array, detected: Array, blank: Array) -> Array:
    """Rows whose value is far from the rest, and looks like a code.

    Distances are measured against the other rows alone, since most may be missing. A row
    that is ``blank`` has no error bar either, which is as good a sign as a repeat.
    """
    nines = _among(np.abs(values), _NINES)
    # A survey's limit is often a round number, and shared by many rows.
    coded = nines | (_among(values, _ROUND) & detected)
    rest = values[~coded]
    found = np.zeros_like(coded)
    if len(rest) < 3 or not coded.any() or not (spread := robust_spread(rest)):
        return found
    # Among values on a grid, a repeat is no evidence.
    continuous = len(np.unique(rest)) > min(len(rest) / 2, 30)
    for value in np.unique(values[coded]):
        rows = coded & (values == value)
        gap = max(rest.min() - value, value - rest.max()) / spread
        repeated = rows.sum() > 1 or blank[rows].any()
        distance = abs(value - np.median(rest)) / spread
        if value in _POWERS_OF_TEN:
            found |= rows & (gap > 0.99 * distance)  # 100 times farther out than any other
        elif nines[rows].any():
            # The end of a long tail is far from the median too, but has neighbours.
            far = distance > 30 and gap > distance / 2 and abs(value) > 10
            found |= rows & (far or (repeated and gap > (1 if continuous else 10)))
        else:
            found |= rows & (repeated and continuous and gap > 5)
    return found


def _among(values: Array, codes: list[float]) -> Array:
    """As written, or as single precision rounds them."""
    return np.isin(values, [*codes, *np.array(codes, np.float32)])


def beyond_a_gap(values: Array) -> Array:
    """Values a million times farther out than the next."""
    distance = np.abs(values - np.median(values)) / (robust_spread(values) or 1.0)
    ordered = np.sort(np.maximum(distance, 1.0))
    gaps = np.flatnonzero(ordered[1:] > 1e6 * ordered[:-1])
    return distance > (ordered[gaps[0]] if gaps.size else np.inf)
