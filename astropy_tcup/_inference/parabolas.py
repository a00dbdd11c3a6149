"""Each object's log likelihood, as a parabola in its group's random effects.

One parabola is in the relation's value at the object, and another is in the log of its
scatter. The effects change those two nearly linearly, as in the Gauss-Newton method.
"""

from typing import NamedTuple

import numpy as np

from .._model.arrays import TINY, Array
from .._model.part import Values
from .._model.relation.prior import VARIABLES
from .._model.shared.covariance import Correlated
from .effects import with_rows
from .objects.evaluation import log_outputs
from .setup import Setup

# For finite differences: in a variable or an effect, and in the log of the scatter.
_NUDGE, _LOG_NUDGE = 1e-4, 0.1
_LEAST = 1e-12  # as a share of a variance or a weight


class Parabola(NamedTuple):
    """In one scaled quantity, for N objects."""

    step: Array  # (N,), from its present value to the best
    weight: Array  # (N,)
    design: Array  # (J, N), its derivative by each effect of the object's group
    by_variable: Array  # (D, N), and by each of the relation's variables


class Parabolas:
    """The two of them, at these values of the parameters and their effects (J, G)."""

    def __init__(self, setup: Setup, values: Values, effects: Array) -> None:
        self._setup, self._values, self._effects = setup, values, effects
        # A covariance's offsets are not those of groups, and simply add to the output.
        self._by_group = not isinstance(setup.regression.shared, Correlated)
        centre, size = values[VARIABLES], setup.regression.data.size
        highest = setup.relation.variables.bounds[1]
        self._nudges = np.diag(np.where(centre + _NUDGE > highest, -_NUDGE, _NUDGE))

        moments = setup.regression.moments(self._at(centre, effects))
        here = np.array([-moments.residual, np.log(moments.scatter) / 2])
        changes = [
            (self._quantities(centre + a, effects) - here) / a.sum() for a in self._nudges
        ]
        by_variable = np.reshape(changes, (-1, 2, size))
        design = self._design(centre, here)

        variance = moments.variance + moments.scatter + _LEAST * setup.noise**2
        #: (N,): the share of each residual's variance that is intrinsic scatter.
        self.share = moments.scatter / variance
        step = np.sqrt(variance) / 3
        moves = [(side * step, 1.0) for side in (-1, 0, 1)]
        if design[:, 1].any():
            moves += [(0 * step, np.exp(side * _LOG_NUDGE)) for side in (-1, 1)]
        below, middle, above, *widths = self._log_likelihoods(moves)

        score = np.nan_to_num(above - below) / (2 * step)
        curvature = (2 * middle - below - above) / step**2
        # In a heavy tail the curvature has the wrong sign, and a step must not overshoot.
        least = np.abs(score) / np.maximum(np.abs(moments.residual), 2 * np.sqrt(variance))
        weight = np.fmax(np.fmax(curvature, least), _LEAST / variance)
        self.output = Parabola(score / weight, weight, design[:, 0], by_variable[:, 0])

        # For the scatter we take the Fisher information of a normal, with the same guard.
        score = (
            np.nan_to_num(widths[1] - widths[0]) / (2 * _LOG_NUDGE) if widths else 0 * step
        )
        weight = np.maximum(2 * self.share**2, np.abs(score)) + TINY
        self.scatter = Parabola(score / weight, weight, design[:, 1], by_variable[:, 1])

    def change_in_design(self) -> Array:
        """(D, J, N): the derivative of the output's design by each variable."""
        places, changes = self._values[VARIABLES] + self._nudges, []
        for place, nudge in zip(places, np.diag(self._nudges), strict=True):
            design = self._design(place, self._quantities(place, self._effects))
            changes.append((design[:, 0] - self.output.design) / nudge)
        return np.reshape(changes, (-1, *self.output.design.shape))

    def _at(self, variables: Array, effects: Array) -> Values:
        regression = self._setup.regression
        values = self._values | self._setup.relation.variables.named(variables)
        for part, rows in with_rows(regression.effects) if self._by_group else ():
            values |= part.outcome(effects[rows], values, regression.scaling)
        return values

    def _quantities(self, variables: Array, effects: Array) -> Array:
        """(2, N): the relation less the output, and the log of the scatter."""
        moments = self._setup.regression.moments(self._at(variables, effects))
        return np.array([-moments.residual, np.log(moments.scatter) / 2])

    def _design(self, variables: Array, here: Array) -> Array:
        """(J, 2, N): the derivatives of those quantities by each effect."""
        if not self._by_group:
            return np.array([[[1.0], [0.0]]]) + 0 * here
        nudged = self._effects + _NUDGE * np.eye(len(self._effects))[..., None]
        return (
            np.array([self._quantities(variables, own) - here for own in nudged]) / _NUDGE
        )

    def _log_likelihoods(self, moves: list[tuple[Array, float]]) -> Array:
        """Each object's, for each shift (N,) of the relation and factor on the scatter."""
        values, pieces, first = self._at(self._values[VARIABLES], self._effects), [], 0
        for chunk in self._setup.regression.chunks():
            prediction = chunk.predict(values)
            rows = slice(first, first := first + chunk.data.size)
            pieces.append([log_outputs(chunk, prediction, a[rows], b) for a, b in moves])
        return np.hstack(pieces)
