"""Convert values, and the errors beside them, between units."""

from typing import Any

import numpy as np
from astropy import units as u

from ..._model.arrays import Array
from .columns import Column


def is_logarithmic(unit: Any) -> bool:
    """Whether this is a unit such as ABmag or dex(Msun), and not plain mag or dex."""
    return isinstance(unit, u.FunctionUnitBase)


def plain_unit(unit: Any) -> u.UnitBase:
    """The unit of a difference: mag for ABmag, and dex for dex(Msun)."""
    if unit is None:
        return u.dimensionless_unscaled
    return unit.function_unit if is_logarithmic(unit) else unit


def is_rescaling(old: Any, new: Any) -> bool:
    """Whether one constant factor converts between the units."""
    plain = isinstance(old, u.UnitBase) and isinstance(new, u.UnitBase)
    # None leaves out any equivalencies that the user has enabled globally.
    return plain and old.is_equivalent(new, None)


def _derivative(values: Array, old: Any, new: Any, equivalencies: list[Any]) -> Array:
    """Of the conversion, at each value."""
    if is_rescaling(old, new):
        return np.full_like(values, old.to(new))
    with np.errstate(all="ignore"):
        # Beside an offset, as from Celsius, a step relative to the value could vanish.
        origin = old.to(new, np.zeros(1), equivalencies).item()
        least = 1.0 if np.isfinite(origin) and origin != 0 else 1e-100
        step = 1e-5 * np.maximum(np.abs(values), least)
        below, above = (old.to(new, values + s, equivalencies) for s in (-step, step))
        return np.asarray((above - below) / (2 * step))


def error_factor(name: str, unit: Any, value: Column, equivalencies: list[Any]) -> Array:
    """What takes an error in ``unit`` to its value's unit, for each row.

    An error is a small difference, so it scales by the conversion's derivative and
    takes no offset. It is negative where the conversion reverses the direction.
    """
    own, target = plain_unit(unit), plain_unit(value.unit)
    if unit is None or is_rescaling(own, target):
        return np.full_like(value.values, 1.0 if unit is None else abs(own.to(target)))
    equivalencies = [*equivalencies, *u.temperature()]
    if value.unit is None or not value.unit.is_equivalent(own, equivalencies):
        held = "no unit" if value.unit is None else f"the unit '{value.unit}'"
        raise u.UnitsError(
            f"{name} is in '{unit}', which cannot be converted: {value.name} has {held}."
        )
    with np.errstate(all="ignore"):
        return 1 / _derivative(value.values, value.unit, own, equivalencies)


def difference_factor(name: str, unit: Any, axis: str, axis_unit: Any) -> float:
    """What takes a width in ``unit`` to that of an axis, anywhere along it."""
    own, target = plain_unit(unit), plain_unit(axis_unit)
    if is_rescaling(own, target):
        return abs(float(own.to(target)))
    if own.is_equivalent(target, u.temperature()) and target.is_equivalent(
        u.K, u.temperature()
    ):
        return float(np.ptp(own.to(target, np.array([0.0, 1.0]), u.temperature())))
    held = "no unit" if axis_unit is None else f"the unit '{axis_unit}'"
    raise u.UnitsError(
        f"{name} is in '{unit}', which cannot be converted: {axis} has {held}."
    )


def convert_input(
    value: Column, wanted: Any, equivalencies: list[Any], model: str
) -> tuple[Array, Any, Array]:
    """Values in the unit that a model wants, that unit, and the derivative."""
    unit = u.dimensionless_unscaled if value.unit is None else value.unit
    one_logarithm = is_logarithmic(unit) != is_logarithmic(wanted)
    if (
        wanted is None
        or wanted == unit
        # The model's parameters can follow the data between mag and ABmag.
        or (one_logarithm and is_rescaling(plain_unit(unit), plain_unit(wanted)))
    ):
        return value.values, value.unit, np.ones_like(value.values)
    if not unit.is_equivalent(wanted, equivalencies):
        held = "has no unit" if value.unit is None else f"is in '{unit}'"
        raise u.UnitsError(
            f"{value.name} {held}, which cannot be converted to the model's '{wanted}'. "
            f"Change its unit or that of the {model}, or pass equivalencies."
        )
    with np.errstate(all="ignore"):
        converted = unit.to(wanted, value.values, equivalencies)
    return converted, wanted, _derivative(value.values, unit, wanted, equivalencies)
