"""Which rows of a call are fitted, and whether they are paired as their user meant."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.modeling.fitting import NonFiniteValueError

from ..._model.arrays import Array
from ...uncertainty import AsymmetricError
from .columns import Column, first_rows, refuse_rows


def usable_rows(
    values: Sequence[Column], errors: dict[str, Column], limits: Array, lenient: bool | None
) -> Array:
    """Those that are unmasked, have weight and are finite; see `finite_rows`."""
    columns = (*values, *errors.values())
    wanted = ~_any_by_row([*(c.mask for c in values), *(c.weightless for c in columns)])
    used = wanted & ~_any_by_row(c.mask for c in columns)
    for column in columns:
        used = finite_rows(column.name, column.values, used, lenient)
    listed = wanted & np.isfinite([c.values for c in values]).all(axis=0)
    _check_lost_limits(errors, listed & limits & ~used)
    return used


def _any_by_row(marks: Iterable[Array]) -> Array:
    return np.any([mark.any(axis=tuple(range(1, mark.ndim))) for mark in marks], axis=0)


def finite_rows(name: str, values: Array, used: Array, lenient: bool | None) -> Array:
    """Refuse any others, or if ``lenient`` drop them. It is None where it is no option."""
    bad = _any_by_row([~np.isfinite(values)]) & used
    if bad.any() and not lenient:
        other = "leave them out"
        if lenient is not None:
            other = "pass filter_non_finite=True to drop them"
        raise NonFiniteValueError(
            f"{name} is NaN or infinite in {first_rows(bad)}. Mask those rows, or {other}."
        )
    return used & ~bad


def _check_lost_limits(errors: dict[str, Column], lost: Array) -> None:
    """Catalogues often leave every error of a limit blank, the inputs' too."""
    for name, column in errors.items():
        refuse_rows(
            lost & _any_by_row([column.mask | np.isnan(column.values)]),
            f"{name} is blank for the limits",
            "To drop them would bias the fit. Fill in a typical error, or zero for an "
            "exact value. To leave them out, mask their values.",
        )


def check_indexes(given: dict[str, Any]) -> None:
    """pandas would pair rows by their index, and we pair them by position."""
    indexes = list(_indexes(given))
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            raise ValueError(
                f"{indexes[0][0]} and {name} have different pandas indexes, so their rows "
                "may not belong together. Align them with reindex, or if their positions "
                "are right, pass .to_numpy()."
            )


def _indexes(given: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    pandas = sys.modules.get("pandas")
    for name, value in given.items():
        if isinstance(value, AsymmetricError):
            yield from _indexes({f"{name}.{k}": v for k, v in vars(value).items()})
        elif isinstance(value, Mapping):
            yield from _indexes({f"{name}[{k!r}]": v for k, v in value.items()})
        elif pandas and isinstance(value, pandas.Series | pandas.DataFrame):
            yield name, value.index
