"""Find how a model, taken whole, can be evaluated in the data's units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model, models

from ..data.conversions import is_logarithmic, is_rescaling, plain_unit
from .adapter import UnitAdapter, attach_unit, parameter_units
from .astropy_internals import inherits_its_units
from .parameters import convert_parameters, nudged, suitable_units

#: What a model may raise when it is given units that it cannot take.
_UNIT_TROUBLE = (u.UnitsError, TypeError, ValueError, AttributeError)


def unit_of(values: Any) -> Any:
    """None for bare numbers."""
    return getattr(values, "unit", None)


def gives_unit(model: Model, inputs: Sequence[Any], output: Any) -> bool:
    """Whether the model's result is in this very unit."""
    unit = unit_of(_trial(model)(*inputs))
    # astropy holds dex equal to dex(1), but cannot convert one to the other.
    equal = (unit or u.one) == (output or u.one)
    return equal and is_logarithmic(unit) == is_logarithmic(output)


def _units(inputs: Sequence[Any], output: Any) -> tuple[Any, ...]:
    return (*map(unit_of, inputs), output)


def add_adapter(model: Model, inputs: Sequence[Any], output: Any, mode: str) -> None:
    """See `UnitAdapter`."""
    UnitAdapter(model, _units(inputs, output), parameter_units(model), mode).install()


def _trial(model: Model) -> Model:
    """A copy with no value at zero, since astropy lets zero stand for any unit."""
    trial = model.copy()
    if model.param_names:
        trial.parameters = nudged(model)[1]
    return trial


def native_unit(model: Model, inputs: Sequence[Any]) -> Any:
    """Of the result as the model stands, or None if it has none or fails."""
    try:
        return unit_of(model(*inputs))
    except _UNIT_TROUBLE:
        return None


def adopt_whole(model: Model, inputs: Sequence[Any], output: Any) -> None:
    """Convert the parameters, then find a way to evaluate that keeps their meaning."""
    units = _units(inputs, output)
    if not any(units) and not any(parameter_units(model)):
        return
    wanted = suitable_units(model, units)
    unknown = [None] * len(wanted)
    if inherits_its_units(model) and not _claim_holds(model, inputs, output, wanted):
        wanted = unknown
    try:
        convert_parameters(model, wanted, units)
    except u.UnitsError:
        # The parameters may make sense as they are, as Jy do for data in ABmag.
        if not _works(model, inputs, output, "quantities", needs_unit=True):
            raise
        wanted = unknown

    kept = {
        name: unit
        for name, unit, suitable in zip(
            model.param_names, parameter_units(model), wanted, strict=True
        )
        if unit is not None and unit != u.one and suitable is None
    }
    # A black body or a halo gives its own unit, whatever the data's.
    physical = any(wanted) and wanted == suitable_units(model, [*units[:-1], u.mol])
    if works_natively(model, inputs, output):
        return
    modes = ["quantities", "plain"] if kept or physical else ["numbers", "quantities"]
    if isinstance(model, models.BlackBody):
        modes.append("flux")
    if physical and (output or u.one).physical_type in ("dimensionless", "unknown"):
        modes.append("values")  # such as counts
    for mode in modes:
        if _works(model, inputs, output, mode):
            add_adapter(model, inputs, output, mode)
            return
    _refuse(model, inputs, output, kept, bare=not (kept or physical))


def _claim_holds(model: Model, inputs: Sequence[Any], output: Any, wanted: Any) -> bool:
    """Whether the units that suited a parent class suit this one's formula too."""
    if any(parameter_units(model)):
        return not _works(model, inputs, output, "quantities", needs_unit=True)
    trial = model.copy()
    convert_parameters(trial, wanted, _units(inputs, output))
    return _works(trial, inputs, output, "plain", needs_unit=True)


def works_natively(model: Model, inputs: Sequence[Any], output: Any) -> bool:
    """Whether astropy gives the output's unit, or a multiple of it, with no adapter."""
    try:
        if any(map(is_logarithmic, _units(inputs, output))):
            # Another unit might convert to a magnitude, but with the wrong meaning.
            return gives_unit(model, inputs, output)
        return is_rescaling(unit_of(_trial(model)(*inputs)) or u.one, output or u.one)
    except _UNIT_TROUBLE:
        return False


def _works(
    model: Model, inputs: Sequence[Any], output: Any, mode: str, needs_unit: bool = False
) -> bool:
    """With ``needs_unit``, a pure number may not stand for the output's unit."""
    trial = _trial(model)
    units = _units(inputs, output)
    adapter = UnitAdapter(trial, units, parameter_units(trial), mode)
    if mode == "plain" and not _share_zero_points(adapter.parameter_units, units):
        return False
    try:
        if needs_unit:
            values = list(map(attach_unit, trial.parameters, adapter.parameter_units))
            result = trial.evaluate(*adapter.arguments(inputs), *adapter.parameters(values))
            if output is not None and is_rescaling(unit_of(result) or u.one, u.one):
                return is_rescaling(output, u.one)
        adapter.install()
        trial(*inputs)
    except _UNIT_TROUBLE:
        return False
    return True


def _share_zero_points(own: Sequence[Any], units: Sequence[Any]) -> bool:
    """ABmag may be read as mag only if it is not set against STmag, say."""
    plain = [unit for unit in units if unit is not None and not is_logarithmic(unit)]
    return all(
        unit in units or plain_unit(unit) in plain for unit in filter(is_logarithmic, own)
    )


def _refuse(
    model: Model, inputs: Sequence[Any], output: Any, kept: dict[str, Any], bare: bool
) -> None:
    if bare:
        model(*map(np.asarray, inputs))  # units may not be the cause
    try:
        cause = f"it gives '{unit_of(_trial(model)(*inputs)) or 'no unit'}'"
    except _UNIT_TROUBLE as error:
        cause = str(error)
    held = " and ".join(f"{name} is in '{unit}'" for name, unit in kept.items())
    raise u.UnitsError(
        f"The model, a {type(model).__name__}{f' whose {held}' if held else ''}, cannot be "
        f"evaluated in the data's units, which need '{output or 'no unit'}': {cause}"
    )
