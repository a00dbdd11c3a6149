"""From a call's arguments to checked, unit-free observations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SpectralQuantity
from astropy.time import TimeDelta

from ..._model.arrays import Array
from ..._model.data import Covariance, Data, Groups
from ..._model.error_function import ErrorFunction
from .angles import unwrapped
from .arguments import Signature, bind
from .columns import read_column, refuse_rows
from .conversions import convert_input, is_rescaling
from .covariance import GivenCovariance, is_covariance
from .cuts import CUT_OPTIONS, GivenCuts
from .error_function import GivenFunction
from .errors import combine_errors, fill_blank_errors, read_errors, stretch
from .flags import read_limits
from .fluxes import check_positive, error_unit, exact_where_possible, log_scale
from .groups import GROUP_OPTIONS, by_label, read_groups
from .missing import fill_missing
from .rows import check_indexes, finite_rows, usable_rows
from .samples import PRIOR, GivenSamples
from .weights import WEIGHTS, normalised, read_weights

#: The keywords of a fit that describe the data.
OPTIONS = (
    "weights",
    "corr",
    "cov_x",
    "cov",
    "upper_limit",
    "lower_limit",
    *CUT_OPTIONS,
    "groups",
    "group_err",
    *GROUP_OPTIONS,
    "cov_y",
    PRIOR,
    WEIGHTS,
    "filter_non_finite",
    "equivalencies",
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
    shared: Groups | Covariance | None = None
    # If there is one, the data hold its errors at the measured outputs, for rough fits.
    error_function: ErrorFunction | None = None
    # With several outputs, whether each fitted row has this one, and not a stand-in.
    measured: Array | None = None
    # The rest serve the checks of a fit in progress, and are not kept.
    given_inputs: tuple[Array, ...] = ()  # of the rows used, in the caller's units
    equivalencies: dict[str, list[Any]] = field(default_factory=dict)  # by input
    time_delta: bool = False  # whether any input was a TimeDelta
    weighted: bool = False  # whether the output's errors came as weights
    given_function: Callable[[Array], Array] | None = None  # NaN outside its domain

    @property
    def groups(self) -> Groups | None:
        """The groups, if that is how the objects share errors."""
        return self.shared if isinstance(self.shared, Groups) else None

    @property
    def own_data(self) -> Data:
        """The data, without the errors of inputs that were measured once for each group."""
        return self.data.with_exact_inputs(self.groups.inputs if self.groups else ())

    @property
    def middles(self) -> list[Any]:
        """Of each axis's range, as Quantities."""
        each = zip(self.data.values, self.units, strict=True)
        return [u.Quantity((a.min() + a.max()) / 2, unit, subok=True) for a, unit in each]

    def kept(self) -> "Observations":
        """Without what only a fit in progress needs."""
        return Observations(
            self.data,
            self.names,
            self.units,
            self.used,
            self.factors,
            self.labels,
            self.shared,
            self.error_function,
            self.measured,
        )

    def only(self, marked: Array) -> "Observations":
        """As if the fitted rows that are not marked had been dropped. None share errors."""

        def given_function(values: Array) -> Array:
            assert self.given_function is not None
            whole = self.data.output.copy()
            whole[marked] = values
            return self.given_function(whole)[marked]

        return replace(
            self,
            given_function=None if self.given_function is None else given_function,
            data=self.data.take(marked),
            used=self.rows(marked),
            shared=None,
            error_function=self.error_function and self.error_function.take(marked),
            measured=None if self.measured is None else self.measured[marked],
            given_inputs=tuple(given[marked] for given in self.given_inputs),
        )

    def without_missing(self) -> "Observations":
        """Without the rows in which the output is only a stand-in."""
        return self if self.measured is None else self.only(self.measured)

    def without_units(self) -> "Observations":
        """The same numbers, as if they had been given bare."""
        bare = tuple(map(np.asarray, self.given_inputs))
        return replace(self, units=(None,) * len(self.units), given_inputs=bare)

    def rows(self, marked: Array) -> Array:
        """Spread marks on the fitted rows over all of the rows given."""
        spread = np.zeros(len(self.used), bool)
        spread[self.used] = marked
        return spread


def read_observations(
    model: Signature, positional: Sequence[Any], keywords: dict[str, Any]
) -> Observations:
    """The data of a fit."""
    given = bind(model.axes, positional, keywords, (*OPTIONS, "inplace"))
    if is_covariance(given.get(error := f"{model.axes[-1]}err")) and "cov_y" not in given:
        given["cov_y"] = given.pop(error)
    return read_axes(model, given, model.axes, [*model.input_units, None])


