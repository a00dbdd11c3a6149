"""Issue a warning at the line of the user's code that caused it."""

import sys
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_held: ContextVar[list[Warning] | None] = ContextVar("held warnings", default=None)


def warn(warning: Warning) -> None:
    """As `warnings.warn`, from the first caller outside this package."""
    if (held := _held.get()) is not None:
        held.append(warning)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in (__package__, "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def for_each_output(
    function: Callable[..., _Result], *arguments: Iterable[Any]
) -> list[_Result]:
    """As `map`, with any error or warning made to say which output it is about."""
    results: list[_Result] = []
    found: list[list[Warning]] = []
    for number, own in enumerate(zip(*arguments, strict=True)):
        found.append([])
        token = _held.set(found[-1])
        try:
            results.append(function(*own))
        except Exception as error:
            if len(error.args) == 1 and isinstance(error.args[0], str):
                error.args = (f"Output {number}: {error.args[0]}",)
            raise
        finally:
            _held.reset(token)
    for warning in by_output(found):
        warn(warning)
    return results


def by_output(found: list[list[Any]]) -> list[Any]:
    """Each output's warnings, with its number. One that they all have is given once."""
    common = set.intersection(*({str(warning) for warning in own} for own in found))
    return [warning for warning in found[0] if str(warning) in common] + [
        type(warning)(f"Output {number}: {warning}")
        for number, own in enumerate(found)
        for warning in own
        if str(warning) not in common
    ]
