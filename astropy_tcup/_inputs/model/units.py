"""Give a model the data's units, so that it can be called on the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model, models

from ..._core.data import Array
from ..data.conversions import is_logarithmic, is_rescaling, plain_unit
from .adapter import (
    ARITHMETIC,
    UnitAdapter,
    adapter_of,
    attach_unit,
    own_equivalencies,
    parameter_units,
    remove_adapters,
    submodels,
)
from .astropy_internals import inherits_its_units
from .parameters import convert_parameters, nudged, suitable_units

__all__ = ["adopt_units", "call_with_units", "expected_input_units"]

#: What a model may raise when it is given units that it cannot take.
_UNIT_TROUBLE = (u.UnitsError, TypeError, ValueError, AttributeError)
_KEEPS_UNIT = (models.Shift, models.RedshiftScaleFactor, models.Identity, models.Mapping)
_SCALES = (models.Scale, models.Multiply)


def expected_input_units(model: Model) -> list[Any]:
    """The unit to which astropy would convert each input, or None for any."""
    if adapter := adapter_of(model):
        return list(adapter.units[:-1])
    if isinstance(model, CompoundModel) and model.op != "&":
        left = expected_input_units(model.left)
        if model.op == "|" or not any(own_equivalencies(model.left).values()):
            return left
        # The left converts for itself, as a black body does, so the right chooses.
        right = expected_input_units(model.right)
        return [second or first for first, second in zip(left, right, strict=True)]
    try:
        units = model.input_units or {}
    except TypeError:  # astropy's answer when only some parameters have units
        units = {}
    return [units.get(name) for name in model.inputs]


def call_with_units(model: Model, inputs: Array, units: Sequence[Any]) -> Array:
    """Call a model on unit-free inputs (K, ...), and return unit-free values."""
    result = model(*map(attach_unit, inputs, units))
    if units[-1] is None and not isinstance(result, u.Quantity):
        return np.asarray(result)
    return u.Quantity(result, subok=True).to_value(units[-1] or u.one)


def adopt_units(
    model: Model, inputs: Sequence[Any], output: Any, convert_inputs: bool = False
) -> None:
    """Change a model so that calling it on these inputs gives the output's unit.

    With ``convert_inputs`` it also takes what the data were converted from.
    """
    remove_adapters(model)
    units = _units(inputs, output)
    if not any(units) and not any(parameter_units(model)):
        return
    with np.errstate(all="ignore"):
        _adopt(model, inputs, output)
        if adapter_of(model) is None:
            unit = _unit(_trial(model)(*inputs))
            if convert_inputs or not _same(unit, output):
                _adapt(model, units, "quantities")


def _unit(values: Any) -> Any:
    return getattr(values, "unit", None)


def _same(first: Any, second: Any) -> bool:
    """astropy holds dex equal to dex(1), but cannot convert one to the other."""
    equal = (first or u.one) == (second or u.one)
    return equal and is_logarithmic(first) == is_logarithmic(second)


def _units(inputs: Sequence[Any], output: Any) -> tuple[Any, ...]:
    return (*map(_unit, inputs), output)


def _adapt(model: Model, units: tuple[Any, ...], mode: str) -> None:
    UnitAdapter(model, units, parameter_units(model), mode).install()


def _trial(model: Model) -> Model:
    """A copy with no value at zero, since astropy lets zero stand for any unit."""
    trial = model.copy()
    if model.param_names:
        trial.parameters = nudged(model)[1]
    return trial


def _native_unit(model: Model, inputs: Sequence[Any]) -> Any:
    """Of the result as the model stands, or None if it has none or fails."""
    try:
        return _unit(model(*inputs))
    except _UNIT_TROUBLE:
        return None


def _adopt(model: Model, inputs: Sequence[Any], output: Any) -> None:
    """Share the units out among the parts of a compound."""
    op = model.op if isinstance(model, CompoundModel) else None
    if op == "|":
        _adopt_chain(model, inputs, output)
    elif op not in ARITHMETIC:
        _adopt_whole(model, inputs, output)
    elif is_logarithmic(output) and _has_physical_term(model, inputs, output):
        _adopt(model, inputs, output.physical_unit)  # fluxes add, and then are logged
        _adapt(model, _units(inputs, output), "quantities")
    elif op in ("+", "-"):
        _adopt(model.left, inputs, output)
        _adopt(model.right, inputs, output and plain_unit(output))
    else:
        # A factor without units is a pure number.
        plain = [np.asarray(x) << plain_unit(_unit(x)) for x in inputs]
        right = plain_unit(_native_unit(model.right, plain))
        left = plain_unit(output) / right if op == "*" else plain_unit(output) * right
        _adopt(model.left, inputs, left)
        _adopt(model.right, inputs, right)
        if is_logarithmic(output):
            _adapt(model, _units(inputs, output), "quantities")


def _has_physical_term(model: Model, inputs: Sequence[Any], output: Any) -> bool:
    """Whether a part gives, say, Jy where the data are in ABmag."""
    if isinstance(model, models.BlackBody):
        return True
    if isinstance(model, CompoundModel) and model.op in ARITHMETIC:
        return any(_has_physical_term(m, inputs, output) for m in (model.left, model.right))
    unit = _native_unit(model, inputs) if any(parameter_units(model)) else None
    return is_rescaling(unit, output.physical_unit) and not is_rescaling(unit, u.one)


def _adopt_chain(model: Model, inputs: Sequence[Any], output: Any) -> None:
    """``left | right``, between which the unit has to be chosen."""
    left, right = model.left, model.right
    if any(parameter_units(model)) and _works_natively(model, inputs, output):
        return
    if left.n_outputs > 1:
        _adopt_each(left, inputs)
    else:
        _adopt(left, inputs, _unit_between(left, right, inputs, output))
    inner = left(*inputs)
    _adopt(right, inner if isinstance(inner, tuple) else [inner], output)


def _adopt_each(model: Model, inputs: Sequence[Any]) -> None:
    """A model with several outputs, such as ``Shift() & Shift()``."""
    if not isinstance(model, CompoundModel):
        if model.n_outputs == 1:
            _adopt(model, inputs, _unit_between(model, None, inputs, None))
    elif model.op == "&":
        _adopt_each(model.left, inputs[: model.left.n_inputs])
        _adopt_each(model.right, inputs[model.left.n_inputs :])
    elif model.n_outputs == 1:
        _adopt(model, inputs, _unit_between(model, None, inputs, None))
    elif model.op == "|":
        _adopt_each(model.left, inputs)
        inner = model.left(*inputs)
        _adopt_each(model.right, inner if isinstance(inner, tuple) else [inner])


def _unit_between(left: Model, right: Any, inputs: Sequence[Any], output: Any) -> Any:
    def made_of(model: Any, kinds: tuple[type, ...]) -> bool:
        parts = submodels(model)
        return all(isinstance(part, (CompoundModel, *kinds)) for part in parts)

    if any(parameter_units(left)) and (unit := _native_unit(left, inputs)):
        return unit
    if made_of(left, _KEEPS_UNIT):
        return _unit(inputs[0])
    if right is not None and made_of(right, _KEEPS_UNIT):
        return output
    if right is not None and (unit := expected_input_units(right)[0]):
        return unit
    if made_of(left, _KEEPS_UNIT + _SCALES):
        return _unit(inputs[0])
    return output if right is not None and made_of(right, _KEEPS_UNIT + _SCALES) else None


def _adopt_whole(model: Model, inputs: Sequence[Any], output: Any) -> None:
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
    if _works_natively(model, inputs, output):
        return
    modes = ["quantities", "plain"] if kept or physical else ["numbers", "quantities"]
    if isinstance(model, models.BlackBody):
        modes.append("flux")
    if physical and (output or u.one).physical_type in ("dimensionless", "unknown"):
        modes.append("values")  # such as counts
    for mode in modes:
        if _works(model, inputs, output, mode):
            _adapt(model, units, mode)
            return
    _refuse(model, inputs, output, kept, bare=not (kept or physical))


def _claim_holds(model: Model, inputs: Sequence[Any], output: Any, wanted: Any) -> bool:
    """Whether the units that suited a parent class suit this one's formula too."""
    if any(parameter_units(model)):
        return not _works(model, inputs, output, "quantities", needs_unit=True)
    trial = model.copy()
    convert_parameters(trial, wanted, _units(inputs, output))
    return _works(trial, inputs, output, "plain", needs_unit=True)


