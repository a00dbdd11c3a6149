"""A list of fitted models that are the outputs of one fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._model.arrays import Array
from .._record.multivariate import OutputRecord
from .._record.record import Record


def scatter_correlation(record: Record) -> Array:
    """See `Posterior.scatter_correlation`."""
    if not isinstance(record, OutputRecord):
        return np.ones((record.size, 1, 1))
    return record.whole.correlation.matrices(record.draws, record.size)


def check_one_fit(records: Sequence[Record], name: str) -> None:
    """A list must be all that a fitter returned, in that order."""
    first: Any = records[0] if records else None
    if len(records) == 1 and not isinstance(first, OutputRecord):
        return
    if not (
        isinstance(first, OutputRecord)
        and len(records) == len(first.whole.outputs)
        and all(_is_output(own, first, number) for number, own in enumerate(records))
    ):
        raise ValueError(
            f"{name} is a list, so it must hold all the outputs of one fit, in the order "
            "that the fitter gave them. Pass separate fits one at a time, or for a figure, "
            "as a dict."
        )


def _is_output(record: Record, first: OutputRecord, number: int) -> bool:
    if not (isinstance(record, OutputRecord) and record.number == number):
        return False
    # Models that were pickled one by one have their own copies of the whole.
    own, wanted = record.whole.correlations, first.whole.correlations
    return own.keys() == wanted.keys() and all(
        np.array_equal(own[k], wanted[k]) for k in own
    )
