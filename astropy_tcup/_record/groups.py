"""One group of a fit, as if it were a fit of its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs.data.observations import Observations
from .._model.arrays import Array
from .._model.part import Declaration
from .._model.regression import Regression
from .._model.relation import Curve
from .._model.shared.base import OFFSETS
from .._model.shared.effects import BY_GROUP
from .record import Record

_DIAGNOSTICS = ("rhat", "ess_bulk", "ess_tail")


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupRecord(Record):
    """It has that group's objects and parameters. Its draws line up with the others'."""

    whole: Record
    group: int

    @cached_property
    def _rows(self) -> Array:
        assert self.whole.observations.groups is not None
        return np.asarray(self.whole.observations.groups.codes == self.group)

    @cached_property
    def observations(self) -> Observations:
        return self.whole.observations.only(self._rows)

    @cached_property
    def regression(self) -> Regression:
        return self.whole.regression.take(self._rows)

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        """Without those that say how the groups differ."""
        higher = [d for p in self.regression.parts.hyperpriors for d in p.declarations()]
        return {name: d for name, d in self.whole.declarations.items() if d not in higher}


def group_record(whole: Record, group: int, with_offset: bool = True) -> GroupRecord:
    """For the group with this index. Any offset is added to the model's constant term."""
    groups, names = whole.observations.groups, whole.model.param_names
    assert groups is not None
    own = {name: whole.draws[BY_GROUP + name][:, group] for name in groups.differing}
    sources, draws = {name: name for name in own}, dict(whole.draws)
    if groups.has_offsets and with_offset:
        name, factor = _holder_of_offsets(whole)
        own[name] = (draws | own)[name] + draws[OFFSETS][:, group] / factor
        sources.setdefault(name, "offset")
        draws[OFFSETS] = 0 * draws[OFFSETS]
    draws |= own
    draws |= {
        BY_GROUP + k: own[k][:, None].repeat(len(groups.labels), 1)
        for k in groups.differing
    }
    tied = whole.template.function.tie(np.column_stack([draws[name] for name in names]))
    draws |= zip(names, tied.T, strict=True)

    rows, info = groups.codes == group, dict(whole.info)
    label = groups.labels.tolist()[group]
    for kind in _DIAGNOSTICS:
        found = {k: v for k, v in info[kind].items() if k in whole.declarations}
        keys = {name: f"{source}[{label}]" for name, source in sources.items()}
        info[kind] = found | {k: info[kind][v] for k, v in keys.items() if v in info[kind]}
    info["n_points"], info["n_limits"] = map(
        int, (rows.sum(), whole.observations.data.limited[rows].sum())
    )
    info["n_dropped"] = len(whole.observations.used) - info["n_points"]
    same: dict[str, Any] = whole.__getstate__() | {"draws": draws, "info": info}
    return GroupRecord(**same, whole=whole, group=group)


def _holder_of_offsets(record: Record) -> tuple[str, float]:
    found = constant_term(record) if record.template.function.pointwise else None
    if found is None:
        raise ValueError(
            f"This {type(record.model).__name__} has no constant term in which for_group "
            "could put a group's offset. Add a Const1D to the model, or use "
            "predict(..., groups=label)."
        )
    return found


def constant_term(record: Record) -> tuple[str, float] | None:
    """The parameter that only adds to the output, and what a change of 1 in it adds."""
    relation, unit = record.template.relation, record.template.scaling.spread[-1]
    relation = relation.guarded() if isinstance(relation, Curve) else relation
    some, names = record.parameters[record.spaced(2)], record.model.param_names
    steps, here = unit * np.array([[1], [2]]), relation.at_data(some)
    for name in sorted(names, key=lambda name: name not in record.free):
        moved = relation.at_data(some + steps * np.equal(name, names))
        factors = ((moved - here) * unit / steps)[np.isfinite(here)]
        if factors.size and factors[0] and np.allclose(factors, factors[0], 1e-6, 0):
            return name, float(factors.mean())
    return None
