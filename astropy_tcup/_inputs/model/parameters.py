"""A model's parameters: their units for given data, their constraints and priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model, Parameter, models
from astropy.modeling.polynomial import PolynomialBase

from ..._model.arrays import Array
from ..._model.relation.parameters import Parameters
from ..data.conversions import is_logarithmic, is_rescaling, plain_unit
from .astropy_internals import claimed_units, set_parameter
from .priors import read_prior, rescaled


def read_parameters(model: Model) -> Parameters:
    """Values, constraints and priors."""
    parameters = [getattr(model, name) for name in model.param_names]
    free = np.array([not (p.fixed or p.tied) for p in parameters])
    bounds, priors = [], []
    for name, parameter, is_free in zip(model.param_names, parameters, free, strict=True):
        (low, high), prior = _ends(parameter), None
        if is_free and not low < high:
            raise ValueError(
                f"The bounds of {name}, {parameter.bounds}, leave no room. To hold it at "
                "one value, set fixed=True."
            )
        if parameter.prior is not None:
            if not is_free:
                raise ValueError(f"{name} has a prior, but is fixed or tied. Remove one.")
            prior = read_prior(f"{name}.prior", parameter.prior)
            low, high = max(low, prior.support[0]), min(high, prior.support[1])
            if not low < high:
                raise ValueError(f"The prior of {name} is zero throughout its bounds.")
        if parameter.fixed and not np.isfinite(parameter.value):
            raise ValueError(f"{name} is fixed at {parameter.value}.")
        bounds.append((low, high))
        priors.append(prior)
    values = np.array(model.parameters)
    return Parameters(
        tuple(model.param_names), values, free, np.transpose(bounds), tuple(priors)
    )


def _ends(parameter: Parameter) -> tuple[float, float]:
    low, high = parameter.bounds
    return -np.inf if low is None else low, np.inf if high is None else high


def nudged(model: Model) -> Array:
    """Three evenly spaced sets of values (3, P), from the model's own, within bounds.

    Each parameter moves by a different share, so that no two effects cancel.
    """
    low, high = np.reshape([_ends(getattr(model, n)) for n in model.param_names], (-1, 2)).T
    start = np.clip(model.parameters, low, np.maximum(low, high))
    step = np.where(start == 0, 1.0, np.abs(start)) / (
        100 + 17 * np.arange(len(start)) % 61
    )
    above, below = high - start, start - low
    step = np.where(
        above >= below, np.minimum(step, above / 3), -np.minimum(step, below / 3)
    )
    return start + np.arange(3)[:, None] * step


def suitable_units(model: Model, units: Sequence[Any]) -> list[Any]:
    """Each parameter's unit for data in these units, or None where it cannot be told."""
    *inputs, output = map(plain_unit, units)
    unknown = [None] * len(model.param_names)
    if isinstance(model, CompoundModel):
        return unknown
    if type(model) in (models.Scale, models.Multiply):
        # astropy puts the factor in the output's unit, whatever the input's.
        own, ratio = model.factor.unit, output / inputs[0]
        if own is None or is_rescaling(own, ratio):
            return [None if own is None and ratio == u.one else ratio]
        if type(model) is models.Scale and is_rescaling(inputs[0], output):
            return unknown  # its unit is then that of its input
    for index, axis in enumerate([""] if len(inputs) == 1 else ["x_", "y_"]):
        window = getattr(model, f"{axis}window", None)
        if getattr(model, f"{axis}domain", None) not in (None, window):
            inputs[index] = u.one
    default = [output] * len(unknown) if isinstance(model, PolynomialBase) else unknown
    return claimed_units(model, inputs, output) or default


def convert_parameters(model: Model, wanted: Sequence[Any], units: Sequence[Any]) -> None:
    """Put parameters, with their bounds and priors, in the wanted units, or none at all.

    As in astropy, a parameter with no unit is taken to be in that unit already.
    """
    changes = [
        (name, *_conversion(model, name, unit, units))
        for name, unit in zip(model.param_names, wanted, strict=True)
        if unit is not None and getattr(model, name).unit != unit
    ]
    for name, unit, factor, offset in changes:
        parameter = getattr(model, name)
        if factor is None:  # from a logarithm to its physical unit
            old, ends = parameter.unit, parameter.bounds
            ends = [None if end is None else old.to(unit, end) for end in ends]
            parameter.bounds = ends if old.to(unit, 1) > old.to(unit, 0) else ends[::-1]
            value = old.to(unit, parameter.value)
        else:
            rescale_constraints(name, parameter, factor, offset)
            value = factor * parameter.value + offset
        set_parameter(model, name, value, unit)


def _conversion(
    model: Model, name: str, new: Any, units: Sequence[Any]
) -> tuple[Any, float | None, float]:
    """The unit that a parameter ends in, and the factor and offset that take it there."""
    parameter = getattr(model, name)
    old = parameter.unit
    if old is None:
        return new, 1.0, 0.0
    if is_rescaling(old, new):
        return new, float(old.to(new)), 0.0
    # A parameter in ABmag or dex(Msun) is a position along the axis that has that unit.
    axes = [unit for unit in units[::-1] if plain_unit(unit) == new]
    if is_logarithmic(old) and is_rescaling(plain_unit(old), new):
        factor = float(plain_unit(old).to(new))
        for axis in filter(is_logarithmic, axes):
            if old.is_equivalent(axis):
                keeps = axis is not units[-1]
                return axis if keeps else new, factor, float(old.to(axis, 0.0))
        if not all(map(is_logarithmic, axes)):
            return new, factor, 0.0
    if is_logarithmic(old) and old.is_equivalent(new) and parameter.prior is None:
        return new, None, 0.0
    needed = axes[0] if axes and axes[0] is not None else new
    raise u.UnitsError(
        f"The model's {name} is in '{old}', but the data need '{needed or 'no unit'}' "
        f"for this {type(model).__name__}. Give the data units that match, or start "
        "from a model without units."
    )


def rescale_constraints(
    name: str, parameter: Parameter, factor: float, offset: float
) -> None:
    """Have the bounds and prior follow a change to ``factor * value + offset``."""
    ends = [None if end is None else factor * end + offset for end in parameter.bounds]
    parameter.bounds = tuple(ends if factor > 0 else ends[::-1])
    if parameter.prior is not None:
        parameter.prior = rescaled(f"{name}.prior", parameter.prior, factor, offset)
