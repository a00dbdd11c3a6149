"""Record a whole model, with its units and its ties.

This is done for every fit, so a formula is never stale.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model

from ...._model.arrays import Array
from ...._model.relation.formula import MISMATCH, Formula, UntraceableError
from ...data.conversions import is_logarithmic, is_rescaling, plain_unit
from ..adapter import ARITHMETIC, attach_unit, evaluate, parameter_units
from ..evaluation import unit_of
from ..ties import Tie
from .built_ins import formula_of
from .symbols import Symbol, Tape, in_si

_OPERATORS = {**ARITHMETIC, "**": operator.pow}


def record(
    model: Model, ties: list[Tie], values: Array, inputs: Array, units: Sequence[Any] | None
) -> Formula:
    """Near these parameter values (P,), at these inputs (K, M).

    With the data's ``units``, each submodel's result is converted as its own would be.
    With None, all is done on bare numbers.
    """
    model, tape = model.copy(), Tape()
    own_units = parameter_units(model) if units else [None] * len(values)
    parameters: list[Any] = []
    for index, (name, value) in enumerate(zip(model.param_names, values, strict=True)):
        getattr(model, name).value = value
        free = not (model.fixed[name] or model.tied[name])
        parameters.append(
            tape.add("parameter", (index,), value) if free else np.array([value])
        )
    axes = [tape.add("input", (index,), row) for index, row in enumerate(inputs)]

    try:
        for index, bare in ties:
            tie = model.tied[model.param_names[index]]
            seen = [None] * len(values) if bare else own_units
            parameters[index] = _tie(tape, tie, model, parameters, seen, values[index])
        if units is None:
            result = _on_numbers(tape, model, axes, parameters)
        else:
            real = list(map(attach_unit, inputs, units))
            given = list(map(attach_unit, values[:, None], own_units))
            result, own = _with_units(tape, model, axes, real, parameters, given)
            result = result.scaled((unit_of(own) or u.one).to(units[-1] or u.one))
    except UntraceableError:
        raise
    except Exception as error:  # the user's code may fail on a symbol in any way
        raise UntraceableError(f"the model's code needs real arrays ({error!r})") from error
    tied = tuple((index, parameters[index].step) for index, _ in ties)
    return Formula(np.array([*tape.constants, 0.0]), tuple(tape.steps), result.step, tied)


def _call(tape: Tape, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """On copies, since a model may work in place."""
    result = function(*(argument.copy() for argument in arguments))
    return (
        list(map(tape.symbol, result)) if isinstance(result, tuple) else tape.symbol(result)
    )


def _as_list(result: Any) -> list[Any]:
    return list(result) if isinstance(result, list | tuple) else [result]


def _on_numbers(tape: Tape, model: Model, inputs: list[Any], parameters: list[Any]) -> Any:
    if not isinstance(model, CompoundModel):
        return _call(tape, formula_of(model, None), [*inputs, *parameters])
    if model.op not in ("|", "&", *_OPERATORS):
        raise UntraceableError(f"the model uses {model.op}")
    split, count = len(model.left.param_names), model.left.n_inputs
    left = _on_numbers(tape, model.left, inputs[:count], parameters[:split])
    onward = {"|": _as_list(left), "&": inputs[count:]}.get(model.op, inputs)
    right = _on_numbers(tape, model.right, onward, parameters[split:])
    if model.op in _OPERATORS:
        return _OPERATORS[model.op](left, right)
    return right if model.op == "|" else _as_list(left) + _as_list(right)


def _with_units(
    tape: Tape,
    model: Model,
    inputs: list[Any],
    real_inputs: list[Any],
    parameters: list[Any],
    real_parameters: list[Any],
) -> tuple[Symbol, Any]:
    """The model's own result, after a symbol for the numbers in it."""
    own = evaluate(model, real_inputs, real_parameters)
    if isinstance(own, tuple):
        raise UntraceableError("the model passes several values with units along")

    def attempts() -> Iterator[Symbol]:
        if not isinstance(model, CompoundModel):
            units = list(map(unit_of, (*real_inputs, *real_parameters)))
            converted = list(map(_to_si, (*inputs, *parameters), units))
            with suppress(Exception):
                yield _call(tape, formula_of(model, units[0]), converted)
            yield _on_numbers(tape, model, inputs, parameters)
            return
        if model.op not in ("|", *_OPERATORS):
            raise UntraceableError(f"the model uses {model.op} with units")
        split = len(model.left.param_names)
        before, after = (
            (parameters[part], real_parameters[part])
            for part in (slice(split), slice(split, None))
        )
        left, real_left = _with_units(tape, model.left, inputs, real_inputs, *before)
        if model.op == "|":
            yield _with_units(tape, model.right, [left], [real_left], *after)[0]
            return
        right, real_right = _with_units(tape, model.right, inputs, real_inputs, *after)
        old, new = (plain_unit(unit_of(side)) for side in (real_right, real_left))
        if model.op in "+-" and is_rescaling(old, new):
            right = right.scaled(old.to(new))
        yield _OPERATORS[model.op](left, right)

    return _converted(attempts(), own, inputs[0]), own


