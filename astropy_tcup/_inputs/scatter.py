"""The fitter's settings for the scatter, in the terms of the core."""

from dataclasses import fields
from typing import Any

import numpy as np
from astropy import units as u

from .._core.relation import Linear, Relation
from .._core.relation.parameters import Parameters
from .._core.scatter import FAMILIES, Scatter
from .data.columns import refuse_rows
from .data.conversions import difference_factor
from .data.observations import Observations
from .model.priors import read_prior
from .settings import Settings, is_distribution

__all__ = ["check_fixed_scatter", "read_scatter"]


def read_scatter(
    settings: Settings, observations: Observations
) -> tuple[Scatter, dict[str, Any]]:
    """The scatter, and the settings without those that only other families take."""
    arguments = dict(vars(settings))
    kind = FAMILIES[arguments.pop("family")]
    own = {field.name for field in fields(kind)}
    others = {field.name for other in FAMILIES.values() for field in fields(other)} - own
    options: dict[str, Any] = {
        name: read_prior(name, value) if is_distribution(value) else value
        for name, value in arguments.items()
        if name in own
    }
    if isinstance(given := settings.sigma_68, u.Quantity):
        output = observations.names[-1], observations.units[-1]
        factor = difference_factor("sigma_68", given.unit, *output)
        options["sigma_68"], arguments["sigma_68"] = (
            float(given.value) * factor,
            given.copy(),
        )
    elif given is not None:
        options["sigma_68"] = arguments["sigma_68"] = float(given)
    return kind(**options), {k: v for k, v in arguments.items() if k not in others}


def check_fixed_scatter(
    scatter: Scatter, observations: Observations, relation: Relation, parameters: Parameters
) -> None:
    """There must be something left to fit, and room for every point to miss."""
    if not parameters.free.any() and scatter.is_fixed:
        raise ValueError(
            "There is nothing to fit: sigma_68 is given, and every parameter of the model "
            "is fixed or tied."
        )
    if scatter.sigma_68 != 0:
        return
    data = observations.data
    counts = np.ones(len(data.values), bool)
    if isinstance(relation, Linear) and relation.flat:
        # An input's error is no help along a slope that is held at zero.
        slopes = relation.matrix @ np.where(parameters.free, 0, parameters.values)
        moves = relation.matrix[:, parameters.free].any(axis=1)
        counts[:-1] = (moves | (slopes + relation.base != 0))[1:]
    refuse_rows(
        observations.rows(data.errors[counts].max(axis=0) == 0),
        f"sigma_68 is 0, but {observations.names[-1]} has no error",
        "Such a point would have to lie exactly on the relation. Give it an error, or "
        "leave sigma_68 free.",
    )
