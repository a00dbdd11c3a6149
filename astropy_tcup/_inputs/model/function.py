"""An astropy model as a function of many sets of unit-free parameters."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from ..._core.data import Array
from .units import call_with_units

__all__ = ["ModelFunction"]


class ModelFunction:
    """Implements `Function`, by the quickest way that agrees with calling the model."""

    def __init__(self, model: Model, inputs: Array, units: tuple[Any, ...]) -> None:
        self._template, self._units = model, units
        self._local = threading.local()
        self._tied = [i for i, name in enumerate(model.param_names) if model.tied[name]]

        start = np.array(model.parameters)
        trials = start + np.outer([0.0, 0.01, 0.02], np.where(start == 0, 1.0, start))
        probes = inputs[:, :: max(1, inputs.shape[1] // 7)]
        self._method: Callable[[Array, Array], Array] = self._one_by_one
        with np.errstate(all="ignore"):
            expected = self(trials, probes)
            for method in (self._bare, self._with_units):
                try:
                    values = method(trials, probes[:, None])
                    if np.allclose(values, expected, 1e-10, 0, equal_nan=True):
                        self._method = method
                        break
                except Exception:  # a model need not broadcast, and may fail in any way
                    continue

    @property
    def _model(self) -> Model:
        """This thread's copy: evaluating some models writes to them."""
        if not hasattr(self._local, "model"):
            self._local.model = self._template.copy()
        return self._local.model

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        inputs = inputs[:, None] if inputs.ndim == 2 else inputs
        values = self._method(parameters, inputs)
        return np.broadcast_to(values, (len(parameters), inputs.shape[-1]))

    def tie(self, parameters: Array) -> Array:
        if not self._tied:
            return parameters
        model, result = self._model, parameters.copy()
        for row in result:
            self._assign(row)
            for index in self._tied:
                parameter = getattr(model, model.param_names[index])
                value = parameter.tied(model)
                if getattr(value, "unit", None) is not None:
                    value = getattr(value, "quantity", value).to_value(parameter.unit)
                parameter.value = row[index] = np.asarray(value).item()
        return result

    def _assign(self, values: Array) -> None:
        model = self._model
        for name, value in zip(model.param_names, values, strict=True):
            getattr(model, name).value = value

    def _bare(self, parameters: Array, inputs: Array) -> Array:
        values = self._model.evaluate(*inputs, *parameters.T[..., None])
        return np.asarray(values)

    def _with_units(self, parameters: Array, inputs: Array) -> Array:
        model = self._model
        units = [*self._units[:-1], *(getattr(model, n).unit for n in model.param_names)]
        arguments = zip([*inputs, *parameters.T[..., None]], units, strict=True)
        values = model.evaluate(
            *(a if unit is None else a << unit for a, unit in arguments)
        )
        return u.Quantity(values).to_value(self._units[-1] or u.one)

    def _one_by_one(self, parameters: Array, inputs: Array) -> Array:
        values = np.empty((len(parameters), inputs.shape[-1]))
        for index, row in enumerate(parameters):
            self._assign(row)
            own = inputs[:, index % inputs.shape[1]]
            values[index] = call_with_units(self._model, own, self._units)
        return values
