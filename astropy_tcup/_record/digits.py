"""How many digits of a number to show."""

import numpy as np

from .._model.arrays import Array


def digits_format(values: Array, errors: Array | float) -> str:
    """A column format with enough digits to show two of each value's error."""
    precision = np.abs(values) / np.where(np.greater(errors, 0), errors, np.inf)
    digits = np.ceil(np.log10(np.nanmax(precision, initial=1))) + 2
    return f".{int(np.clip(digits, 3, 15))}g"
