"""From a call's arguments to checked, unit-free observations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SpectralQuantity
from astropy.modeling import Model
from astropy.modeling.fitting import NonFiniteValueError

from ..._core.data import Array, Data
from ..model.units import expected_input_units
from .arguments import axis_names, bind, check_model
from .columns import Column, first_rows, read_column, read_flags, refuse_rows
from .conversions import convert_input, is_rescaling
from .errors import combine_errors, read_errors, stretch

__all__ = ["Observations", "read_axes", "read_observations"]

_OPTIONS = (
    "weights",
    "corr",
    "cov_x",
    "cov",
    "upper_limit",
    "lower_limit",
    "filter_non_finite",
    "equivalencies",
    "inplace",
)


@dataclass(frozen=True)
class Observations:
    """The rows that are fitted. Each tuple has the inputs, then the output."""

    data: Data
    names: tuple[str, ...]
    units: tuple[Any, ...]  # None for bare numbers
    used: Array  # for each row given, flattened, whether it is in the data
    # From the caller's unit to ours, for each axis; NaN if no one factor does it.
    factors: Array

    def rows(self, marked: Array) -> Array:
        """Spread marks on the fitted rows over all of the rows given."""
        spread = np.zeros(len(self.used), bool)
        spread[self.used] = marked
        return spread


def read_observations(
    model: Model, positional: Sequence[Any], keywords: dict[str, Any]
) -> Observations:
    """The data of a fit."""
    check_model(model)
    axes = axis_names(model)
    given = bind(axes, positional, keywords, _OPTIONS)
    return read_axes(model, given, axes, [*expected_input_units(model), None])


def read_axes(
    model: Model, given: dict[str, Any], axes: tuple[str, ...], wanted: Sequence[Any]
) -> Observations:
    """Read the named axes and their errors, converting to the wanted units."""
    raw = [read_column(axis, given[axis]) for axis in axes]
    like = max(raw, key=lambda column: column.values.ndim)
    fitting = len(axes) > model.n_inputs  # new inputs may be scalars; data may not
    for column in raw:
        if fitting and column.values.shape != like.values.shape:
            raise ValueError(
                f"{column.name} has shape {column.values.shape}, but {like.name} has "
                f"shape {like.values.shape}: their lengths must match."
            )
    values = [column.per_row(like) for column in raw]
    errors = read_errors(given, axes, like, model.n_inputs)
    flags: dict[str, Column] = {
        name: read_flags(name, given[name]).per_row(like)
        for name in ("upper_limit", "lower_limit")
        if name in given
    }

    used = ~_any_by_row(c.mask for c in (*values, *errors.values(), *flags.values()))
    if "weights" in errors:
        used &= errors["weights"].values != 0
    lenient = bool(given.get("filter_non_finite"))
    for column in (*values, *errors.values()):
        used = _finite(column.name, column.values, used, lenient)

    equivalencies = _equivalencies(model, given, axes)
    minus, plus, correlation = combine_errors(errors, values, equivalencies, used)
    converted, units, slopes = zip(
        *map(convert_input, values, wanted, equivalencies), strict=True
    )
    factor = np.where(used, slopes, 1.0)
    minus, plus = stretch(minus, plus, factor)
    if correlation is not None:
        correlation = correlation * np.sign(factor) * np.sign(factor)[:, None]
    for axis, *parts in zip(axes, converted, minus, plus, strict=True):
        name = f"{axis}, once converted to the model's unit,"
        used = _finite(name, np.transpose(parts), used, lenient)

    data = Data(np.array(converted), minus, plus, correlation, _limits(flags, used))
    factors = [
        c.unit.to(unit) if is_rescaling(c.unit, unit) else 1.0 if c.unit == unit else np.nan
        for c, unit in zip(values, units, strict=True)
    ]
    return Observations(data.take(used), axes, units, used, np.array(factors))


def _any_by_row(marks: Iterable[Array]) -> Array:
    return np.any([mark.any(axis=tuple(range(1, mark.ndim))) for mark in marks], axis=0)


def _finite(name: str, values: Array, used: Array, lenient: bool) -> Array:
    bad = _any_by_row([~np.isfinite(values)]) & used
    if bad.any() and not lenient:
        raise NonFiniteValueError(
            f"{name} is NaN or infinite in {first_rows(bad)}. Mask those rows, or pass "
            "filter_non_finite=True to drop them."
        )
    return used & ~bad


def _limits(flags: dict[str, Column], used: Array) -> Array:
    upper, lower = (
        used & (flags[name].values == 1) if name in flags else np.zeros_like(used)
        for name in ("upper_limit", "lower_limit")
    )
    refuse_rows(upper & lower, "upper_limit and lower_limit are both true")
    return upper.astype(np.int8) - lower


def _equivalencies(
    model: Model, given: dict[str, Any], axes: tuple[str, ...]
) -> list[list[Any]]:
    """For each axis: the caller's, the model's, and a spectral coordinate's own."""
    names = [*model.inputs, *model.outputs][: len(axes)]
    passed = given.get("equivalencies", [])
    if not isinstance(passed, Mapping | list):
        raise TypeError(
            "equivalencies must be a list such as u.spectral(), or a dict of them by "
            f"input name, not {passed!r}."
        )
    if not isinstance(passed, Mapping):
        passed = dict.fromkeys(names, passed)
    if unknown := passed.keys() - set(names):
        raise ValueError(
            f"equivalencies names {sorted(unknown)}, but the model has {names}."
        )
    own = model.input_units_equivalencies or {}
    return [
        [
            *(passed.get(name) or []),
            *(own.get(name) or []),
            *(u.spectral() if isinstance(given[axis], SpectralQuantity) else []),
        ]
        for name, axis in zip(names, axes, strict=False)
    ]
