"""Read the flags that mark limits, in the forms that catalogues use."""

from typing import Any

import numpy as np

from ..._model.arrays import Array
from .arguments import Signature, by_axis
from .columns import Column, refuse_rows, unwrap

_DIRECTIONS = {"upper_limit": 1, "lower_limit": -1}
_TRUE, _UPPER, _LOWER = 1, 2, 3
_CODES = {
    word: code
    for code, words in {
        0: "0 0.0 false f no n = - -- nan none <na>",
        _TRUE: "1 1.0 true t yes y",
        _UPPER: "< <= << \N{LESS-THAN OR EQUAL TO}",
        _LOWER: "> >= >> \N{GREATER-THAN OR EQUAL TO}",
    }.items()
    for word in words.split()
} | {"": 0}


def read_limits(given: dict[str, Any], model: Signature, like: Column) -> Array:
    """Whether each value is an upper limit, and whether it is a lower one: (2, K + 1, N).

    A sign means what it says, whichever argument holds it.
    """
    marks = np.zeros((2, len(model.axes), like.values.size), bool)
    for option, direction in _DIRECTIONS.items():
        for axis, name, flags in by_axis(option, given.get(option), model):
            codes = _read_codes(name, flags).per_row(like).values
            marks[:, axis] |= codes == [[_UPPER], [_LOWER]]
            marks[int(direction < 0), axis] |= codes == _TRUE
    return marks


def _read_codes(name: str, given: Any) -> Column:
    values, mask, _ = unwrap(name, given)
    if values.dtype.kind in "fiub":
        known = np.where(np.isin(values, (0, 1)), values, -1.0)
        codes = np.where(np.isnan(values), 0, known)
    else:
        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="replace")
        words, inverse = np.unique(values.astype(str), return_inverse=True)
        known = np.array([_CODES.get(word.strip().lower(), -1) for word in words])
        codes = known[inverse].reshape(values.shape)
    codes = np.where(mask, 0, codes)
    refuse_rows(
        codes < 0,
        f"{name} must be boolean, '<', '>' or blank, but is not",
        "The limit itself is the value on that axis.",
    )
    return Column(name, codes, np.zeros(codes.shape, bool), None)
