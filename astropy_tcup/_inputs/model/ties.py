"""Tied parameters: the order to work them out in, and whether each tie takes units."""

from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError

from ..._model.arrays import Array
from .adapter import native_copy
from .astropy_internals import set_parameter
from .parameters import nudged


class Tie(NamedTuple):
    """One tied parameter."""

    place: int  # among the model's parameters
    #: Whether its function is given bare numbers, as astropy's fitters always do. That is
    #: for one such as ``m.mean_0 + 20``, which fails on Quantities.
    bare: bool


class TiedModel:
    """Our own copy of a model for its ties to read, and if ``bare`` one without units."""

    def __init__(self, model: Model, bare: bool = True) -> None:
        self._names, self._models = model.param_names, [model.copy()]
        if bare:
            self._models.append(native_copy(model))
            for name, value in zip(self._names, model.parameters, strict=True):
                set_parameter(self._models[1], name, value, None)

    def assign(self, place: int, value: float) -> None:
        for model in self._models:
            getattr(model, self._names[place]).value = value

    def value(self, tie: Tie) -> float:
        """What the tie gives now, in its parameter's unit."""
        parameter = getattr(self._models[0], self._names[tie.place])
        value = parameter.tied(self._models[1 if tie.bare else 0])
        if getattr(value, "unit", None) is not None:
            value = getattr(value, "quantity", value).to_value(parameter.unit)
        return float(np.asarray(value).item())

    def apply(self, ties: list[Tie], values: Array) -> Array:
        """These parameter values (P,), with the tied ones worked out."""
        result = values.copy()
        for place, value in enumerate(values):
            self.assign(place, value)
        for tie in ties:
            result[tie.place] = self.value(tie)
            self.assign(tie.place, result[tie.place])
        return result


@np.errstate(all="ignore")
def read_ties(model: Model) -> list[Tie]:
    """Each comes after any other tied parameter that it reads."""
    names = model.param_names
    places = [place for place, name in enumerate(names) if model.tied[name]]
    if not places:
        return []
    probe, start = TiedModel(model), nudged(model)[1]
    probe.apply([], start)
    ties = [_with_or_without_units(probe, place, names[place]) for place in places]
    before = {tie: probe.value(tie) for tie in ties}

    order: TopologicalSorter[Tie] = TopologicalSorter(dict.fromkeys(ties, ()))
    for moved in ties:
        for extreme in (1e30, -1e30):  # both, since a tie may clip what it reads
            probe.assign(moved.place, extreme)
            for tie in ties:
                if _has_changed(probe, tie, before[tie]):
                    order.add(tie, moved)
        probe.assign(moved.place, start[moved.place])
    try:
        return list(order.static_order())
    except CycleError as error:
        cycle = " is tied to ".join(names[tie.place] for tie in error.args[1][::-1])
        raise ModelsError(
            f"model: the ties form a cycle: {cycle}. Leave one of them free."
        ) from None


def _with_or_without_units(probe: TiedModel, place: int, name: str) -> Tie:
    for tie in (Tie(place, bare=False), Tie(place, bare=True)):
        try:
            probe.value(tie)
        except (u.UnitsError, TypeError) as error:
            cause = error
        else:
            return tie
    raise ModelsError(
        f"model: the tie of {name} fails both on Quantities and on bare numbers: {cause}"
    ) from cause


def _has_changed(probe: TiedModel, tie: Tie, before: float) -> bool:
    try:
        return not np.isclose(probe.value(tie), before, 1e-9, 0, equal_nan=True)
    except (ArithmeticError, ValueError):
        return True