def _to_si(value: Any, unit: Any) -> Any:
    if isinstance(value, Symbol):
        return value.scaled(in_si(unit)).to(plain_unit(unit))
    return value * in_si(unit)


def _converted(attempts: Iterator[Symbol], own: Any, x: Symbol | None = None) -> Symbol:
    """The first attempt that a change of unit can turn into the model's own result.

    That is a factor; for a flux density, with a power of x; for a magnitude, in a log.
    """
    numbers, unit = np.asarray(own), unit_of(own)
    targets = [numbers]
    if is_logarithmic(unit):
        targets.append(unit.to(unit.physical_unit, numbers))
    for symbol in attempts:
        for target in targets:
            for power in (0,) if x is None else (0, 1, -1, 2, -2, 3, -3):
                tilt = x.sample**power if x is not None and power else 1.0
                if (factor := _ratio(target, symbol.sample * tilt)) is None:
                    continue
                result = symbol.scaled(factor)
                if x is not None and power:
                    result = result * x**power
                if target is numbers:
                    return result
                return np.log10(result) * unit.physical_unit.to(unit, 10.0)
    raise UntraceableError(MISMATCH)


def _ratio(target: Array, base: Array) -> float | None:
    """Their one ratio, if they have one."""
    target, base = np.broadcast_arrays(np.atleast_1d(target), base)
    largest = np.nan_to_num(np.abs(target), posinf=0).argmax()
    factor = target[largest] / base[largest] if target[largest] else 1.0
    if not np.allclose(base * factor, target, 1e-7, 1e-11 * abs(target[largest]), True):
        return None
    if abs(factor - 1) < 1e-10:  # rounding must not add a step that the next fit would lack
        return 1.0
    return float(factor) if np.isfinite(factor) else None


def _tie(
    tape: Tape,
    tie: Any,
    model: Model,
    parameters: list[Any],
    units: Sequence[Any],
    own: float,
) -> Symbol:
    converted = [
        _to_si(tape.symbol(p), unit) for p, unit in zip(parameters, units, strict=True)
    ]
    result = tape.symbol(tie(_Tied(model, converted)))
    return _converted(iter([result]), own) if any(units) else result


class _Tied:
    """A model as a tie sees it, with symbols for its parameters."""

    def __init__(self, model: Model, parameters: list[Symbol]) -> None:
        self._model, self._parameters = model, parameters

    def __getattr__(self, name: str) -> Any:
        model = self._model
        if name in model.param_names:
            return self._parameters[model.param_names.index(name)].copy()
        if name == "parameters":
            return [parameter.value for parameter in self._parameters]
        if isinstance(value := getattr(model, name), Model):
            return self._part(value)
        if callable(value):  # it would use the values of the moment
            raise UntraceableError(f"a tie calls the model's {name}")
        return value

    def __getitem__(self, key: Any) -> "_Tied":
        return self._part(self._model[key])

    def _part(self, part: Model) -> "_Tied":
        own = [id(getattr(self._model, name)) for name in self._model.param_names]
        places = (own.index(id(getattr(part, name))) for name in part.param_names)
        return _Tied(part, [self._parameters[place] for place in places])
