"""Match the arguments of a call to a model's inputs and output."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError, UnsupportedConstraintError

from ...models import Hyperplane

__all__ = ["MAX_INPUTS", "axis_names", "bind", "check_model"]

MAX_INPUTS = 50
MAX_PARAMETERS = 200


def check_model(model: Any) -> None:
    """Refuse, by name, what no fit can honour."""
    if not isinstance(model, Model):
        hint = f" Write {model.__name__}()." if isinstance(model, type) else ""
        raise TypeError(f"model must be an astropy model instance, not {model!r}.{hint}")
    name = type(model).__name__
    # astropy cannot say whether the result of fix_inputs is fittable.
    if not getattr(model, "fittable", False) or not model.param_names:
        raise ModelsError(f"model: {name} is not fittable.")
    if model.n_outputs != 1:
        raise ModelsError(f"model: {name} has {model.n_outputs} outputs; it needs one.")
    if len(model) != 1 or len(model.parameters) != len(model.param_names):
        raise ModelsError(
            "model: model sets and array-valued parameters are not supported. Fit "
            "each data set in a loop, or with parallel_fit_dask."
        )
    for kind, count, most in (
        ("inputs", model.n_inputs, MAX_INPUTS),
        ("parameters", len(model.param_names), MAX_PARAMETERS),
    ):
        if count > most:
            raise ModelsError(f"model: {name} has {count} {kind}; the limit is {most}.")
    for constraint in ("eqcons", "ineqcons"):
        if getattr(model, constraint):
            raise UnsupportedConstraintError(
                f"model: {constraint} is not supported. Use fixed, bounds or tied."
            )
    for reserved in ("sigma_68", "nu", "outlier_fraction", "posterior"):
        if reserved in model.param_names:
            raise ModelsError(
                f"model: the result needs the name {reserved!r}; rename that parameter."
            )


def axis_names(model: Model) -> tuple[str, ...]:
    """The argument names of the inputs, and then of the output."""
    if model.n_inputs <= 2 and not isinstance(model, Hyperplane):
        return ("x", "y", "z")[: model.n_inputs + 1]
    return (*(f"x{index}" for index in range(model.n_inputs)), "y")


def bind(
    axes: Sequence[str],
    positional: Sequence[Any],
    keywords: dict[str, Any],
    options: Iterable[str],
) -> dict[str, Any]:
    """Arguments by name, without those that are None."""
    order = [*axes, *(f"{axis}err" for axis in axes)]
    if len(positional) > len(order):
        raise TypeError(
            f"Got {len(positional)} data arguments, but this model takes at most "
            f"{len(order)}: {', '.join(order)}."
        )
    given = {k: v for k, v in zip(order, positional, strict=False) if v is not None}
    known = [*order, *options]
    for name, value in keywords.items():
        if name == "z" and value is None:  # astropy's way to say "one input"
            continue
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."
            raise TypeError(f"Unknown keyword {name!r} for this model. {hint}")
        if value is not None:
            if name in given:
                raise TypeError(f"{name} is given both by position and by name.")
            given[name] = value
    if missing := [axis for axis in axes if axis not in given]:
        raise TypeError(
            f"{' and '.join(missing)} must be given: this model takes {', '.join(order)}."
        )
    return given
