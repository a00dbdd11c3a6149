"""Units, and the adapters that give them to a model, as plain values for a file."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from ..._inputs.data.conversions import is_logarithmic
from ..._inputs.data.observations import Observations
from ..._inputs.model.adapter import UnitAdapter, parameter_units
from ..._inputs.model.units import call_with_units

__all__ = [
    "adapt_as_version_1",
    "decode_adapter",
    "decode_unit",
    "encode_adapter",
    "encode_unit",
]


def encode_unit(unit: Any) -> str | None:
    """Text that astropy reads back as the same unit."""
    if unit is None:
        return None
    text = str(unit)
    if u.Unit(text, parse_strict="silent") != unit:
        raise ValueError(
            f"The unit '{text}' could not be read back from a file. Enable it with "
            "astropy.units.add_enabled_units, or convert the data to a standard unit."
        )
    return text


def decode_unit(text: str | None) -> Any:
    """The inverse of `encode_unit`."""
    return None if text is None else u.Unit(text)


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
