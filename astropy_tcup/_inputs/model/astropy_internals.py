"""Every use of a private name of astropy.modeling."""

from collections.abc import Callable
from typing import Any

from astropy.modeling import Model

_CALL, _INVERSE = "_pre_evaluate", "_inverse"
_UNITS = "_parameter_units_for_data_units"


def set_parameter(model: Model, name: str, value: float, unit: Any) -> None:
    """Set a value and a unit, whether or not the parameter had a unit."""
    parameter = getattr(model, name)
    parameter.internal_unit = parameter._unit = None
    parameter.value = value
    parameter._unit = unit


def set_covariance(model: Model, covariance: Any) -> None:
    """The public setter assigns each parameter to itself, which fails with units."""
    model._cov_matrix = covariance


def black_body_unit(model: Model) -> Any:
    """The unit that a `BlackBody` took from its scale when it was made."""
    return model._output_units


def set_black_body_unit(model: Model, unit: Any) -> None:
    """See `black_body_unit`."""
    model._output_units = unit


def set_hooks(
    model: Model, call: Callable[..., Any] | None, inverse: Callable[[], Any] | None
) -> None:
    """Replace the first step of calling one instance, and the making of its inverse."""
    for name, hook in ((_CALL, call), (_INVERSE, inverse)):
        vars(model).pop(name, None)
        if hook is not None and getattr(model, name) is not None:
            vars(model)[name] = hook


def get_hook(model: Model) -> Any:
    """What `set_hooks` put in place of the call, or None."""
    return vars(model).get(_CALL)


def prepare_call(model: Model, *inputs: Any, **keywords: Any) -> tuple[Any, ...]:
    """astropy's own first step: a function, its inputs, their shapes and the keywords."""
    return tuple(getattr(type(model), _CALL)(model, *inputs, **keywords))


def native_inverse(model: Model) -> Any:
    """The inverse that the model's class defines."""
    return getattr(type(model), _INVERSE)(model)


def claimed_units(model: Model, inputs: list[Any], output: Any) -> list[Any] | None:
    """The unit that the model gives each parameter for these data, if it says."""
    if not hasattr(model, _UNITS):
        return None
    by_name = getattr(model, _UNITS)(
        dict(zip(model.inputs, inputs, strict=True)), {model.outputs[0]: output}
    )
    return [by_name.get(name) for name in model.param_names]


def inherits_its_units(model: Model) -> bool:
    """Whether `claimed_units` was written for a parent with another ``evaluate``."""
    for kind in type(model).__mro__:
        if _UNITS in vars(kind):
            return False
        if "evaluate" in vars(kind):
            return hasattr(model, _UNITS)
    return False
