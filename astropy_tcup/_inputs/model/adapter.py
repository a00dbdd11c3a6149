"""Let one instance of a model take and return the data's units.

astropy cannot evaluate a line in ABmag or dex(Msun), a Chebyshev series with any unit,
or a black body in Jy. An adapter stands in for the first step of ``Model.__call__`` on
that instance, so that the model keeps its class.
"""

import operator
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SpectralQuantity
from astropy.modeling import CompoundModel, Model

from ..._model.arrays import Array
from ..data.columns import from_time_delta
from ..data.conversions import is_logarithmic, is_rescaling, plain_unit
from .astropy_internals import (
    get_hook,
    native_inverse,
    prepare_call,
    set_hooks,
    set_parameter,
)
from .parameters import convert_parameters, suitable_units

ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}
_EQUIVALENCIES = "input_units_equivalencies"


class Equivalencies(dict[str, Any]):
    """A model's own, by input. asdf writes these, and so finds the adapter too."""

    adapter: "UnitAdapter"


def attach_unit(values: Any, unit: Any) -> Any:
    """A Quantity, or the bare values for a unit of None."""
    return values if unit is None else values << unit


def parameter_units(model: Model) -> tuple[Any, ...]:
    """None for each parameter without one."""
    return tuple(getattr(model, name).unit for name in model.param_names)


def own_equivalencies(model: Model) -> dict[str, Any]:
    """By input. astropy's own answer never comes for a convolution."""
    if isinstance(model, CompoundModel) and model.op != "&":
        left = own_equivalencies(model.left)
        return {
            x: left.get(name)
            for x, name in zip(model.inputs, model.left.inputs, strict=True)
        }
    return model.input_units_equivalencies or {}


def submodels(model: Model) -> list[Model]:
    """The model and all that it is made of, each after those inside it."""
    if not isinstance(model, CompoundModel):
        return [model]
    parts = [part for part in (model.left, model.right) if isinstance(part, Model)]
    return [*(each for part in parts for each in submodels(part)), model]


def terms_of(model: Model, first: int = 0) -> list[tuple[Model, int]]:
    """What a model adds or multiplies together, each with its first parameter's index."""
    if not (isinstance(model, CompoundModel) and model.op in ARITHMETIC):
        return [(model, first)]
    after = first + len(model.left.param_names)
    return terms_of(model.left, first) + terms_of(model.right, after)


@dataclass(eq=False)
class UnitAdapter:
    """``mode`` is what the model itself is given, and how its result is read.

    ``"numbers"``: bare numbers, for parameters that are in the data's units.
    ``"plain"``: Quantities, with ABmag as mag and dex(Msun) as dex.
    ``"quantities"``: Quantities as they are.
    ``"flux"``: as that, and a surface brightness is for 1 sr, and if need be 1 cm^2.
    ``"values"``: as that, and the result's unit is dropped.

    A result with no unit is in the output's. Saved files hold these names.
    """

    model: Model
    units: tuple[Any, ...]  # of the inputs, then the output
    parameter_units: tuple[Any, ...]
    mode: str

    def install(self) -> None:
        """Put this in place on its model."""
        model = self.model
        leaf = not isinstance(model, CompoundModel)
        set_hooks(model, self, self.inverse if leaf else None)
        if leaf:
            own = own_equivalencies(model)
            listed = Equivalencies({name: own.get(name) or [] for name in model.inputs})
            listed.adapter, vars(model)[_EQUIVALENCIES] = self, listed

    def __call__(self, *inputs: Any, **keywords: Any) -> tuple[Any, ...]:
        model = self.model
        stripped = any(self.parameter_units) and not any(parameter_units(model))
        if stripped and not any(hasattr(value, "unit") for value in inputs):
            return prepare_call(model, *inputs, **keywords)  # as a fitter calls it
        arguments = self.arguments(inputs, keywords.pop("equivalencies", None))
        twin = self._twin()
        _, _, *rest = prepare_call(twin, *arguments, **keywords)

        units = [getattr(argument, "unit", None) for argument in arguments]

        def in_data_units(given: Sequence[Any]) -> Any:
            given = list(map(attach_unit, given, units))
            function, prepared, *_ = prepare_call(twin, *given, **keywords)
            return self.result(function(prepared), given)

        if self._return_unit() is not None:
            # Given Quantities, astropy would convert our result to that unit.
            arguments = list(map(np.asarray, arguments))
        return in_data_units, arguments, *rest

    def _return_unit(self) -> Any:
        model = self.model
        unit = None if isinstance(model, CompoundModel) else model.return_units
        return unit.get(model.outputs[0]) if isinstance(unit, dict) else unit

    def inverse(self) -> Any:
        """The model's inverse, from the output's unit to the input's."""
        inverse, units = native_inverse(self._twin()), self.units[::-1]
        if inverse is not NotImplemented:
            vars(inverse).pop("posterior", None)
            remove_adapters(inverse)
            if self.mode == "numbers":
                convert_parameters(inverse, suitable_units(inverse, units), units)
            UnitAdapter(inverse, units, parameter_units(inverse), self.mode).install()
        return inverse

    def _twin(self) -> Model:
        """The model, with parameters as `parameters` gives them."""
        model = self.model
        if self.mode not in ("numbers", "plain"):
            return model
        twin = native_copy(model)
        parameters = [getattr(model, name) for name in model.param_names]
        values = self.parameters([attach_unit(p.value, p.unit) for p in parameters])
        for name, value in zip(model.param_names, values, strict=True):
            set_parameter(
                twin, name, np.asarray(value).item(), getattr(value, "unit", None)
            )
        return twin

    def arguments(self, inputs: Sequence[Any], equivalencies: Any = None) -> list[Any]:
        """Inputs in any suitable unit, as the model is to be given them."""
        model, arguments = self.model, []
        for name, value, unit in zip(model.inputs, inputs, self.units, strict=False):
            value = from_time_delta(value)
            if getattr(value, "unit", None) is not None:
                extra = u.spectral() if isinstance(value, SpectralQuantity) else []
                for source in (equivalencies, own_equivalencies(model)):
                    by_name = source if isinstance(source, dict) else {name: source}
                    extra = [*extra, *(by_name.get(name) or [])]
                value = _as_given(u.Quantity(value, subok=True), unit or u.one, extra)
                value = self._present(value, unit)
            elif unit is not None and self.mode in ("numbers", "plain"):
                raise u.UnitsError(f"The input {name} needs a unit, such as '{unit}'.")
            arguments.append(np.asanyarray(value, float))
        return arguments

    def parameters(self, values: Sequence[Any]) -> list[Any]:
        """Parameters in any suitable unit, as the model is to be given them."""
        return [
            value if unit is None else self._present((value << unit).value, unit)
            for value, unit in zip(values, self.parameter_units, strict=True)
        ]

    def _present(self, numbers: Any, unit: Any) -> Any:
        if unit is None or self.mode == "numbers":
            return numbers
        return numbers << (plain_unit(unit) if self.mode == "plain" else unit)

    def result(self, result: Any, arguments: Sequence[Any]) -> Any:
        """The model's result in the output's unit."""
        if self.mode != "numbers":
            result = attach_unit(result, self._return_unit())
        output, unit = self.units[-1], getattr(result, "unit", None)
        if self.mode == "flux":
            numbers = _as_flux(result, output, arguments[0])
        elif self.mode == "values" or unit is None:
            numbers = np.asarray(result)
        elif is_rescaling(unit, u.one):
            numbers = result.to_value(output if is_rescaling(output, u.one) else u.one)
        else:
            numbers = _as_given(result, output or u.one, [])
        return attach_unit(np.asarray(numbers), output)


