"""What the samplers need for the knots of a broken line."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._model.arrays import AnyArray, Array, namespace
from .._model.model import Parts
from .._model.part import Values
from .._model.relation.parameters import Parameters
from .._model.relation.variables import Variables
from .._model.scatter.segments import SegmentScatter
from .._model.trees import Tree, compiled_in

_CLEAR = 0.995  # of the draws, which must agree on the sign of a change
_INSIDE = 1e-3  # of its range, by which a start is kept from a knot's bounds


@dataclass(frozen=True)
class KnotCoordinates(Tree):
    """The logit of each knot's place between the knot before it and its upper bound.

    That keeps them in order. It also stretches the ends of the range, where a knot that is
    not needed spends most of its time. Arrays are (D,), and follow the `Variables`.
    """

    base: AnyArray  # a knot is base + unit x its variable
    unit: AnyArray
    bounds: AnyArray  # (2, D), of the parameters
    lines: tuple[tuple[int, ...], ...] = compiled_in()  # each broken line's knots, by index
    logits: AnyArray = None  # at the rough fit, where the variables are zero
    rates: AnyArray = None  # of each logit with its variable, there

    @classmethod
    def of(cls, variables: Variables) -> Self:
        owners, parameters = variables.owners, variables.parameters
        base, matrix = variables.to_parameters
        own = base[owners], np.diag(matrix[owners]), parameters.bounds[:, owners]
        lines = tuple(map(tuple, parameters.rising(owners)))
        logits, rates = cls(*own, lines)._logits(np.zeros(len(owners)))
        return cls(*own, lines, logits, rates)

    @property
    def places(self) -> list[int]:
        return [place for line in self.lines for place in line]

    def __call__(self, free: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The variables, from some whose knots are unconstrained, and the log Jacobian."""
        xp, variables, log_jacobian = namespace(free), list(free), 0.0
        for line in self.lines:
            knot = -np.inf
            for j in line:
                low, high = xp.maximum(self.bounds[0, j], knot), self.bounds[1, j]
                logit = self.logits[j] + self.rates[j] * free[j]
                below, above = -xp.logaddexp(0, -logit), -xp.logaddexp(0, logit)
                knot = low + (high - low) * xp.exp(below)
                variables[j] = (knot - self.base[j]) / self.unit[j]
                log_jacobian += xp.log(high - low) + below + above
        return xp.stack(variables), log_jacobian

    def inverse(self, variables: Array) -> Array:
        free, (logits, _) = variables.copy(), self._logits(variables)
        free[self.places] = ((logits - self.logits) / self.rates)[self.places]
        return free

    def _logits(self, variables: Array) -> tuple[Array, Array]:
        """Of some variables, and their derivatives."""
        logits, rates = np.zeros(len(variables)), np.ones(len(variables))
        for line in self.lines:
            knot = -np.inf
            for j in line:
                low, high = max(self.bounds[0, j], knot), self.bounds[1, j]
                share = (self.base[j] + self.unit[j] * variables[j] - low) / (high - low)
                share = np.clip(share, _INSIDE, 1 - _INSIDE)
                knot, logits[j] = low + (high - low) * share, np.log(share / (1 - share))
                # A knot that starts at a bound would otherwise get a vast step.
                rates[j] = min(self.unit[j] / ((high - low) * share * (1 - share)), 4)
        return logits, rates


def spare_knots(parameters: Parameters, parts: Parts, draws: Values) -> list[str]:
    """The free knots at which neither the slope nor the scatter clearly changes.

    A knot that leaves almost no objects on a segment is one of them.
    """
    names, segments, spare = np.array(parameters.names), parts.find(SegmentScatter), []

    def changes(along: list[str]) -> Array:
        steps = np.diff([draws[name] for name in along], axis=0)
        return np.maximum((steps > 0).mean(axis=1), (steps < 0).mean(axis=1)) > _CLEAR

    for knots in map(list, parameters.knots):
        needed = changes(names[knots[0] - len(knots) - 1 : knots[0]].tolist())
        if segments is not None:
            needed |= changes([one.name for one in segments.declarations()])
        spare += names[knots][parameters.free[knots] & ~needed].tolist()
    return spare
