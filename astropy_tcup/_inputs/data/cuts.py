"""Read the cuts that made a sample, and check that every object passes them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u

from ..._model.arrays import Array
from ..._model.data import Cuts, robust_spread
from .arguments import Signature, by_axis
from .columns import Column, read_column, refuse_rows
from .conversions import error_factor, is_logarithmic, is_rescaling, plain_unit
from .fluxes import log_scale

CUT_OPTIONS = ("selected_above", "selected_below", "selection_width")
_WIDTH = CUT_OPTIONS[2]
_UNLIKELY = 6.0  # widths beyond a soft cut, where no object could have passed
_CLEAR = 4.0  # widths within it, where every object passes
_BACKWARDS = (
    "Magnitudes run backwards: a sample that is brighter than a limit is selected_below it."
)


class GivenCuts:
    """The arguments of one call, with one entry for each row."""

    def __init__(self, given: dict[str, Any], model: Signature, like: Column) -> None:
        self._ends: dict[tuple[int, int], Column] = {}  # by 0 for above or 1, and axis
        self._width: Column | None = None
        self._listed = np.ones((len(model.axes), like.values.size), bool)
        for end, option in enumerate(CUT_OPTIONS[:2]):
            for axis, name, value in by_axis(option, given.get(option), model):
                self._ends[end, axis] = _read(name, value).per_row(like)
        for axis, name, value in by_axis(_WIDTH, given.get(_WIDTH), model):
            if axis != model.n_inputs:
                raise ValueError(f"{name}: only a cut on the output can be soft.")
            if not {(0, axis), (1, axis)} & self._ends.keys():
                raise ValueError(
                    f"{_WIDTH} is the width of a cut on the output, so it needs "
                    "selected_above or selected_below for the output."
                )
            self._width = _read(name, value).per_row(like)

    def allow_missing(self, missing: Array, output: int) -> None:
        """Where the output is missing, a blank threshold or width means there is none."""
        self._listed[output] = ~missing

        def filled(column: Column, value: float) -> Column:
            blank = missing & (column.mask | np.isnan(column.values))
            values = np.where(blank, value, column.values)
            return replace(column, values=values, mask=column.mask & ~blank)

        for end, value in enumerate((-np.inf, np.inf)):
            if (end, output) in self._ends:
                self._ends[end, output] = filled(self._ends[end, output], value)
        self._width = self._width and filled(self._width, 0.0)

    def columns(self) -> dict[str, Column]:
        """For their masks and NaNs. An infinite threshold is no cut, and no fault."""
        ends = [
            replace(c, values=np.where(np.isinf(c.values), 0.0, c.values))
            for c in self._ends.values()
        ]
        return {c.name: c for c in (*ends, self._width) if c is not None}

    def convert(
        self,
        values: Sequence[Column],
        units: Sequence[Any],
        equivalencies: Sequence[list[Any]],
        limits: Array,
        used: Array,
        factor: Array,
    ) -> Cuts | None:
        """In ``units``, where ``factor`` is the derivative of that conversion.

        ``limits`` is as `Data.limits`, for the values as they were given.
        """
        if not self._ends:
            return None
        ends = np.multiply.outer([-np.inf, np.inf], np.ones(limits.shape))
        for (end, axis), column in self._ends.items():
            own = _in_unit_of(column, values[axis], equivalencies[axis])
            ends[end, axis, used] = own[used]
        width, scale = self._softness(values[-1], equivalencies[-1], used)
        for (end, axis), column in self._ends.items():
            soft = width * (axis == len(values) - 1)
            sign = 1 - 2 * end
            margin = sign * (np.where(used, values[axis].values, 0.0) - ends[end, axis])
            facing, listed = sign * limits[axis], used & self._listed[axis]
            _check_side(column.name, values[axis], margin, soft, scale, facing, listed)
        refuse_rows(
            (ends[0] >= ends[1]).any(axis=0),
            "selected_above is not less than selected_below",
        )

        for axis, (value, unit) in enumerate(zip(values, units, strict=True)):
            if value.unit != unit:
                given = ends[:, axis] * np.sign(factor[axis])
                with np.errstate(all="ignore"):
                    own = (value.unit or u.one).to(unit, ends[:, axis], equivalencies[axis])
                own = np.where(np.isfinite(given) & ~np.isnan(own), own, given)
                ends[:, axis] = np.where(factor[axis] < 0, own[::-1], own)
        cuts = Cuts(ends[0], ends[1], width, scale)
        return cuts if cuts.made.any() else None

    def _softness(
        self, output: Column, equivalencies: list[Any], used: Array
    ) -> tuple[Array, Array]:
        """The width and its log scale, as in `Cuts`."""
        if self._width is None:
            return np.zeros(len(used)), np.zeros(len(used))
        name, unit = self._width.name, self._width.unit
        refuse_rows(used & (self._width.values < 0), f"{name} is negative")
        factor = np.abs(error_factor(name, unit, output, equivalencies))
        width = np.where(used, self._width.values, 0.0) * np.where(used, factor, 0.0)
        return width, log_scale(width, output.unit, unit, equivalencies) * (width > 0)


def _read(name: str, given: Any) -> Column:
    if np.asarray(given).dtype == bool:
        raise TypeError(
            f"{name} is a threshold in the values' unit, and not a flag. Leave out the "
            "objects that were not selected."
        )
    return read_column(name, given)


def _in_unit_of(threshold: Column, value: Column, equivalencies: list[Any]) -> Array:
    unit, target = threshold.unit, value.unit or u.one
    if unit is None or unit == target:
        return threshold.values
    if is_logarithmic(unit) != is_logarithmic(target) and is_rescaling(
        plain_unit(unit), plain_unit(target)
    ):
        return np.asarray(plain_unit(unit).to(plain_unit(target), threshold.values))
    equivalencies = [*equivalencies, *u.temperature()]
    if not unit.is_equivalent(target, equivalencies):
        held = "no unit" if value.unit is None else f"the unit '{value.unit}'"
        raise u.UnitsError(
            f"{threshold.name} is in '{unit}', which cannot be converted: {value.name} has "
            f"{held}."
        )
    with np.errstate(all="ignore"):
        own = unit.to(target, threshold.values, equivalencies)
    own = np.where(np.isinf(threshold.values), threshold.values, own)
    refuse_rows(
        np.isnan(own) & ~np.isnan(threshold.values) & ~threshold.mask,
        f"{threshold.name} has no value in '{target}'",
    )
    return own


def _check_side(
    name: str,
    value: Column,
    margin: Array,
    width: Array,
    scale: Array,
    facing: Array,
    used: Array,
) -> None:
    """``margin`` is each value's way within a cut. A limit towards it is ``facing``."""
    listed = value.values[used]
    # Rounding, as in a file or in single precision, may have moved a value across.
    slack = min(1e-6 * np.abs(listed).max(initial=0), 1e-3 * robust_spread(listed) + 1e-12)
    if scale.any():  # the width is in the flux
        direction = -1 if name.startswith("selected_above") else 1
        with np.errstate(all="ignore"):
            linear = np.expm1(direction * scale * margin) / (direction * scale)
        margin = np.where((scale != 0) & (width > 0) & np.isfinite(margin), linear, margin)
    outside = used & (margin < -slack - _UNLIKELY * width)
    if (outside & (width > 0)).any():
        problem = (
            f"{value.name} is over {_UNLIKELY:g} of {_WIDTH} on the wrong side of {name}"
        )
        refuse_rows(outside, problem, _BACKWARDS)
    refuse_rows(
        outside,
        f"{value.name} is on the wrong side of {name}",
        f"Every object must have passed the cut. If a cut on the output is not sharp, give "
        f"{_WIDTH}. {_BACKWARDS}",
    )
    refuse_rows(
        used & (facing > 0) & (margin <= slack) & (width == 0),
        f"{value.name} is a limit that leaves no room within {name}",
        "A limit is an object in the table that was not measured, and selection is of "
        "objects that are not in it. If those that failed the cut are listed as limits, "
        f"leave out {name}.",
    )
    refuse_rows(
        used & (facing != 0) & (margin < _CLEAR * width),
        f"{_WIDTH} cannot be used with an upper_limit or lower_limit within {_CLEAR:g} "
        "widths of the cut, as there is",
    )
