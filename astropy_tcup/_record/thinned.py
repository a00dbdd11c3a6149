"""A weighted sample, thinned until it is a fair sample of its parent."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from .._inputs.data.observations import Observations
from .._model.arrays import Array
from .._model.regression import Regression
from .record import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class _ThinnedRecord(Record):
    source: Record
    kept: Array

    @cached_property
    def observations(self) -> Observations:
        return self.source.observations.only(self.kept)

    @cached_property
    def regression(self) -> Regression:
        return self.source.regression.take(self.kept)

    def sharing(self) -> dict[str, Any]:
        return self.source.sharing()


def thinned(record: Record) -> Record:
    """Each object is kept with a chance in proportion to its weight.

    The residuals of the whole sample are skewed by the way that it was chosen. Those of the
    objects that are kept are not, so they can be checked as usual.
    """
    if (weights := record.observations.data.weights) is None:
        return record
    kept = record.rng("thinning").random(len(weights)) * weights.max() <= weights
    same = {field.name: getattr(record, field.name) for field in fields(Record)}
    return _ThinnedRecord(**same, source=record, kept=np.asarray(kept))
