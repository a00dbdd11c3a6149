"""The offsets that groups share."""

from dataclasses import replace

import numpy as np
from astropy.table import Column, Table
from scipy.special import ndtr

from .._inputs.data.conversions import plain_unit
from .._model.arrays import Array
from .._model.data import Data
from .._model.shared.base import OFFSETS
from .._record.digits import digits_format
from .._record.record import Record


def group_table(record: Record) -> Table:
    """See `Posterior.groups`."""
    groups, unit = record.observations.groups, record.observations.units[-1]
    if groups is None:
        raise ValueError("This fit has no groups. Pass groups= to the fitter's call.")
    low, median, high = np.quantile(record.draws[OFFSETS], ndtr([-1, 0, 1]), axis=0)
    table, error = Table({"group": groups.labels}), (high - low) / 2
    for name, values in (("offset", median), ("offset_err", error)):
        style = digits_format(values, error)
        table[name] = Column(values, unit=unit and plain_unit(unit), format=style)
    return table


def common_offset(record: Record) -> Array:
    """For each draw, the objects' mean offset, less what `without_offsets` takes off."""
    groups = record.observations.groups
    if groups is None:
        return np.zeros(record.size)
    offsets, shares = record.draws[OFFSETS], np.bincount(groups.codes) / len(groups.codes)
    return np.asarray(offsets @ shares - np.median(offsets, axis=0) @ shares)


def without_offsets(record: Record) -> Data:
    """The data, with each output and its cuts less the median offset of any group."""
    groups, data = record.observations.groups, record.data
    if groups is None:
        return data
    shifts = np.zeros_like(data.values)
    shifts[-1] = np.median(record.draws[OFFSETS], axis=0)[groups.codes]
    if (cuts := data.cuts) is not None:
        cuts = cuts._replace(above=cuts.above - shifts, below=cuts.below - shifts)
    return replace(data, values=data.values - shifts, cuts=cuts)
