"""Read an error on the output that is given as a function of the relation's value."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u

from ..._model.arrays import Array
from ..._model.error_function import SEGMENTS, ErrorFunction
from .columns import MAX_VALUES, Column, read_column, refuse_rows
from .conversions import difference_factor

#: These count things, so the square root of a value is an error in the same unit.
_COUNTS = (u.count, u.photon, u.electron, u.adu, u.DN)
_MISMATCH = 0.01  # of the table's typical error, which is far above its accuracy


class GivenFunction:
    """The function of a call, in the output's unit."""

    def __init__(self, given: dict[str, Any], output: Column, like: Column) -> None:
        self.name = name = f"{output.name}err"
        if "corr" in given and output.name == "y" and "x" in given:
            raise ValueError(
                f"corr cannot be used with a function as {name}. Give {name} as numbers."
            )
        self._function: Callable[[Any], Any] = given[name]
        self._output, self._like, self._unit = output, like, output.unit
        try:
            self._measured = self._call(output.values)
        except Exception:
            if self._unit is None:
                raise
            self._unit = None  # it may be written for bare numbers, as 0.1 * y + 2 is
            self._measured = self._call(output.values)

    def _call(self, values: Array) -> Column:
        """With a value for each row of the call."""
        values = values.reshape(self._like.values.shape).copy()
        try:
            with np.errstate(all="ignore"):
                result = self._function(
                    values if self._unit is None else values << self._unit
                )
        except Exception as error:
            raise TypeError(
                f"{self.name} must be a function that takes an array of any values of "
                f"{self._output.name}, and returns their errors. It raised {error!r}."
            ) from error
        return read_column(self.name, result).per_row(self._like)

    def _errors(self, column: Column) -> Array:
        """In the output's unit, and NaN outside the function's domain."""
        name, unit, factor = self._output.name, self._output.unit, 1.0
        if column.unit is not None and not (unit in _COUNTS and column.unit == unit**0.5):
            try:
                factor = difference_factor(self.name, column.unit, name, unit)
            except u.UnitsError as error:
                raise u.UnitsError(
                    f"{error} The function must return an error in that unit. np.sqrt "
                    "is right only for counts, and not for a rate or a flux."
                ) from None
        allowed = np.isfinite(column.values) & (column.values >= 0) & ~column.mask
        return np.where(allowed, factor * column.values, np.nan)

    def at(self, used: Array, values: Array | float) -> Array:
        """The errors of the rows that are ``used``, if the relation has these values."""
        own = self._output.values.copy()
        own[used] = values
        return self._errors(self._call(own))[used]

    def column(self) -> Column:
        """A column of zeros, which is masked or NaN in the rows that can have no error.

        The function may use an array, such as a sky level, that is masked or NaN there. We
        tell those rows from values outside its domain by trying the largest measured value.
        """
        values, measured = self._output.values, self._measured
        largest = values.max(
            where=np.isfinite(values) & ~self._output.mask, initial=-np.inf
        )
        there = self._call(np.full_like(values, largest))
        blank = np.isnan(self._errors(measured)) & (there.mask | np.isnan(there.values))
        blank &= not blank.all()
        zeros = np.where(blank & ~there.mask, np.nan, 0.0)
        return replace(measured, values=zeros, mask=blank & there.mask, unit=None)

    def checked(self, used: Array) -> tuple[Array, ErrorFunction]:
        """The errors of the measured values that are fitted, and a table of the function.

        If the function gives a measured value no error, as np.sqrt does an empty bin, the
        likelihood would grow without bound as the relation neared that value. The error
        then has a floor: the least that the function gives to any other measured value.
        """
        errors, outputs = self._errors(self._measured), self._output.values[used]
        # Noise can take a measurement outside the domain, but not most of them.
        if 2 * (outside := np.isnan(errors) & used).sum() > used.sum():
            refuse_outside(self.name, self._output.name, outside)
        if not (positive := (errors := errors[used]) > 0).any():
            raise ValueError(f"{self.name} gives no measured value an error above zero.")
        least = 0.0 if positive.all() else errors[positive].min()
        errors = np.fmax(errors, least)

        def variances(value: float) -> Array:
            return np.nan_to_num(self.at(used, value)) ** 2

        table = ErrorFunction.exact(variances, outputs, least**2)
        if table is None:
            most = MAX_VALUES // (10 * SEGMENTS)
            if len(outputs) > most and np.ptp(variances(outputs.mean())):
                raise ValueError(
                    f"There are {len(outputs):,} points, and the limit is {most:,} if "
                    f"{self.name} is a function of this form that differs between them."
                )
            table = ErrorFunction.tabulated(variances, outputs, least**2)
        tabulated = np.sqrt(table.variance(outputs[None])[0])
        if np.median(np.abs(tabulated / errors - 1)) > _MISMATCH:
            raise ValueError(
                f"{self.name} must be a smooth function of each value on its own. If it "
                "takes their mean or their maximum, work that out beforehand."
            )
        return errors, table


def refuse_outside(name: str, subject: str, rows: Array) -> None:
    """Raise an error if any row's value is outside the function's domain."""
    refuse_rows(
        rows,
        f"{subject} is outside the domain of the function {name}, which is NaN, infinite "
        "or negative",
        "np.sqrt is for counts with no background subtracted, and for a model that stays "
        "above zero. For a fractional error of values with either sign, use np.abs.",
    )
