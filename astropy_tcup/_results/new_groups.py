"""The groups of new objects, for a prediction: known ones, or new ones drawn at random."""

from typing import Any, NamedTuple

import numpy as np

from .._model.arrays import Array
from .._model.data import Groups
from .._model.part import Values
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.shared.base import OFFSETS
from .._model.shared.effects import BY_GROUP
from .._model.shared.groups import SIGMA_GROUP
from .._model.shared.means import COEFFICIENTS
from .._model.shared.pooled import FACTOR, MEDIAN_SIGMA_68
from .._record.record import Record


class NewGroups(NamedTuple):
    """For S draws and M objects."""

    parameters: Array  # (S, P), those that all have in common
    own: Values  # each (S, M): the parameters that differ
    offset: Any = 0.0  # (S, M)
    scatter: Any = 1.0  # (S, M), a factor on sigma_68
    index: Any = None  # (M,), equal for objects whose parameters are

    def relation(self, record: Record, inputs: Array) -> Array:
        """(S, M), with the offsets, at inputs (K, M) or (K, S, M)."""
        function, names = record.template.function, record.model.param_names
        if not self.own:
            return np.asarray(function(self.parameters, inputs) + self.offset)
        values, parameters = (
            np.empty((len(self.parameters), inputs.shape[-1])),
            self.parameters.copy(),
        )
        for group in np.unique(self.index):
            columns = np.flatnonzero(self.index == group)
            for name, draws in self.own.items():
                parameters[:, names.index(name)] = draws[:, columns[0]]
            values[:, columns] = function(function.tie(parameters), inputs[..., columns])
        return np.asarray(values + self.offset)


def groups_for(
    record: Record,
    index: Array | None,
    indices: Array,
    count: int,
    rng: np.random.Generator | None = None,
) -> NewGroups:
    """For ``count`` objects in the groups with this ``index``, at the draws ``indices``.

    With no index, each is in a random new group, or with no ``rng`` in the mean one.
    """
    groups, parameters = record.observations.groups, record.parameters[indices]
    if groups is not None and index is not None:
        at = np.ix_(indices, index)
        own = {name: record.draws[BY_GROUP + name][at] for name in groups.differing}
        offset = record.draws[OFFSETS][at] if groups.has_offsets else 0.0
    elif groups is not None and rng is not None:
        own, offset = _drawn(record, groups, indices, count, rng)
        index = np.arange(count)
    else:
        return NewGroups(parameters, {})
    scatter = 1.0
    if SIGMA_68.name in own:
        scatter = own.pop(SIGMA_68.name) / record.draws[SIGMA_68.name][indices, None]
    return NewGroups(parameters, own, offset, scatter, index)


def _drawn(
    record: Record, groups: Groups, indices: Array, count: int, rng: np.random.Generator
) -> tuple[Values, Any]:
    """The parameters that differ, and the offsets."""
    draws, shape, own = record.draws, (len(indices), count), {}
    if groups.vary:
        at = indices[:, None], rng.choice(groups.codes, shape)
        own = {name: draws[BY_GROUP + name][at] for name in groups.vary}
    if groups.pool:
        normals = rng.standard_normal((len(indices), len(groups.pool), count))
        changes = (draws[FACTOR][indices] @ normals).swapaxes(0, 1)
        for name, change in zip(groups.pool, changes, strict=True):
            if name == SIGMA_68.name:
                own[name] = draws[MEDIAN_SIGMA_68][indices, None] * np.exp(change)
            else:
                low, high = record.model.bounds[name]
                bounds = -np.inf if low is None else low, np.inf if high is None else high
                own[name] = np.clip(draws[name][indices, None] + change, *bounds)
    if not groups.has_offsets and groups.trend is None:
        return own, 0.0
    return own, offset_width(record, indices) * rng.standard_normal(shape)


def offset_width(record: Record, indices: Array) -> Array:
    """(S, 1): the standard deviation of a new group's offset, if groups have any."""
    groups, variance = record.observations.groups, np.zeros((len(indices), 1))
    if groups is None:
        return variance
    if groups.errors is not None:  # of several known widths, it has the root mean square
        variance += np.mean(groups.errors**2)
    elif groups.has_offsets:
        variance += record.draws[SIGMA_GROUP.name][indices, None] ** 2
    if groups.trend is not None:  # its mean inputs are not known
        means = record.draws[COEFFICIENTS][indices] @ groups.trend
        variance += np.var(record.template.scaling.spread[-1] * means, 1, keepdims=True)
    return np.sqrt(variance)
