"""Read one argument, whatever holds it, as float64 values with a mask and a unit."""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import InverseVariance, NDData, NDUncertainty, StdDevUncertainty
from astropy.time import TimeDelta
from astropy.utils.masked import Masked

from ..._model.arrays import Array
from .not_numbers import explain, refuse_time

MAX_POINTS = 5_000_000
MAX_VALUES = 200_000_000  # in any one array: 1.6 GB


@dataclass(frozen=True)
class Column:
    """One argument. The values are our own copy."""

    name: str
    values: Array
    mask: Array  # the shape of the values
    unit: Any  # None for bare numbers
    label: str | None = None  # the name of a table's column or of a Series
    weightless: Any = False  # where an error is infinite by design: the row is dropped

    def per_row(self, like: "Column", matrix: tuple[int, ...] = ()) -> "Column":
        """Flatten to ``(N, *matrix)``, repeating a single entry for every row."""
        check_shape(self.name, self.values.shape, like, matrix)
        shape = (*like.values.shape, *matrix)
        values, mask = (
            np.broadcast_to(a, shape).reshape(-1, *matrix) for a in (self.values, self.mask)
        )
        weightless = np.broadcast_to(self.weightless, like.values.shape).ravel()
        return replace(self, values=values, mask=mask, weightless=weightless)


def check_shape(
    name: str, shape: tuple[int, ...], like: Column, matrix: tuple[int, ...]
) -> None:
    """An argument has one entry for each row, or one for them all."""
    if shape not in (wanted := (*like.values.shape, *matrix), matrix):
        hint = ""
        if name.endswith("err") and math.prod(shape) == 2 * like.values.size:
            hint = " For lopsided errors, pass AsymmetricError(minus, plus)."
        raise ValueError(
            f"{name} has shape {shape}, but {like.name} has shape {like.values.shape}: "
            f"its length must match, as {wanted}.{hint}"
        )


def first_rows(bad: Array, most: int = 5) -> str:
    """Name the first few rows that are marked."""
    rows = np.flatnonzero(bad)
    more = f" and {len(rows) - most} more" if len(rows) > most else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:most]))}{more}"


def refuse_rows(bad: Array, problem: str, advice: str = "") -> None:
    """Raise a ValueError if any row is marked."""
    if bad.any():
        raise ValueError(f"{problem} in {first_rows(bad)}. {advice}".strip())


def read_column(name: str, given: Any) -> Column:
    """Real numbers, from anything that astronomers keep them in."""
    if isinstance(given, NDUncertainty):
        return _read_uncertainty(name, given)
    values, mask, unit = unwrap(name, given)
    if values.dtype.kind not in "fiub":
        raise TypeError(explain(name, values, mask))
    values = values.astype(np.float64)
    return Column(name, values, mask, unit, label_of(given))


def label_of(given: Any) -> str | None:
    """The name of a table's column or of a Series."""
    # Asking a Quantity for its info would attach one to it.
    holder = getattr(given, "__dict__", {}).get("info", given)
    label = getattr(holder, "name", None)
    return label if isinstance(label, str) else None


def _read_uncertainty(name: str, given: NDUncertainty) -> Column:
    raw = read_column(name, given.array)
    refuse_rows((raw.values < 0) & ~raw.mask, f"{name} is negative")
    try:
        with np.errstate(all="ignore"):
            error = type(given)(raw.values, unit=given.unit).represent_as(StdDevUncertainty)
    except TypeError:
        raise TypeError(
            f"{name} is a {type(given).__name__}, which has no standard deviation."
        ) from None
    weightless = isinstance(given, InverseVariance) & (raw.values == 0) & ~raw.mask
    return replace(raw, values=error.array, unit=error.unit, weightless=weightless)


def from_time_delta(given: Any) -> Any:
    """A TimeDelta as a Quantity, in seconds if that is its format and else in days."""
    if not isinstance(given, TimeDelta):
        return given
    return given.to(u.s if given.format == "sec" else u.day)


def unwrap(name: str, given: Any, most: int = MAX_POINTS) -> tuple[Array, Array, Any]:
    """The values, mask and unit in any container."""
    refuse_time(name, given)
    _check_size(name, given, most)
    given = from_time_delta(given)
    if isinstance(given, list | tuple) and any(isinstance(v, u.Quantity) for v in given):
        try:
            given = u.Quantity(given, subok=True)
        except (u.UnitsError, TypeError) as error:
            raise u.UnitsError(f"{name} mixes incompatible units: {error}") from None

    unit = getattr(given, "unit", None)
    mask: Any = False
    if isinstance(unit, u.UnrecognizedUnit):
        raise u.UnitsError(f"{name} has the unit '{unit}', which astropy does not know.")
    pandas = sys.modules.get("pandas")
    if hasattr(given, "__dask_graph__"):
        given = given.compute()  # np.asarray would drop a mask
    if isinstance(given, NDData):
        flags = given.mask
        given, mask, _ = unwrap(name, given.data)
        if flags is not None:
            mask = mask | np.asarray(flags, bool)
    elif isinstance(given, Masked):
        given, mask = given.unmasked, given.mask
    elif isinstance(given, np.ma.MaskedArray):
        # A masked array may wrap a Quantity.
        given, mask = given.data, np.ma.getmaskarray(given)
        unit = getattr(given, "unit", None) if unit is None else unit
    elif (
        pandas and isinstance(given, pandas.Series) and hasattr(given.dtype, "numpy_dtype")
    ):
        # pandas' nullable types mark missing values as a mask does.
        mask = given.isna().to_numpy()
        given = given.to_numpy(given.dtype.numpy_dtype, na_value=0)

    try:
        values = np.asarray(given)
    except ValueError as error:
        raise ValueError(f"{name} is not a regular array: {error}") from None
    _check_size(name, values, most)
    if values.dtype == object:
        blank = [v is None or v is getattr(pandas, "NA", None) for v in values.flat]
        if not all(blank):
            values = np.where(np.reshape(blank, values.shape), np.nan, values)
        values = np.array(values.tolist())
    if not isinstance(unit, u.UnitBase | u.FunctionUnitBase):
        unit = None
    return values, np.broadcast_to(mask, values.shape), unit


def _check_size(name: str, given: Any, most: int) -> None:
    """From its shape alone, so that a lazy or mapped array is refused before it is read."""
    size = math.prod(getattr(given, "shape", ()))
    if size > most and not name.startswith("cov"):
        raise ValueError(
            f"{name} has {size:,} points; the limit is {most:,}. Fit a random subset."
        )
