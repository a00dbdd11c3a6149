"""How far the true inputs lie beyond their limits.

The inputs say how many objects are behind a limit, but hardly how far. A fitted population
only extrapolates there, and an error in it would tilt the relation. So the distances that
it predicts are multiplied by a sampled factor, and the outputs have their say.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Self

import numpy as np

from ..data import AnyArray, Array, Data, Scaling
from ..measurement.components import Components
from ..part import Part, RoughFit, Unknown, Values
from ..trees import compiled_in

__all__ = ["DEPTHS", "Depths", "deepen", "edges_of"]

#: The name of the log factors. No parameter of a model can have a dot in its name.
DEPTHS = "limits.log_depth"
_PRIOR = 0.7  # the standard deviation of each


@dataclass(frozen=True)
class Depths(Part):
    """One factor for each input's upper limits, and one for its lower limits.

    They are kept but not reported.
    """

    kinds: tuple[tuple[int, int], ...] = compiled_in()  # each an input and a side

    @classmethod
    def of(cls, data: Data) -> Self:
        limits = enumerate(data.limits[:-1])
        return cls(tuple((k, side) for k, row in limits for side in (1, -1) if side in row))

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        return (LogDepths(len(self.kinds)),)

    def typical(self) -> Values:
        """Values for before there are any draws."""
        return {DEPTHS: np.zeros(len(self.kinds))}

    def prepare(self, values: Values) -> AnyArray:
        """As `deepen` takes them."""
        return values[DEPTHS]

    def restore(self, values: Values, scaling: Scaling) -> Values:
        return {DEPTHS: values[DEPTHS]}

    def scale(self, draws: Values, scaling: Scaling) -> Values:
        return {DEPTHS: draws[DEPTHS]}


def edges_of(data: Data, depths: Depths) -> Array:
    """(K + D, N): the listed inputs, and whether each object is of each kind of limit."""
    return np.vstack([data.inputs, *(data.limits[k] == side for k, side in depths.kinds)])


def deepen(
    components: Components,
    depths: Depths,
    log_depth: AnyArray,
    edges: AnyArray,
    xp: ModuleType = np,
) -> Components:
    """Stretch finished components away from their limits. See `edges_of`."""
    n_inputs = len(components.cov) - 1
    logs = [0 * edges[0]] * (n_inputs + 1)
    for index, (axis, _) in enumerate(depths.kinds):
        logs[axis] = logs[axis] + log_depth[index] * edges[n_inputs + index]
    factor = xp.exp(xp.stack(logs))[:, None]
    inputs = components.values[-n_inputs - 1 : -1]
    inputs = inputs + (factor[:-1] - 1) * (inputs - edges[:n_inputs, None])
    values = [components.values[: -n_inputs - 1], inputs, components.values[-1:]]
    cov = components.cov * factor * factor[:, None]
    return Components(components.log_weight, xp.concatenate(values), cov)


@dataclass(frozen=True)
class LogDepths(Unknown):
    """Each is normal about 0, where the population is taken at its word."""

    count: int = compiled_in()

    diagnosed = ()

    @property
    def size(self) -> int:
        return self.count

    def prior(self, values: Values) -> None:
        from numpyro import distributions as dist
        from numpyro import sample

        sample(DEPTHS, dist.Normal(0.0, _PRIOR), obs=values[DEPTHS])

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        return {DEPTHS: raw}, 0.0

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        return np.zeros(self.count), np.full(self.count, _PRIOR / 3)
