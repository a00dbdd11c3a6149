"""From a call's arguments to checked, unit-free observations."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SpectralQuantity
from astropy.modeling.fitting import NonFiniteValueError
from astropy.time import TimeDelta

from ..._core.data import Array, Data
from ..._warn import warn
from ...exceptions import DataWarning
from ...uncertainty import AsymmetricError
from .arguments import Signature, bind
from .columns import Column, first_rows, read_column, refuse_rows
from .conversions import convert_input, is_rescaling
from .errors import combine_errors, fill_blank_errors, read_errors, stretch
from .flags import read_limits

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
    labels: tuple[str, ...]  # for plots: the names of the caller's columns, or ours
    # The rest serve the checks of a fit in progress, and are not kept.
    given_inputs: tuple[Array, ...] = ()  # of the rows used, in the caller's units
    equivalencies: dict[str, list[Any]] = field(default_factory=dict)  # by input
    time_delta: bool = False  # whether any input was a TimeDelta
    weighted: bool = False  # whether the output's errors came as weights

    def kept(self) -> "Observations":
        """Without what only a fit in progress needs."""
        return Observations(
            self.data, self.names, self.units, self.used, self.factors, self.labels
        )

    def rows(self, marked: Array) -> Array:
        """Spread marks on the fitted rows over all of the rows given."""
        spread = np.zeros(len(self.used), bool)
        spread[self.used] = marked
        return spread


def read_observations(
    model: Signature, positional: Sequence[Any], keywords: dict[str, Any]
) -> Observations:
    """The data of a fit."""
    given = bind(model.axes, positional, keywords, _OPTIONS)
    return read_axes(model, given, model.axes, [*model.input_units, None])


def read_axes(
    model: Signature, given: dict[str, Any], axes: tuple[str, ...], wanted: Sequence[Any]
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
    upper, lower = read_limits(given, like)
    if (upper | lower).any():
        errors = fill_blank_errors(errors, axes, upper | lower)
    _check_indexes(given)

    used = ~_any_by_row(c.mask for c in values)
    used &= ~_any_by_row(c.weightless for c in (*values, *errors.values()))
    listed = used & np.isfinite([c.values for c in values]).all(axis=0)
    used &= ~_any_by_row(c.mask for c in (*values, *errors.values()))
    lenient = bool(given.get("filter_non_finite")) if fitting else None
    for column in (*values, *errors.values()):
        used = _finite(column.name, column.values, used, lenient)
    _check_lost_limits(errors, listed & ~used & (upper | lower))

    equivalencies = _equivalencies(model, given, axes)
    minus, plus, correlation = combine_errors(errors, values, equivalencies, used)
    convert = partial(convert_input, model=model.name)
    converted, units, slopes = zip(
        *map(convert, values, wanted, equivalencies), strict=True
    )
    factor = np.where(used, slopes, 1.0)
    minus, plus = stretch(minus, plus, factor)
    if correlation is not None:
        correlation = correlation * np.sign(factor) * np.sign(factor)[:, None]
    for axis, *parts in zip(axes, converted, minus, plus, strict=True):
        name = f"{axis}, once converted to the model's unit,"
        used = _finite(name, np.transpose(parts), used, lenient)

    refuse_rows(used & upper & lower, "upper_limit and lower_limit are both true")
    limit = upper.astype(np.int8) - lower
    data = Data(np.array(converted), minus, plus, correlation, limit)
    factors = [
        c.unit.to(unit) if is_rescaling(c.unit, unit) else 1.0 if c.unit == unit else np.nan
        for c, unit in zip(values, units, strict=True)
    ]
    inputs = values[: model.n_inputs]
    return Observations(
        data.take(used),
        axes,
        units,
        used,
        np.array(factors),
        # A wavelength that has become a frequency has outlived its name.
        tuple(
            c.label if c.label and np.isfinite(factor) else c.name
            for c, factor in zip(values, factors, strict=True)
        ),
        tuple(
            c.values[used] if c.unit is None else c.values[used] << c.unit for c in inputs
        ),
        dict(zip(model.names[: model.n_inputs], equivalencies, strict=False)),
        any(isinstance(given[column.name], TimeDelta) for column in inputs),
        "weights" in errors,
    )


def _any_by_row(marks: Iterable[Array]) -> Array:
    return np.any([mark.any(axis=tuple(range(1, mark.ndim))) for mark in marks], axis=0)


def _finite(name: str, values: Array, used: Array, lenient: bool | None) -> Array:
    """``lenient`` is None where the caller has no way to ask for it."""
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
        if (rows := lost & _any_by_row([column.mask | np.isnan(column.values)])).any():
            warn(
                DataWarning(
                    f"{name} is blank for the limits in {first_rows(rows)}, so they are "
                    "dropped, which biases the fit. To keep them, fill in a typical "
                    "error, or zero for an exact value."
                )
            )


def _check_indexes(given: dict[str, Any]) -> None:
    """pandas would pair rows by their index, and we pair them by position."""
    indexes = list(_indexes(given))
    for name, index in indexes[1:]:
        if not index.equals(indexes[0][1]):
            warn(
                DataWarning(
                    f"{indexes[0][0]} and {name} have different pandas indexes, but rows "
                    "are paired by position. Align them with reindex, or if the "
                    "positions are right, pass .to_numpy()."
                )
            )


def _indexes(given: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    pandas = sys.modules.get("pandas")
    for name, value in given.items():
        if isinstance(value, AsymmetricError):
            yield from _indexes({f"{name}.{k}": v for k, v in vars(value).items()})
        elif pandas and isinstance(value, pandas.Series | pandas.DataFrame):
            yield name, value.index


def _equivalencies(
    model: Signature, given: dict[str, Any], axes: tuple[str, ...]
) -> list[list[Any]]:
    """For each axis: the caller's, the model's, and a spectral coordinate's own."""
    names = list(model.names[: len(axes)])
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
    return [
        [
            *(passed.get(name) or []),
            *(model.equivalencies.get(name) or []),
            *(u.spectral() if isinstance(given[axis], SpectralQuantity) else []),
        ]
        for name, axis in zip(names, axes, strict=False)
    ]
