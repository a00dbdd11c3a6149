"""What a fit says of its groups."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Column, Table
from scipy.special import ndtr

from .._inputs.data.conversions import plain_unit
from .._inputs.data.groups import find_groups
from .._inputs.model.adapter import attach_unit
from .._model.arrays import Array
from .._model.data import Data, Groups
from .._model.part import Values
from .._model.population.gaussians import Mixture
from .._model.shared.base import OFFSETS
from .._model.shared.effects import BY_GROUP
from .._model.shared.inputs import true_input
from .._model.shared.pooled import POOLED_OFFSETS
from .._model.shared.population import FACTORS, SHIFTS
from .._record.digits import digits_format
from .._record.groups import GroupRecord, group_record
from .._record.record import Record, group_titles


def groups_of(record: Record) -> Groups:
    """The groups of a fit that must have some."""
    if (groups := record.observations.groups) is None:
        raise ValueError("This fit has no groups. Pass groups= to the fitter's call.")
    return groups


def record_for(record: Record, label: Any) -> GroupRecord:
    """See `Posterior.for_group`."""
    index = find_groups("label", label, groups_of(record))
    if index.ndim:
        raise TypeError(f"label must be the label of one group, not {label!r}.")
    return group_record(record, int(index))


def group_draws(record: Record) -> dict[str, Array]:
    """The draws (S, G) of all that is reported for each group, with their units."""
    groups, (*inputs, output) = groups_of(record), record.observations.units
    units = dict.fromkeys((OFFSETS, POOLED_OFFSETS), output and plain_unit(output))
    units |= {true_input(axis): inputs[axis] for axis in groups.inputs}
    for name in groups.differing:
        units[BY_GROUP + name] = getattr(record.quantity(name), "unit", None)
    titles = group_titles(record.observations).items()
    return {title: attach_unit(record.draws[key], units[key]) for key, title in titles}


def group_table(record: Record) -> Table:
    """See `Posterior.groups`."""
    table = Table({"group": groups_of(record).labels})
    for name, draws in group_draws(record).items():
        low, median, high = np.quantile(np.asarray(draws), ndtr([-1, 0, 1]), axis=0)
        unit, error = getattr(draws, "unit", None), (high - low) / 2
        table[name] = Column(median, unit=unit, format=digits_format(median, error))
        table[f"{name}_err"] = Column(
            error, unit=unit and plain_unit(unit), format=digits_format(error, error)
        )
    return table


def common_motion(record: Record, indices: Array) -> tuple[Array, Array]:
    """Draws of the parameters (S, P) and of an offset (S, 1), for `without_groups`.

    They move as the objects' own relations do on average, and not as the mean of all
    possible groups does.
    """
    parameters, offset = record.parameters[indices], np.zeros((len(indices), 1))
    if (groups := record.observations.groups) is None:
        return parameters, offset
    shares = np.bincount(groups.codes) / len(groups.codes)
    if groups.has_offsets:
        offset += (record.draws[OFFSETS][indices] - record.group_offsets) @ shares[:, None]
    for column, name in enumerate(record.model.param_names):
        if name in groups.differing:
            own = record.draws[BY_GROUP + name][indices] - record.group_central[:, column]
            parameters[:, column] = record.central[column] + own @ shares
    return parameters, offset


def without_groups(record: Record, offsets_only: bool = False) -> Data:
    """The data, with each output and its cuts less how its group differs from the mean."""
    groups, data = record.observations.groups, record.data
    if groups is None:
        return data
    shifts = np.zeros_like(data.values)
    shifts[-1] = record.group_offsets[groups.codes] if offsets_only else record.group_shifts
    if (cuts := data.cuts) is not None:
        cuts = cuts._replace(above=cuts.above - shifts, below=cuts.below - shifts)
    return replace(data, values=data.values - shifts, cuts=cuts)


def population_for(
    record: Record, typical: Mixture, draw: Values, index: Array | None = None
) -> Mixture:
    """The scaled population of objects in these groups, given that of a typical group.

    Both have a last axis for the objects. For objects of unknown groups, the population is
    widened to the mean and covariance of all the groups together.
    """
    if (own := record.by_group) is None:
        return typical
    if SHIFTS in draw:
        own = own._replace(shifts=draw[SHIFTS], factors=draw[FACTORS])
    own = own.scaled(record.template.scaling)
    if isinstance(record, GroupRecord):
        index = np.array([record.group])
    if index is not None:
        return typical.moved(*own.of_objects(index))
    shares = np.bincount(groups_of(record).codes) / record.observations.data.size
    mean = own.shifts @ shares[:, None]
    whole = typical.moved(mean, np.sqrt(own.factors**2 @ shares[:, None]))
    between = (own.shifts - mean) * shares @ (own.shifts - mean).T
    return whole._replace(covs=whole.covs + between[..., None, None])