def _as_given(value: u.Quantity, unit: Any, equivalencies: list[Any]) -> Array:
    """Numbers in a unit. A plain mag or dex takes the zero point of the other."""
    own, plain = plain_unit(value.unit), plain_unit(unit)
    if is_rescaling(own, plain) and not (
        _has_zero_point(value.unit) and _has_zero_point(unit)
    ):
        return own.to(plain, value.value)
    return value.to_value(unit, equivalencies)


def _has_zero_point(unit: Any) -> bool:
    return is_logarithmic(unit) and unit.physical_unit != u.one


def _as_flux(brightness: u.Quantity, output: Any, spectral: u.Quantity) -> Array:
    equivalencies = u.spectral_density(spectral)
    physical = output.physical_unit if is_logarithmic(output) else output
    for extent in (u.one, u.sr, u.sr * u.cm**2):
        if (unit := brightness.unit * extent).is_equivalent(physical, equivalencies):
            break
    return physical.to(output, unit.to(physical, brightness.value, equivalencies))


def adapter_of(model: Model) -> UnitAdapter | None:
    """The adapter on this model itself, and not on a submodel."""
    adapter: UnitAdapter | None = get_hook(model)
    return adapter


def remove_adapters(model: Model) -> None:
    """Leave astropy to evaluate the model and its submodels in its own way."""
    for part in submodels(model):
        set_hooks(part, None, None)
        if isinstance(listed := vars(part).get(_EQUIVALENCIES), Equivalencies):
            vars(part)[_EQUIVALENCIES] = {k: v for k, v in listed.items() if v} or None


def native_copy(model: Model) -> Model:
    """A copy without adapters."""
    copy = model.copy()
    remove_adapters(copy)
    return copy


def evaluate(model: Model, inputs: Sequence[Any], parameters: Sequence[Any]) -> Any:
    """As ``model.evaluate`` on Quantities, but through every adapter."""
    if adapter := adapter_of(model):
        inputs, parameters = adapter.arguments(inputs), adapter.parameters(parameters)
    if isinstance(model, CompoundModel) and model.op in ("|", *ARITHMETIC):
        split = len(model.left.param_names)
        left = evaluate(model.left, inputs, parameters[:split])
        if model.op == "|":
            inner = left if isinstance(left, tuple) else [left]
            result = evaluate(model.right, inner, parameters[split:])
        else:
            right = evaluate(model.right, inputs, parameters[split:])
            result = ARITHMETIC[model.op](left, right)
    else:
        # On copies, since a model may work in place.
        result = model.evaluate(*map(deepcopy, (*inputs, *parameters)))
    return adapter.result(result, inputs) if adapter else result
