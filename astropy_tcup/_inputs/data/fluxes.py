"""Find the logarithms whose errors are normal in the flux itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.fitting import NonFiniteValueError

from ..._model.arrays import Array
from ..._warn import warn
from ...exceptions import DataWarning
from .columns import Column, first_rows
from .conversions import is_logarithmic

_MOST_INPUTS = 2  # since each multiplies the work about tenfold
_CLEAR = 20.0  # the signal-to-noise from which first order needs no warning
_SHARP = 1e4  # and from which it cannot be told from the exact likelihood


def error_unit(errors: dict[str, Column], value: Column, is_output: bool) -> Any:
    """That in which a value's error is normal, or None if it has no symmetric one."""
    if is_output and "weights" in errors:
        unit = errors["weights"].unit
        return value.unit if unit is None else unit**-1
    error = errors.get(f"{value.name}err")
    return None if error is None else value.unit if error.unit is None else error.unit


def log_scale(values: Array, unit: Any, linear: Any, equivalencies: list[Any]) -> Array:
    """d ln(flux) / d value, if ``linear`` is a flux's unit and ``unit`` its logarithm.

    Otherwise it is 0.
    """
    none = np.zeros_like(values)
    if not is_logarithmic(unit) or not isinstance(linear, u.UnitBase):
        return none
    if not unit.is_equivalent(linear, equivalencies):
        return none
    with np.errstate(all="ignore"):
        fluxes = [unit.to(linear, none + step, equivalencies) for step in range(3)]
        first, second = np.diff(np.log(fluxes), axis=0)
        return np.where(np.isclose(first, second, 1e-9, 0), first, 0.0)


def check_positive(
    values: Sequence[Column], linear: Sequence[Any], errors: dict[str, Column]
) -> None:
    """Leaving out the fluxes that noise made negative would bias a fit."""
    for value, unit in zip(values, linear, strict=True):
        if not log_scale(np.zeros(1), value.unit, unit, []).any():
            continue
        columns = [c for c in (*values, *errors.values()) if c.values.ndim == 1]
        dropped = np.any([c.mask | c.weightless for c in columns], axis=0)
        if (bad := ~np.isfinite(value.values) & ~dropped).any():
            raise NonFiniteValueError(
                f"{value.name} is NaN or infinite in {first_rows(bad)}. A flux that is not "
                "positive has no logarithm, and dropping it would bias the fit. Give every "
                "flux below some multiple of its error as a limit there. If the values are "
                "only missing, mask them or pass filter_non_finite=True."
            )


def exact_where_possible(
    scales: Array,
    errors: Array,
    correlation: Array | None,
    names: Sequence[str],
    n_inputs: int,
) -> Array | None:
    """As `Data.log_scale`. Rows that are not fitted must have no error here."""
    noise = np.abs(scales) * errors
    exact = noise > 1 / _SHARP

    def give_up(axis: int, rows: Array, reason: str) -> None:
        if (weak := rows & (noise[axis] > 1 / _CLEAR)).any():
            warn(
                DataWarning(
                    f"{names[axis]}err is converted to the logarithm only to first order, "
                    f"since {reason}. The signal-to-noise is below {_CLEAR:g} in "
                    f"{first_rows(weak)}, where that can bias the fit."
                )
            )
        exact[axis] &= ~rows

    if correlation is not None:
        for axis, row in enumerate(correlation):
            give_up(
                axis, np.count_nonzero(row, axis=0) > 1, "it is correlated with another"
            )
    for axis in np.argsort(-(noise * exact)[:n_inputs].sum(axis=1))[_MOST_INPUTS:].tolist():
        reason = f"only {_MOST_INPUTS} inputs can have the exact likelihood"
        give_up(axis, exact[axis].copy(), reason)
    return scales * exact if exact.any() else None
