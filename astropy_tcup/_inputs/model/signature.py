"""Check that a model can be fitted, and say what data it takes."""

from collections.abc import Iterable
from typing import Any

from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError, UnsupportedConstraintError

from ...models import Hyperplane
from ..data.arguments import Signature
from .adapter import own_equivalencies
from .units import expected_input_units

MAX_INPUTS = 50
MAX_PARAMETERS = 200
_AS_A_LIST = (
    "For several outputs of the same objects, pass a list of models: "
    "fitter([model_0, model_1], x, [y_0, y_1], xerr, [err_0, err_1])."
)


def read_signature(model: Any) -> Signature:
    """The arguments and units that this model takes."""
    _check(model)
    return Signature(
        type(model).__name__,
        _axis_names(model),
        (*model.inputs, *model.outputs),
        tuple(expected_input_units(model)),
        own_equivalencies(model),
    )


def _check(model: Any) -> None:
    """Refuse, by name, what no fit can honour."""
    if not isinstance(model, Model):
        hint = f" Write {model.__name__}()." if isinstance(model, type) else ""
        raise TypeError(f"model must be an astropy model instance, not {model!r}.{hint}")
    name = type(model).__name__
    # astropy cannot say whether the result of fix_inputs is fittable.
    if not getattr(model, "fittable", False) or not model.param_names:
        raise ModelsError(f"model: {name} is not fittable.")
    if model.n_outputs != 1:
        raise ModelsError(
            f"model: {name} has {model.n_outputs} outputs; it needs one. {_AS_A_LIST}"
        )
    if len(model) != 1 or len(model.parameters) != len(model.param_names):
        raise ModelsError(
            f"model: model sets and array-valued parameters are not supported. "
            f"{_AS_A_LIST} Fit separate data sets in a loop, or with parallel_fit_dask."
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
    refuse_reserved(("sigma_68", "nu", "outlier_fraction", "posterior"), model.param_names)


def refuse_reserved(names: Iterable[str], parameters: tuple[str, ...]) -> None:
    """No parameter may have a name that the result needs."""
    for reserved in names:
        if reserved in parameters:
            raise ModelsError(
                f"model: the result needs the name {reserved!r}; rename that parameter."
            )


def _axis_names(model: Model) -> tuple[str, ...]:
    """The argument names of the inputs, and then of the output."""
    if model.n_inputs <= 2 and not isinstance(model, Hyperplane):
        return ("x", "y", "z")[: model.n_inputs + 1]
    return (*(f"x{index}" for index in range(model.n_inputs)), "y")
