"""Give a model the data's units, so that it can be evaluated on the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model
from astropy.modeling.polynomial import PolynomialBase

from ..._core.data import Array
from ..data.conversions import plain_unit
from .priors import rescaled

__all__ = [
    "adopt_units",
    "call_with_units",
    "expected_input_units",
    "make_callable",
    "native_copy",
    "set_parameter",
]

_HOOK = "_pre_evaluate"


def set_parameter(model: Model, name: str, value: float, unit: Any) -> None:
    """Set a value and a unit, whether or not the parameter had a unit."""
    parameter = getattr(model, name)
    parameter._set_unit(None, force=True)
    parameter.internal_unit = None
    parameter.value = value
    if unit is not None:
        parameter._set_unit(unit, force=True)


def native_copy(model: Model) -> Model:
    """A copy that astropy evaluates in its own way."""
    copy = model.copy()
    vars(copy).pop(_HOOK, None)
    return copy


@dataclass
class _OnBareNumbers:
    """Evaluates a model on bare numbers, and puts the output's unit on afterwards.

    astropy cannot evaluate a line in ABmag or dex(Msun), a line with a unit on one axis,
    or a Chebyshev series with any unit. This stands in for the first step of
    ``Model.__call__`` on one instance, so that the model keeps its class.
    """

    model: Model
    units: tuple[Any, ...]  # of the inputs, then the output
    parameter_units: tuple[Any, ...]

    def __call__(self, *inputs: Any, **keywords: Any) -> tuple[Any, ...]:
        bare = native_copy(self.model)
        for name, unit in zip(bare.param_names, self.parameter_units, strict=True):
            parameter = getattr(bare, name)
            value = parameter.value if unit is None else parameter.quantity.to_value(unit)
            set_parameter(bare, name, value, None)

        equivalencies = keywords.pop("equivalencies", None) or {}
        numbers = []
        for name, value, unit in zip(bare.inputs, inputs, self.units, strict=False):
            if unit is not None and getattr(value, "unit", None) is None:
                raise u.UnitsError(f"The input {name} needs a unit, such as '{unit}'.")
            if getattr(value, "unit", None) is not None:
                listed = isinstance(equivalencies, list)
                extra = equivalencies if listed else equivalencies.get(name, [])
                quantity = u.Quantity(value, subok=True)
                value = quantity.to_value(u.one if unit is None else unit, extra)
            numbers.append(value)
        evaluate, *rest = getattr(bare, _HOOK)(*numbers, **keywords)

        def with_unit(prepared: Any) -> Any:
            unit = self.units[-1]
            return evaluate(prepared) if unit is None else evaluate(prepared) << unit

        return with_unit, *rest


def expected_input_units(model: Model) -> list[Any]:
    """The unit to which astropy would convert each input, or None for any."""
    if (hook := vars(model).get(_HOOK)) is not None:
        return list(hook.units[:-1])
    try:
        units = model.input_units or {}
    except TypeError:  # astropy's answer when only some parameters have units
        units = {}
    return [units.get(name) for name in model.inputs]


def call_with_units(model: Model, inputs: Array, units: Sequence[Any]) -> Array:
    """Call a model on unit-free inputs (K, ...), and return unit-free values."""
    result = model(
        *(x if unit is None else x << unit for x, unit in zip(inputs, units, strict=False))
    )
    if units[-1] is None and not isinstance(result, u.Quantity):
        return np.asarray(result)
    return u.Quantity(result, subok=True).to_value(
        u.one if units[-1] is None else units[-1]
    )


def adopt_units(model: Model, units: Sequence[Any]) -> None:
    """Put parameters, with their bounds and priors, in the units that suit the data.

    As in astropy, a parameter with no unit is taken to be in that unit already.
    """
    vars(model).pop(_HOOK, None)
    has_units = any(getattr(model, name).unit is not None for name in model.param_names)
    if all(unit is None for unit in units) and not has_units:
        return
    *inputs, output = map(plain_unit, units)
    wanted = _parameter_units(model, inputs, output)
    for name, unit in zip(model.param_names, wanted, strict=True):
        parameter = getattr(model, name)
        if unit is None or parameter.unit == unit:
            continue
        convert = _converter(name, parameter.unit, unit, units[-1])
        ends = [None if end is None else convert(end) for end in parameter.bounds]
        factor = convert(1.0) - convert(0.0)
        parameter.bounds = tuple(ends if factor > 0 else ends[::-1])
        if parameter.prior is not None:
            parameter.prior = rescaled(
                f"{name}.prior", parameter.prior, factor, convert(0.0)
            )
        set_parameter(model, name, convert(parameter.value), unit)


def _converter(name: str, old: Any, new: Any, output: Any) -> Callable[[float], float]:
    if old is None:
        return float
    target = output if isinstance(old, u.FunctionUnitBase) else new
    if target is None or not old.is_equivalent(target):
        raise u.UnitsError(
            f"The model's {name} is in '{old}', but the data need "
            f"'{new or 'no unit'}'. Give the data units that match, or start from a "
            "model without units."
        )
    return lambda value: float(old.to(target, value))


def _parameter_units(model: Model, inputs: list[Any], output: Any) -> list[Any]:
    """The unit of each parameter for these data, or None where astropy cannot say."""
    unknown = [None] * len(model.param_names)
    if isinstance(model, CompoundModel):
        if model.op not in ("+", "-", "*", "/"):
            return unknown
        left = right = output
        if model.op in ("*", "/"):
            right = _output_unit(model.right, inputs)
            left = output / right if model.op == "*" else output * right
        units = _parameter_units(model.left, inputs, left)
        return units + _parameter_units(model.right, inputs, right)
    if hasattr(model, "_parameter_units_for_data_units"):
        mapped = getattr(model, "domain", None) not in (
            None,
            getattr(model, "window", None),
        )
        by_name = model._parameter_units_for_data_units(
            {x: u.one if mapped else v for x, v in zip(model.inputs, inputs, strict=True)},
            {model.outputs[0]: output},
        )
        return [by_name.get(name) for name in model.param_names]
    return [output] * len(unknown) if isinstance(model, PolynomialBase) else unknown


def _output_unit(model: Model, inputs: list[Any]) -> Any:
    """Of one factor of a product. A factor without units is a pure number."""
    try:
        with np.errstate(all="ignore"):
            return getattr(model(*(1.0 * unit for unit in inputs)), "unit", u.one)
    except (u.UnitsError, TypeError):
        return u.one


def make_callable(model: Model, inputs: Array, units: tuple[Any, ...]) -> None:
    """See that calling the model on the data gives the output, in its unit."""
    if all(unit is None for unit in units):
        return
    own = tuple(getattr(model, name).unit for name in model.param_names)
    try:
        with np.errstate(all="ignore"):
            call_with_units(model, inputs[:, :2], units)
        # A dimensionless result would convert to a magnitude, with the wrong meaning.
        if not any(isinstance(unit, u.FunctionUnitBase) for unit in units):
            return
    except (u.UnitsError, TypeError, ValueError, AttributeError) as error:
        expected = _parameter_units(
            model, [*map(plain_unit, units[:-1])], plain_unit(units[-1])
        )
        for name, unit, known in zip(model.param_names, own, expected, strict=True):
            if known is None and unit is not None and unit != u.one:
                raise u.UnitsError(
                    f"The model, whose {name} is in '{unit}', cannot be evaluated in "
                    f"the data's units: {error}"
                ) from error
    vars(model)[_HOOK] = _OnBareNumbers(model, units, own)
