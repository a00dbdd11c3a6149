"""Check the fitter's settings for the scatter against the data."""

from numbers import Real

import numpy as np
from astropy import units as u
from astropy.modeling.fitting import ModelsError

from .._model.relation import Linear, Relation
from .._model.relation.parameters import Parameters
from .._warn import warn
from ..exceptions import DataWarning
from .data.columns import refuse_rows
from .data.conversions import difference_factor, is_rescaling, plain_unit
from .data.observations import Observations
from .model.knots import is_broken_line
from .model.template import Template
from .settings import Settings


def fixed_scatter(settings: Settings, observations: Observations) -> float | None:
    """The user's ``sigma_68``, if there is one, in the output's unit."""
    if isinstance(given := settings.sigma_68, u.Quantity):
        output = observations.names[-1], observations.units[-1]
        return float(given.value) * difference_factor("sigma_68", given.unit, *output)
    return None if given is None else float(given)


def check_orthogonal(template: Template) -> None:
    """There must be a plane to be at right angles to, and a distance for every object."""
    observations, model = template.observations, template.model
    if not (template.linear and template.linear.flat):
        raise ModelsError(
            f"scatter='orthogonal' is for lines and planes. This {type(model).__name__} "
            "is a curve, or is not linear in its free parameters."
        )
    if observations.error_function is not None:
        raise ValueError(
            "scatter='orthogonal' treats the axes alike, so it cannot be used with a "
            f"function as {observations.names[-1]}err."
        )
    refuse_rows(
        observations.rows(observations.data.limited),
        "scatter='orthogonal' cannot be used with upper_limit or lower_limit, which is set",
        "A limit has no distance from the line. Fit the scatter along the output instead.",
    )
    *inputs, output = (unit and plain_unit(unit) for unit in observations.units)
    for name, unit in zip(observations.names, inputs, strict=False):
        if is_rescaling(unit, output) and unit != output:
            warn(
                DataWarning(
                    f"{name} is in '{unit}' and {observations.names[-1]} is in '{output}', "
                    "and scatter='orthogonal' takes its right angles in those units. For "
                    "true ones, convert the data and the model to a single unit."
                )
            )


def check_segments(template: Template) -> None:
    """There must be segments, which are the same for every object."""
    if not is_broken_line(template.model):
        raise ModelsError(
            "scatter='segments' is for a BrokenLine1D on its own, not a "
            f"{type(template.model).__name__}. Use scatter='varying'."
        )
    groups = template.observations.groups
    if groups and "sigma_68" in groups.differing:
        raise ValueError(
            "scatter='segments' cannot be used with sigma_68 in vary or pool. Name only "
            "the slopes and the height there."
        )
    if groups and groups.inputs:
        raise ValueError(
            "scatter='segments' cannot be used with group_inputs, since the scatter of a "
            "whole group would jump as its input crossed a knot."
        )


def check_fixed_scatter(
    fixed: float | None,
    observations: Observations,
    relation: Relation,
    parameters: Parameters,
    settings: Settings,
) -> None:
    """There must be something left to fit, and room for every point to miss."""
    more = settings.background or settings.scatter == "varying" or bool(settings.extensions)
    more |= settings.family != "normal" and not isinstance(settings.nu, Real)
    more |= (groups := observations.groups) is not None and groups.errors is None
    if not parameters.free.any() and fixed is not None and not more:
        raise ValueError(
            "There is nothing to fit: sigma_68 is given, and every parameter of the model "
            "is fixed or tied."
        )
    if fixed != 0:
        return
    data = observations.own_data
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