def read_axes(
    model: Signature,
    given: dict[str, Any],
    axes: tuple[str, ...],
    wanted: Sequence[Any],
    keep_missing: bool = False,
    near: Sequence[Any] = (),
) -> Observations:
    """Read the named axes and their errors, converting to the wanted units.

    A row whose output is missing is dropped, unless we are to ``keep_missing`` ones.
    For new objects, ``near`` has the `Observations.middles` of the same axes.
    """
    samples = GivenSamples(given, axes, model.n_inputs)
    raw = [samples.stand_in(axis) or read_column(axis, given[axis]) for axis in axes]
    like = max(raw, key=lambda column: column.values.ndim)
    fitting = len(axes) > model.n_inputs  # new inputs may be scalars; data may not
    for column in raw:
        if fitting and column.values.shape != like.values.shape:
            raise ValueError(
                f"{column.name} has shape {column.values.shape}, but {like.name} has "
                f"shape {like.values.shape}: their lengths must match.{samples.hint}"
            )
    values = [
        unwrapped(column.per_row(like), given[column.name], middle)
        for column, middle in zip_longest(raw, near)
    ]
    covariance = GivenCovariance(given, values[-1], like) if "cov_y" in given else None
    errors, function = read_errors(given, axes, like, model.n_inputs), None
    values, of_samples, others = samples.moments(values, like)
    errors, others = errors | of_samples, others | read_weights(given, like)
    if fitting and callable(given.get(f"{axes[-1]}err")):
        function = GivenFunction(given, values[-1], like)
        errors[function.name] = function.column()
    if covariance is not None:
        errors[f"{axes[-1]}err"] = covariance.errors()
    if "group_err" in given:
        given = given | {"group_err": by_label(given["group_err"], like)}
    upper, lower = read_limits(given, model, like)[:, : len(axes)]
    for index in np.flatnonzero((upper | lower).any(axis=1)).tolist():
        errors = fill_blank_errors(errors, axes, index, upper[index] | lower[index])
    cuts = GivenCuts(given, model, like)
    check_indexes(given)
    lenient = bool(given.get("filter_non_finite")) if fitting else None
    missing = np.zeros(like.values.size, bool)
    if keep_missing:
        values[-1], errors, missing = fill_missing(values[-1], errors, axes, bool(lenient))
        upper[-1, missing] = lower[-1, missing] = False
        cuts.allow_missing(missing, model.n_inputs)
    linear = [error_unit(errors, v, fitting and v is values[-1]) for v in values]
    if lenient is False:
        check_positive(values, linear, errors)
    used = usable_rows(
        values, errors | others | cuts.columns(), (upper | lower).any(axis=0), lenient
    )

    equivalencies = _equivalencies(model, given, axes)
    minus, plus, correlation = combine_errors(errors, values, equivalencies, used)
    table = None
    if function is not None and used.any():
        plus[-1, used], table = function.checked(used)
        minus[-1] = plus[-1]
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
        used = finite_rows(name, np.transpose(parts), used, lenient)

    both = (upper & lower).any(axis=0)
    refuse_rows(used & both, "upper_limit and lower_limit are both true")
    limits = (upper.astype(np.int8) - lower) * used
    ends = cuts.convert(values, units, equivalencies, limits, used, factor)
    limits = np.where(factor < 0, -limits, limits)
    scales = np.array(list(map(log_scale, converted, units, linear, equivalencies)))
    data = Data(
        np.array(converted),
        minus,
        plus,
        correlation,
        limits[-1],
        limits[:-1] if limits[:-1].any() else None,
        exact_where_possible(
            scales, np.where(used, plus, 0), correlation, axes, model.n_inputs
        ),
        ends,
    )
    factors = [
        c.unit.to(unit) if is_rescaling(c.unit, unit) else 1.0 if c.unit == unit else np.nan
        for c, unit in zip(values, units, strict=True)
    ]
    data = samples.added_to(data.take(used), used, np.array(factors))
    if WEIGHTS in others:
        data = replace(data, weights=normalised(others[WEIGHTS].values[used]))
    inputs, groups = values[: model.n_inputs], read_groups(given, values[-1], like, used)
    return Observations(
        data,
        axes,
        units,
        used,
        np.array(factors),
        # A wavelength that has become a frequency has outlived its name.
        tuple(
            c.label if c.label and np.isfinite(factor) else c.name
            for c, factor in zip(values, factors, strict=True)
        ),
        groups if covariance is None else covariance.checked(used),
        table,
        ~missing[used] if keep_missing else None,
        tuple(
            c.values[used] if c.unit is None else c.values[used] << c.unit for c in inputs
        ),
        dict(zip(model.names[: model.n_inputs], equivalencies, strict=False)),
        any(isinstance(given[column.name], TimeDelta) for column in inputs),
        "weights" in errors,
        None if function is None else partial(function.at, used),
    )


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
