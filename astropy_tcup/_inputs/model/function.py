"""An astropy model as a function of many sets of unit-free parameters."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from ..._model.arrays import Array
from ..._model.relation.formula import MISMATCH, Formula, UntraceableError
from .adapter import attach_unit, evaluate, parameter_units
from .parameters import nudged
from .ties import TiedModel, read_ties
from .units import call_with_units


def same_values(values: Array, expected: Array, rtol: float, floor: float) -> bool:
    """Whether they agree to ``rtol``, or to ``floor`` times the largest expected value."""
    size = np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
    return np.allclose(values, expected, rtol, floor * size, equal_nan=True)


class ModelFunction:
    """Implements `Traceable`, by the quickest way that agrees with calling the model."""

    def __init__(self, model: Model, inputs: Array, units: tuple[Any, ...]) -> None:
        self._template, self._units = model, units
        self._parameter_units = parameter_units(model)
        # Not a threading.local: collecting one while a profiler such as dask's samples
        # the stacks deadlocks Python 3.11 (CPython gh-106883).
        self._copies: dict[int, Model] = {}
        self._tied_copies: dict[int, TiedModel] = {}
        self._ties = read_ties(model)

        self.trials = nudged(model)
        self._method: Callable[[Array, Array], Array] = self._one_by_one
        with np.errstate(all="ignore"):
            expected = self(self.trials, inputs)
            if self._units_can_be_seen(inputs) and self._agrees(
                self._bare, inputs, expected
            ):
                self._method = self._bare
            elif self._agrees(self._with_units, inputs, expected):
                self._method = self._with_units
            # A convolution, or a pivot at the inputs' mean, is not.
            rows = np.argsort(inputs[0])[: (inputs.shape[1] + 1) // 2][::-1]
            self.pointwise = self._agrees(self._method, inputs[:, rows], expected[:, rows])

    def _agrees(
        self, method: Callable[[Array, Array], Array], inputs: Array, expected: Array
    ) -> bool:
        try:
            return same_values(method(self.trials, inputs[:, None]), expected, 1e-10, 1e-14)
        except Exception:  # a model need not broadcast, and may fail in any way
            return False

    def _units_can_be_seen(self, inputs: Array) -> bool:
        """Whether each parameter with a unit counts, so that a lost unit would show."""
        moved = np.flatnonzero([unit is not None for unit in self._parameter_units])
        trials = np.tile(self.trials[1], (len(moved) + 1, 1))
        trials[np.arange(len(moved)), moved] = self.trials[2, moved]
        try:
            values = self._bare(trials, inputs[:, None, :: 1 + inputs.shape[1] // 1000])
            same = np.isclose(values[:-1], values[-1], 1e-9, 0, equal_nan=True)
            return not same.all(axis=-1).any()
        except Exception:
            return not len(moved)

    @property
    def _model(self) -> Model:
        """This thread's copy: evaluating some models writes to them."""
        if (thread := threading.get_ident()) not in self._copies:
            self._copies[thread] = self._template.copy()
        return self._copies[thread]

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        inputs = inputs[:, None] if inputs.ndim == 2 else inputs
        values = self._method(parameters, inputs)
        return np.broadcast_to(values, (len(parameters), inputs.shape[-1]))

    def tie(self, parameters: Array) -> Array:
        if not self._ties:
            return parameters
        if (thread := threading.get_ident()) not in self._tied_copies:
            bare = any(tie.bare for tie in self._ties)
            self._tied_copies[thread] = TiedModel(self._template, bare)
        rows = [self._tied_copies[thread].apply(self._ties, row) for row in parameters]
        return np.reshape(rows, parameters.shape)

    def formula(self, parameters: Array, inputs: Array) -> Formula:
        from .tracing.recording import record

        with np.errstate(all="ignore"):
            own = self(parameters, inputs)
            with_units = any(self._units) or any(self._parameter_units)
            for units in (None, self._units)[: 1 + with_units]:
                try:
                    formula = record(
                        self._template, self._ties, parameters[0], inputs, units
                    )
                except UntraceableError as error:
                    reason = str(error)
                    continue
                if same_values(formula(parameters, inputs), own, 1e-7, 1e-10):
                    return formula
                reason = MISMATCH
        raise UntraceableError(reason)

    def _assign(self, values: Array) -> None:
        model = self._model
        for name, value in zip(model.param_names, values, strict=True):
            getattr(model, name).value = value

    def _bare(self, parameters: Array, inputs: Array) -> Array:
        # On copies, since a model may work in place.
        values = self._model.evaluate(*inputs.copy(), *parameters.T[..., None].copy())
        return np.asarray(values)

    def _with_units(self, parameters: Array, inputs: Array) -> Array:
        values = evaluate(
            self._model,
            list(map(attach_unit, inputs, self._units)),
            list(map(attach_unit, parameters.T[..., None], self._parameter_units)),
        )
        return u.Quantity(values, subok=True).to_value(self._units[-1] or u.one)

    def _one_by_one(self, parameters: Array, inputs: Array) -> Array:
        values = np.empty((len(parameters), inputs.shape[-1]))
        for index, row in enumerate(parameters):
            self._assign(row)
            own = inputs[:, index % inputs.shape[1]]
            values[index] = call_with_units(self._model, own, self._units)
        return values
