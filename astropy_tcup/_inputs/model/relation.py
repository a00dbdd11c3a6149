"""An astropy model as a relation with constraints and priors."""

import numpy as np
from astropy.modeling import CompoundModel, Model, models
from astropy.modeling.fitting import ModelsError
from astropy.modeling.polynomial import PolynomialModel

from ..._core.data import Scaling
from ..._core.relations import Curve, Parameters, Relation, basis, plane
from ...models import Hyperplane
from ..data.observations import Observations
from .function import ModelFunction
from .priors import support
from .units import adopt_units, make_callable

__all__ = ["adapt", "is_plane", "make_relation", "read_parameters"]

_PLANES = (models.Linear1D, models.Planar2D, models.Const1D, models.Const2D, Hyperplane)


def adapt(model: Model, observations: Observations) -> Model:
    """Change a model to suit the data, and clear it of any earlier fit."""
    vars(model).pop("posterior", None)
    for name in model.param_names:
        getattr(model, name).posterior = getattr(model, name).std = None
    _fill_domains(model, observations)
    adopt_units(model, observations.units)
    make_callable(model, observations.data.inputs, observations.units)
    return model


def _fill_domains(model: Model, observations: Observations) -> None:
    """As `LinearLSQFitter` does, map the data's range to the window by default."""
    names = ("domain",) if model.n_inputs == 1 else ("x_domain", "y_domain")
    if isinstance(model, CompoundModel):
        if model.op in ("+", "-", "*", "/"):
            _fill_domains(model.left, observations)
            _fill_domains(model.right, observations)
        return
    for name, values in zip(names, observations.data.inputs, strict=False):
        if getattr(model, name, "absent") is None and np.ptp(values) > 0:
            setattr(model, name, (float(values.min()), float(values.max())))


def read_parameters(model: Model) -> Parameters:
    """Values, constraints and priors."""
    parameters = [getattr(model, name) for name in model.param_names]
    free = np.array([not (p.fixed or p.tied) for p in parameters])
    bounds = []
    for name, parameter, is_free in zip(model.param_names, parameters, free, strict=True):
        low = -np.inf if parameter.min is None else parameter.min
        high = np.inf if parameter.max is None else parameter.max
        if is_free and not low < high:
            raise ValueError(
                f"The bounds of {name}, {parameter.bounds}, leave no room. To hold it at "
                "one value, set fixed=True."
            )
        if parameter.prior is not None:
            if not is_free:
                raise ValueError(f"{name} has a prior, but is fixed or tied. Remove one.")
            first, last = support(f"{name}.prior", parameter.prior)
            low, high = max(low, first), min(high, last)
            if not low < high:
                raise ValueError(f"The prior of {name} is zero throughout its bounds.")
        if parameter.fixed and not np.isfinite(parameter.value):
            raise ValueError(f"{name} is fixed at {parameter.value}.")
        bounds.append((low, high))
    return Parameters(
        tuple(model.param_names),
        np.array(model.parameters),
        free,
        np.transpose(bounds),
        tuple(parameter.prior for parameter in parameters),
    )


def is_plane(model: Model) -> bool:
    """Whether the model is linear in its inputs as well as in its parameters."""
    straight = isinstance(model, PolynomialModel) and model.degree <= 1
    unchanged = any(type(model).evaluate is kind.evaluate for kind in _PLANES)
    return bool(straight or unchanged)


def make_relation(model: Model, observations: Observations, scaling: Scaling) -> Relation:
    """The quickest kind of relation that is right for this model and these errors."""
    data = observations.data
    function = ModelFunction(model, data.inputs, observations.units)
    noisy, size = data.noisy_inputs, len(model.param_names)
    if not any(model.tied.values()):
        if is_plane(model):
            return plane(function, size, data, scaling)
        if not noisy.size and model.linear and _is_linear(function, size, observations):
            return basis(function, size, data, scaling)
    if noisy.size > 1:
        names = " and ".join(f"{observations.names[index]}err" for index in noisy)
        raise ModelsError(
            f"{names} are both given, but a model that is curved or has tied "
            "parameters can have errors on only one input."
        )
    index = int(noisy[0]) if noisy.size else None
    return Curve(function, scaling, scaling.apply(data).inputs, index)


def _is_linear(function: ModelFunction, size: int, observations: Observations) -> bool:
    """Check a model's claim, which a subclass or a compound can inherit wrongly."""
    mixed = np.linspace(0.3, 1.9, size)
    inputs = observations.data.inputs[:, :50]
    with np.errstate(all="ignore"):
        values = function(np.vstack([np.eye(size + 1, size), mixed]), inputs)
        terms = values[:size] - values[size]
        error = np.abs(values[size] + mixed @ terms - values[-1])
        return bool((error <= 1e-8 * np.abs(values).sum(axis=0)).all())
