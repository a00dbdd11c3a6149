"""Give a model the data's units, sharing them out among the submodels of a compound."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model, models

from ..._model.arrays import Array
from ..data.conversions import is_logarithmic, is_rescaling, plain_unit
from .adapter import (
    ARITHMETIC,
    adapter_of,
    attach_unit,
    own_equivalencies,
    parameter_units,
    remove_adapters,
    submodels,
)
from .evaluation import (
    add_adapter,
    adopt_whole,
    gives_unit,
    native_unit,
    unit_of,
    works_natively,
)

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
    # The periodic models give 1 / unit, which is a Quantity.
    own = (units.get(name) for name in model.inputs)
    return [u.Unit(unit) if isinstance(unit, u.Quantity) else unit for unit in own]


def call_with_units(model: Model, inputs: Array, units: Sequence[Any]) -> Array:
    """Call a model on unit-free inputs (K, ...), and return unit-free values."""
    result = model(*map(attach_unit, np.array(inputs), units))  # it may change its inputs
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
    if not any((*map(unit_of, inputs), output, *parameter_units(model))):
        return
    with np.errstate(all="ignore"):
        _adopt(model, inputs, output)
        if not adapter_of(model) and (
            convert_inputs or not gives_unit(model, inputs, output)
        ):
            add_adapter(model, inputs, output, "quantities")


def _adopt(model: Model, inputs: Sequence[Any], output: Any) -> None:
    op = model.op if isinstance(model, CompoundModel) else None
    if op == "|":
        _adopt_chain(model, inputs, output)
    elif op not in ARITHMETIC:
        adopt_whole(model, inputs, output)
    elif is_logarithmic(output) and _has_physical_term(model, inputs, output):
        _adopt(model, inputs, output.physical_unit)  # fluxes add, and then are logged
        add_adapter(model, inputs, output, "quantities")
    elif op in ("+", "-"):
        _adopt(model.left, inputs, output)
        _adopt(model.right, inputs, output and plain_unit(output))
    else:
        # A factor without units is a pure number.
        plain = [np.asarray(x) << plain_unit(unit_of(x)) for x in inputs]
        right = plain_unit(native_unit(model.right, plain))
        left = plain_unit(output) / right if op == "*" else plain_unit(output) * right
        _adopt(model.left, inputs, left)
        _adopt(model.right, inputs, right)
        if is_logarithmic(output):
            add_adapter(model, inputs, output, "quantities")


def _has_physical_term(model: Model, inputs: Sequence[Any], output: Any) -> bool:
    """Whether a part gives, say, Jy where the data are in ABmag."""
    if isinstance(model, models.BlackBody):
        return True
    if isinstance(model, CompoundModel) and model.op in ARITHMETIC:
        return any(_has_physical_term(m, inputs, output) for m in (model.left, model.right))
    unit = native_unit(model, inputs) if any(parameter_units(model)) else None
    return is_rescaling(unit, output.physical_unit) and not is_rescaling(unit, u.one)


def _adopt_chain(model: Model, inputs: Sequence[Any], output: Any) -> None:
    """``left | right``, between which the unit has to be chosen."""
    left, right = model.left, model.right
    if any(parameter_units(model)) and works_natively(model, inputs, output):
        return
    if left.n_outputs > 1:
        _adopt_each(left, inputs)
    else:
        _adopt(left, inputs, _unit_between(left, right, inputs, output))
    inner = left(*inputs)
    _adopt(right, inner if isinstance(inner, tuple) else [inner], output)


def _adopt_each(model: Model, inputs: Sequence[Any]) -> None:
    """A model with several outputs, such as ``Shift() & Shift()``."""
    if model.n_outputs == 1:
        _adopt(model, inputs, _unit_between(model, None, inputs, None))
    elif not isinstance(model, CompoundModel):
        return  # a mapping, which has no parameters
    elif model.op == "&":
        _adopt_each(model.left, inputs[: model.left.n_inputs])
        _adopt_each(model.right, inputs[model.left.n_inputs :])
    elif model.op == "|":
        _adopt_each(model.left, inputs)
        inner = model.left(*inputs)
        _adopt_each(model.right, inner if isinstance(inner, tuple) else [inner])


def _unit_between(left: Model, right: Any, inputs: Sequence[Any], output: Any) -> Any:
    def made_of(model: Any, kinds: tuple[type, ...]) -> bool:
        parts = submodels(model)
        return all(isinstance(part, (CompoundModel, *kinds)) for part in parts)

    if any(parameter_units(left)) and (unit := native_unit(left, inputs)):
        return unit
    if made_of(left, _KEEPS_UNIT):
        return unit_of(inputs[0])
    if right is not None and made_of(right, _KEEPS_UNIT):
        return output
    if right is not None and (unit := expected_input_units(right)[0]):
        return unit
    if made_of(left, _KEEPS_UNIT + _SCALES):
        return unit_of(inputs[0])
    return output if right is not None and made_of(right, _KEEPS_UNIT + _SCALES) else None
