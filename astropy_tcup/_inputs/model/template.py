"""A user's model, read once: in the data's units, as a function and as a relation."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.modeling import CompoundModel, Model
from astropy.modeling.fitting import ModelsError

from ..._model.arrays import Array
from ..._model.data import Scaling
from ..._model.relation import Curve, Linear, Relation
from ..._model.relation.linear import basis, plane
from ..data.observations import Observations
from .adapter import ARITHMETIC, attach_unit, submodels
from .astropy_internals import set_covariance
from .function import ModelFunction
from .knots import is_broken_line
from .linearity import is_linear, is_plane
from .priors import in_double_precision
from .units import adopt_units


@dataclass(frozen=True, eq=False)
class Template:
    """Our own copy of a model, and all that is worked out from it."""

    model: Model  # after `adapt`, at the caller's starting values
    observations: Observations
    #: Whether a model that is linear through its ties counts as linear. Otherwise it is a
    #: curve, with a curve's priors.
    fold_ties: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.observations.data, self.observations.measured)

    @cached_property
    def function(self) -> ModelFunction:
        observations = self.observations
        return ModelFunction(self.model, observations.data.inputs, observations.units)

    @cached_property
    def linear(self) -> Linear | None:
        """The relation, if it is linear in its parameters."""
        if is_broken_line(self.model):  # though its guess may put every knot off the data
            return None
        if any(self.model.tied.values()):
            return _tied_plane(self) if self.fold_ties else None
        return _as_linear(self.model, self.function, self.observations, self.scaling)

    @cached_property
    def relation(self) -> Relation:
        return _make_relation(self)


def adapt(model: Model, observations: Observations) -> Model:
    """Change a model to suit the data, and clear it of any earlier fit."""
    for part in submodels(model):
        if vars(part).pop("posterior", None) is not None or part.stds is not None:
            set_covariance(part, None)
            part.stds = None
    for name in model.param_names:
        parameter = getattr(model, name)
        parameter.posterior = parameter.std = None
        parameter.prior = in_double_precision(parameter.prior)
    _fill_domains(model, observations)
    inputs = list(map(attach_unit, observations.data.inputs.copy(), observations.units))
    converted = observations.time_delta or np.isnan(observations.factors).any()
    adopt_units(model, inputs, observations.units[-1], bool(converted))
    return model


def _fill_domains(model: Model, observations: Observations) -> None:
    """As `LinearLSQFitter` does, map the data's range to the window by default."""
    names = ("domain",) if model.n_inputs == 1 else ("x_domain", "y_domain")
    if isinstance(model, CompoundModel):
        if model.op in ARITHMETIC:
            _fill_domains(model.left, observations)
            _fill_domains(model.right, observations)
        return
    for name, values in zip(names, observations.data.inputs, strict=False):
        if getattr(model, name, "absent") is None and np.ptp(values) > 0:
            setattr(model, name, (float(values.min()), float(values.max())))


def _make_relation(template: Template) -> Relation:
    """The quickest kind of relation that is right for this model and these errors."""
    model, function, observations = template.model, template.function, template.observations
    data = observations.data
    noisy = data.noisy_inputs
    errors = " and ".join(f"{observations.names[index]}err" for index in noisy)
    if noisy.size and not function.pointwise:
        raise ModelsError(
            f"{errors} cannot be used with this {type(model).__name__}, whose value at "
            "one input depends on the other inputs. If it takes their mean or their "
            "range, work that out beforehand."
        )
    if template.linear:
        return template.linear
    if noisy.size > 1:
        raise ModelsError(
            f"{errors} are both given, but a model that is curved or has tied "
            "parameters can have errors on only one input."
        )
    index = int(noisy[0]) if noisy.size else None
    # Beside other outputs, a broken line is sliced like any other curve.
    broken = is_broken_line(model) and index is not None and observations.measured is None
    return Curve(function, template.scaling, data.inputs, index, broken=broken)


def _tied_plane(template: Template) -> Linear | None:
    model, function = template.model, template.function
    data, values = template.observations.data, np.array(model.parameters)
    fixed = np.array([model.fixed[name] for name in model.param_names])

    def tied(parameters: Array, inputs: Array) -> Array:
        return function(function.tie(np.where(fixed, values, parameters)), inputs)

    arguments = tied, len(values), data, template.scaling
    if (
        function.pointwise
        and is_linear(tied, function.trials, data)
        and is_plane(*arguments)
    ):
        return replace(plane(*arguments), tie=function.tie)
    return None


@np.errstate(all="ignore")  # a feature that is off the data may be given no width
def _as_linear(
    model: Model, function: ModelFunction, observations: Observations, scaling: Scaling
) -> Linear | None:
    data, trials, values = observations.data, function.trials, np.array(model.parameters)
    size, exact = len(values), not data.noisy_inputs.size
    fixed = np.array([model.fixed[name] for name in model.param_names])

    def held(parameters: Array, inputs: Array) -> Array:
        return function(np.where(fixed, values, parameters), inputs)

    relation = None
    if is_linear(function, trials, data):
        if function.pointwise and is_plane(function, size, data, scaling):
            relation = plane(function, size, data, scaling)
        elif exact:
            relation = basis(function, size, data, scaling)
    # A line about a fixed pivot is a line too.
    pivoted = relation is None and fixed.any() and function.pointwise
    if pivoted and is_linear(held, trials, data) and is_plane(held, size, data, scaling):
        relation = plane(held, size, data, scaling)
    if relation is None:
        return None
    # The terms of a model that is meant to be linear must not cancel, and the fit says
    # so. In any other, a term that vanishes may be a feature that no probe has met.
    meant = model.linear and (exact or not isinstance(model, CompoundModel))
    return relation if meant or not relation.collinear(~fixed).any() else None
