"""A stand-in for an array, which notes down what NumPy is asked to do with it.

It stands for one point. So code that looks at other points, branches on a value or needs
a real array raises `UntraceableError`.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from astropy import units as u
from numpy.lib.mixins import NDArrayOperatorsMixin

from ...._model.relation.formula import OPERATIONS, Step, UntraceableError, operation
from ...data.conversions import plain_unit

_ALIASES = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "invert": "logical_not",
}
_MAX_STEPS = 2000  # beyond which compiling would cost more than it saved


def in_si(unit: Any) -> float:
    """One of this unit, in base units. A sound formula needs no other conversion."""
    return float(plain_unit(unit).decompose().scale)


class Tape:
    """The steps so far, and the constants that they use."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.constants: list[float] = []

    def add(self, name: str, at: tuple[int, ...], sample: Any) -> "Symbol":
        if len(self.steps) == _MAX_STEPS:
            raise UntraceableError(f"the model takes over {_MAX_STEPS} steps")
        self.steps.append((name, at))
        return Symbol(self, len(self.steps) - 1, sample)

    def symbol(self, value: Any) -> "Symbol":
        """A number or a Quantity as a constant; a symbol as it is."""
        if isinstance(value, Symbol):
            return value
        if isinstance(value, u.UnitBase):
            value = 1.0 * value
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "fiub":
            raise UntraceableError("the model uses an array or a complex number")
        self.constants.append(array.item() * in_si(getattr(value, "unit", None)))
        return self.add("constant", (len(self.constants) - 1,), self.constants[-1])

    def apply(self, name: str, *arguments: Any) -> "Symbol":
        if name not in OPERATIONS:
            raise UntraceableError(f"the model uses {name}")
        symbols = [self.symbol(argument) for argument in arguments]
        sample = operation(name, np)(*(symbol.sample for symbol in symbols))
        return self.add(name, tuple(symbol.step for symbol in symbols), sample)


class Symbol(NDArrayOperatorsMixin):
    """``sample`` is its value at some trial inputs. Where units count, it is in SI."""

    shape, ndim, size, dtype = (1,), 1, 1, np.dtype(float)

    def __init__(self, tape: Tape, step: int, sample: Any, scale: float = 1.0) -> None:
        self.tape, self.step, self.sample, self._scale = tape, step, sample, scale

    def __array_ufunc__(
        self, ufunc: Any, method: str, *arguments: Any, **options: Any
    ) -> Any:
        (out,), mask = options.pop("out", [None]), options.pop("where", None)
        options.pop("dtype", None)
        if method != "__call__" or options or not isinstance(out, Symbol | None):
            raise UntraceableError(f"the model uses {ufunc.__name__} on whole arrays")
        name = _ALIASES.get(ufunc.__name__, ufunc.__name__)
        if name == "power" and type(arguments[1]) in (int, float):
            result = self._literal_power(arguments[1])
        else:
            result = self.tape.apply(name, *arguments)
        if out is None:
            return result
        out[... if mask is None else mask] = result
        return out

    def _literal_power(self, exponent: float) -> Any:
        """A general power costs as much as a dozen products."""
        if abs(exponent) not in (0.5, 1, 2, 3, 4, 5, 6):
            return self.tape.apply("power", self, exponent)
        factors = [np.sqrt(self)] if abs(exponent) == 0.5 else [+self] * int(abs(exponent))
        result = reduce(np.multiply, factors)
        return result if exponent > 0 else 1 / result

    def __array_function__(
        self, function: Any, _: Any, arguments: Any, options: Any
    ) -> Any:
        if function not in _FUNCTIONS:
            raise UntraceableError(f"the model uses {function.__name__}")
        return _FUNCTIONS[function](self.tape, *arguments, **options)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise UntraceableError(
            "the model needs plain arrays or numbers, or branches on them"
        )

    __array__ = __bool__ = __float__ = __index__ = __iter__ = __len__ = item = _refuse

    def __getitem__(self, where: Any) -> "Symbol":
        """A mask picks nothing out, but `__setitem__` heeds it."""
        if where is not ... and not isinstance(where, Symbol):
            self._refuse()
        return self.copy()

    def __setitem__(self, where: Any, value: Any) -> None:
        if isinstance(where, Symbol):
            value = self.tape.apply("where", where, value, self)
        elif where is not ...:
            self._refuse()
        value = self.tape.symbol(value)
        self.step, self.sample = value.step, value.sample

    def copy(self) -> "Symbol":
        return Symbol(self.tape, self.step, self.sample, self._scale)

    def astype(self, kind: Any) -> "Symbol":
        return self.copy() if np.dtype(kind) == float else self._refuse()

    def scaled(self, factor: float) -> "Symbol":
        """Times a factor, which is no step if it is 1."""
        return self.copy() if factor == 1 else self * factor

    # As much of a Quantity and a Parameter as formulae use.

    def to(self, unit: Any) -> "Symbol":
        return Symbol(self.tape, self.step, self.sample, in_si(u.Unit(unit)))

    def to_value(self, unit: Any) -> "Symbol":
        return self.to(unit).value

    def decompose(self) -> "Symbol":
        return self.to(u.one)

    @property
    def value(self) -> "Symbol":
        return Symbol(self.tape, self.step, self.sample).scaled(1 / self._scale)

    si, quantity = property(decompose), property(copy)


def _select(tape: Tape, conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = tape.apply("where", condition, choice, default)
    return default


def _clip(tape: Tape, value: Any, low: Any = None, high: Any = None) -> Any:
    value = value if low is None else tape.apply("maximum", value, low)
    return value if high is None else tape.apply("minimum", value, high)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda tape, condition, *both: tape.apply("where", condition, *both),
    np.select: _select,
    np.clip: _clip,
    np.polyval: lambda _, terms, x: reduce(
        lambda total, term: total * x + term, terms, 0.0
    ),
    np.sinc: lambda _, x: np.where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)),
    np.zeros_like: lambda tape, *_, **__: tape.symbol(0.0),
    np.empty_like: lambda tape, *_, **__: tape.symbol(0.0),
    np.ones_like: lambda tape, *_, **__: tape.symbol(1.0),
    np.full_like: lambda tape, _, value, **__: +tape.symbol(value),
    np.atleast_1d: lambda _, value: value,
    np.copy: lambda _, value: value.copy(),
    np.shape: lambda _, value: value.shape,
}
