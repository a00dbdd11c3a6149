"""Keep the knots of a broken line in order, and within the data."""

from dataclasses import replace

import numpy as np
from astropy.modeling import Model

from ..._model.relation.parameters import Parameters
from ...models import BrokenLine1D
from ..data.observations import Observations
from .adapter import terms_of


def is_broken_line(model: Model) -> bool:
    """A subclass counts, unless it has another formula."""
    return type(model).evaluate is BrokenLine1D.evaluate


def knot_names(model: Model) -> list[str]:
    """Of a broken line on its own."""
    return [f"knot_{index}" for index in range(model.n_knots)]


def with_knots(
    parameters: Parameters, model: Model, observations: Observations
) -> Parameters:
    """With bounds on any free knots, and a guess that divides the objects evenly."""
    lines = tuple(
        tuple(first + term.param_names.index(name) for name in knot_names(term))
        for term, first in terms_of(model)
        if is_broken_line(term)
    )
    if not lines:
        return parameters
    values, bounds = parameters.values.copy(), parameters.bounds.copy()
    inputs = np.unique(observations.without_missing().data.inputs[0])
    inputs = inputs[1:-1] if len(inputs) > 3 else inputs  # a slope needs two points
    for own in map(list, lines):
        names, free = [parameters.names[i] for i in own], parameters.free[own]
        _refuse_shared(names, model, observations)
        low, high = np.where(free, bounds[:, own], values[own])
        # No knot can be below the least value of an earlier one.
        low, high = np.maximum.accumulate(low), np.minimum.accumulate(high[::-1])[::-1]
        room = np.where(free, low < high, low <= high).all()
        if not (room and (np.diff(values[own][~free]) > 0).all()):
            raise ValueError(
                f"{', '.join(names)} must rise in that order, but their fixed values, "
                "bounds or priors do not allow it."
            )
        low, high = np.maximum(low, inputs.min()), np.minimum(high, inputs.max())
        if (outside := free & ~(low < high)).any():
            raise ValueError(
                f"{names[outside.argmax()]} must lie within the data, between "
                f"{observations.names[0]} = {inputs.min():g} and {inputs.max():g}, "
                "but the knots' fixed values, bounds or priors do not allow it."
            )
        for rank in np.flatnonzero(free):
            index, ends = own[rank], (low[rank], high[rank])
            within = np.unique([*ends, *inputs[(inputs > ends[0]) & (inputs < ends[1])]])
            bounds[:, index] = ends
            values[index] = np.quantile(within, (rank + 1) / (len(own) + 1))
    return replace(parameters, values=values, bounds=bounds, knots=lines)


def _refuse_shared(names: list[str], model: Model, observations: Observations) -> None:
    """Nothing could keep a knot in order if its value came from elsewhere."""
    groups = observations.groups
    for name in names:
        if model.tied[name]:
            raise ValueError(f"{name} is tied, but a knot can only be free or fixed.")
        if groups and name in groups.differing:
            raise ValueError(
                f"{'vary' if name in groups.vary else 'pool'} names {name}, but all the "
                "groups must share a broken line's knots. Name its slopes and its height."
            )