def _works_natively(model: Model, inputs: Sequence[Any], output: Any) -> bool:
    try:
        unit = _unit(_trial(model)(*inputs))
    except _UNIT_TROUBLE:
        return False
    if any(map(is_logarithmic, _units(inputs, output))):
        # Another unit might convert to a magnitude, but with the wrong meaning.
        return _same(unit, output)
    return is_rescaling(unit or u.one, output or u.one)


def _works(
    model: Model, inputs: Sequence[Any], output: Any, mode: str, needs_unit: bool = False
) -> bool:
    trial = _trial(model)
    units = _units(inputs, output)
    adapter = UnitAdapter(trial, units, parameter_units(trial), mode)
    if mode == "plain" and not _share_zero_points(adapter.parameter_units, units):
        return False
    try:
        if needs_unit:
            values = [attach_unit(p.value, p.unit) for p in _parameters(trial)]
            result = trial.evaluate(*adapter.arguments(inputs), *adapter.parameters(values))
            if output is not None and is_rescaling(_unit(result) or u.one, u.one):
                return is_rescaling(output, u.one)
        adapter.install()
        trial(*inputs)
    except _UNIT_TROUBLE:
        return False
    return True


def _parameters(model: Model) -> list[Any]:
    return [getattr(model, name) for name in model.param_names]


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
        cause = f"it gives '{_unit(_trial(model)(*inputs)) or 'no unit'}'"
    except _UNIT_TROUBLE as error:
        cause = str(error)
    held = " and ".join(f"{name} is in '{unit}'" for name, unit in kept.items())
    raise u.UnitsError(
        f"The model, a {type(model).__name__}{f' whose {held}' if held else ''}, cannot be "
        f"evaluated in the data's units, which need '{output or 'no unit'}': {cause}"
    )
