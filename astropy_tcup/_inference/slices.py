"""Choose how finely to integrate over the true inputs of a curve.

Each object's range of true inputs is cut into slices, within which the curve is straight.
We add slices until doubling their number changes the log likelihood by less than 0.003 for
each object, on average.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from .._model.arrays import Array
from .._model.part import RoughFit, Values
from .._model.population.fixed import TABULATED_SLICES
from .._model.population.tabulated import Tabulated
from .._model.regression import Regression
from .._model.relation import Curve
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.shared.effects import BY_GROUP
from .._model.shared.parameters import GroupParameters
from .objects.evaluation import log_outputs

# Each number of slices, and the finer one that it is judged by. With 0, none are cut.
_SLICES = {0: 16, 8: 16, 12: 24, 16: 32, 24: 48, 32: 64, 64: 128, 128: 256}
_TOLERANCE = 0.003  # with which posteriors match brute-force integration in the tests

OBJECTS = 300  # that are looked at
_MAX_SLICES = 10_000_000  # of all the objects together, which take about 2 GB


def enough_slices(
    regression: Regression, parameters: Values, rough: RoughFit
) -> tuple[int, bool]:
    """The number for a curve near these parameters, and whether any number was enough."""
    if not (isinstance(regression.relation, Curve) and regression.noisy.size):
        return 0, True
    parts, data = regression.parts, regression.data
    if rough.offsets is not None:
        data = data.with_output(data.output - rough.offsets[regression.shared.index])
    rows = np.flatnonzero(rough.members.rows) if rough.members else np.arange(data.size)
    if regression.relation.broken:  # which is exact without any, but for limits and cuts
        rows = rows[(data.limit[rows] != 0) | data.selected]
        if not rows.size:
            return 0, True
    some = replace(regression, data=data).without_options()
    if rough.groups is not None:  # each group's own curve, with the scatter of them all
        own = (p for p in parts.extensions if isinstance(p, GroupParameters))
        extensions = tuple(replace(part, with_scatter=False) for part in own)
        some = replace(some, parts=some.parts._replace(extensions=extensions))
        names = (BY_GROUP + name for name in regression.names)
        parameters = parameters | dict(zip(names, rough.groups.values, strict=True))
    some = some.take(rows[:: max(1, len(rows) // OBJECTS)])
    values = parameters | narrow_scatter(regression, rough)

    def log_likelihoods(slices: int) -> Array:
        sliced = replace(some, slices=slices)
        return log_outputs(sliced, sliced.predict(values))

    return fewest_slices(regression, log_likelihoods)


def narrow_scatter(regression: Regression, rough: RoughFit) -> Values:
    """The narrower the scatter, the more the slices matter, so we try a narrow one."""
    parts = regression.parts
    narrow = np.float64(rough.scatter * parts.scaling.spread[-1] / 4)
    width = narrow if parts.sigma_68.fixed is None else parts.sigma_68.fixed
    return parts.scatter.start(rough) | {SIGMA_68.name: width}


def fewest_slices(
    regression: Regression, log_likelihoods: Callable[[int], Array]
) -> tuple[int, bool]:
    """As `enough_slices`, given some objects' log likelihoods for any number of slices."""
    log_likelihoods, size = cache(log_likelihoods), regression.data.size

    def suffices(slices: int) -> bool:
        change = np.abs(log_likelihoods(_SLICES[slices]) - log_likelihoods(slices))
        return bool(np.minimum(change, 1).mean() < _TOLERANCE)

    tabulated = isinstance(regression.parts.population.fixed, Tabulated)
    counts = (count for count in _SLICES if count >= TABULATED_SLICES * tabulated)
    found = next(filter(suffices, counts), None)
    slices = max(_SLICES.values()) if found is None else found
    terms = replace(regression, slices=slices).n_terms
    if slices and size * terms > _MAX_SLICES:
        raise ValueError(
            f"There are {size:,} points, and the limit for this model is "
            f"{_MAX_SLICES // terms:,}: it bends so sharply within the error bars of its "
            f"input that each point needs {terms:,} slices. Fit a random subset."
        )
    return slices, found is not None
