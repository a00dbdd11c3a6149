"""Find what a model is linear in, by probing what it computes."""

from collections.abc import Callable

import numpy as np

from ..._model.arrays import Array
from ..._model.data import Data, Scaling
from ..._model.relation.linear import Evaluate, design, plane_probes


def _passes(test: Callable[[], bool]) -> bool:
    try:
        with np.errstate(all="ignore"):
            return test()
    except Exception:  # a linear model is defined everywhere, so this one is not
        return False


def is_linear(function: Evaluate, trials: Array, data: Data) -> bool:
    """Whether the values at the data are linear in the parameters.

    ``trials`` are three evenly spaced sets of allowed values. Only a model that is
    straight along those is tried farther out.
    """

    def test() -> bool:
        near = function(trials, data.inputs)
        # Terms that cancel, as a polynomial's may, leave more than the usual rounding.
        if not _negligible(near[0] - 2 * near[1] + near[2], 1e4 * np.abs(near).max()):
            return False
        rows = design(function, trials.shape[1], data.inputs)
        terms, base = rows[:-1], rows[-1]
        # Values that move the model by about the data's size, and far less and more.
        sizes = np.abs(terms).max(axis=1)
        natural = (np.abs(data.output).max() or 1.0) / np.where(sizes > 0, sizes, 1.0)
        mixed = np.linspace(0.3, 1.9, len(terms))
        signs = (-1.0) ** np.arange(len(terms))
        shares = [mixed * share for share in (1, -1e-3, 1e3 * signs, -1e3 * signs)]
        probes = np.vstack([trials[1], mixed, *(natural * share for share in shares)])
        errors = function(probes, data.inputs) - base - probes @ terms
        return _negligible(errors, (np.abs(probes) @ sizes + np.abs(base).max())[:, None])

    return _passes(test)


def is_plane(function: Evaluate, size: int, data: Data, scaling: Scaling) -> bool:
    """Whether each term of a linear model is linear in the inputs too.

    That must hold wherever a true input could be.
    """

    def test() -> bool:
        corners = plane_probes(scaling)
        origin, steps = corners[:, :1], np.diag(corners[:, 1:] - corners[:, :1])
        at_corners = design(function, size, corners)
        slopes = (at_corners[:, 1:] - at_corners[:, :1]) / steps
        reach = 5 * np.minimum(data.errors[:-1], 1e3 * scaling.spread[:-1, None])
        beyond = origin + steps[:, None] * [-0.37, 0.61]
        for inputs in (beyond, data.inputs, data.inputs - reach, data.inputs + reach):
            errors = design(function, size, inputs) - at_corners[:, :1]
            errors -= slopes @ (inputs - origin)
            farthest = np.abs(inputs - origin).max(axis=1)
            scale = np.abs(at_corners).max(axis=1) + np.abs(slopes) @ farthest
            if not _negligible(errors, scale[:, None]):
                return False
        return True

    return _passes(test)


def _negligible(errors: Array, size: Array | float) -> bool:
    return bool(np.isfinite(size).all() and (np.abs(errors) <= 1e-11 * size).all())
