"""Units, and the adapters that give them to a model, as plain values for a file."""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from ..._inputs.data.conversions import is_logarithmic
from ..._inputs.data.observations import Observations
from ..._inputs.model.adapter import UnitAdapter, parameter_units
from ..._inputs.model.units import call_with_units

# astropy defines these units, but does not read their names until they are enabled.
_OPTIONAL_UNITS = ("astropy.cosmology.units", "astropy.units.imperial")


class UnknownUnitError(ValueError):
    """A sound file names a unit that its user defined."""


def encode_unit(unit: Any) -> str | None:
    """Text that astropy reads back as the same unit."""
    if unit is None:
        return None
    for text in (str(unit), _in_full(unit)):
        with suppress(UnknownUnitError):
            if decode_unit(text) == unit:
                return text
    raise ValueError(
        f"The unit '{unit}' could not be read back from a file. Enable it with "
        "astropy.units.add_enabled_units, or convert the data to a standard unit."
    )


def _in_full(unit: Any) -> str:
    """With every digit of its scale. astropy prints six."""
    if is_logarithmic(unit):
        return f"{unit.function_unit}({_in_full(unit.physical_unit)})"
    return f"{float(unit.scale)!r} {u.CompositeUnit(1, unit.bases, unit.powers)}".strip()


def decode_unit(text: str | None) -> Any:
    """The inverse of `encode_unit`."""
    if text is None:
        return None
    with suppress(ValueError):
        return u.Unit(text)
    optional = [import_module(name) for name in _OPTIONAL_UNITS]
    with suppress(ValueError), u.add_enabled_units(optional):
        return u.Unit(text)
    raise UnknownUnitError(
        f"The file has the unit '{text}', which astropy does not know. Define it, and "
        "enable it with astropy.units.add_enabled_units before you load the file."
    )


def encode_adapter(adapter: UnitAdapter) -> dict[str, Any]:
    """All but its model."""
    return {
        "mode": adapter.mode,
        "units": list(map(encode_unit, adapter.units)),
        "parameter_units": list(map(encode_unit, adapter.parameter_units)),
    }


def decode_adapter(model: Any, node: dict[str, Any]) -> UnitAdapter:
    """The inverse of `encode_adapter`. It is not yet installed."""
    units, own = (
        tuple(map(decode_unit, node[key])) for key in ("units", "parameter_units")
    )
    return UnitAdapter(model, units, own, node["mode"])


def adapt_as_version_1(model: Model, observations: Observations) -> None:
    """These fits used bare numbers for logarithms, and wherever astropy failed."""
    units = observations.units
    if all(unit is None for unit in units):
        return
    try:
        with np.errstate(all="ignore"):
            call_with_units(model, observations.data.inputs[:, :2], units)
        bare = any(map(is_logarithmic, units))
    except (u.UnitsError, TypeError, ValueError, AttributeError):
        bare = True
    if bare:
        UnitAdapter(model, units, parameter_units(model), "numbers").install()
