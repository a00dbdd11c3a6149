"""Keep the rows in which one of several outputs is missing."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.arrays import Array
from .columns import Column


def fill_missing(
    output: Column, errors: dict[str, Column], axes: Sequence[str], lenient: bool
) -> tuple[Column, dict[str, Column], Array]:
    """The output with a stand-in for each missing value, its errors, and those rows.

    A value is missing wherever it, or its error, would make a plain fit drop the row.
    """
    size = len(axes)
    # For each of the output's error arguments, the entries of a row that belong to it.
    whole = {"weights", *["corr"] * (size == 2)}
    names = (k for k in errors if k in whole or k.startswith(f"{output.name}err"))
    own: dict[str, Any] = dict.fromkeys(names, np.True_)
    if "cov" in errors:
        last = np.arange(size) == size - 1
        own["cov"] = last | last[:, None]

    missing = np.zeros(len(output.values), bool)
    for column, entries in ((output, np.True_), *((errors[k], a) for k, a in own.items())):
        blank = column.mask | (~np.isfinite(column.values) & lenient)
        missing |= (blank & entries).reshape(len(missing), -1).any(
            axis=1
        ) | column.weightless

    def filled(column: Column, entries: Any, value: float) -> Column:
        places = np.multiply.outer(missing, entries)
        values, mask = np.where(places, value, column.values), column.mask & ~places
        return replace(column, values=values, mask=mask, weightless=np.zeros_like(missing))

    present = output.values[~missing & np.isfinite(output.values)]
    if not present.size and missing.all():
        raise ValueError(
            f"{output.name} has no data: all {len(missing)} of its values are masked, "
            "filtered out or of zero weight. Leave this output out of the lists."
        )
    errors = errors | {name: filled(errors[name], own[name], 0.0) for name in own}
    return (
        filled(output, np.True_, np.median(present) if present.size else 0),
        errors,
        missing,
    )
