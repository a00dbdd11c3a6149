"""Parameters that have a value for each group. varied.py and pooled.py give their priors.

true y ~ StudentT(nu, relation(true x; parameters of its group), sigma of its group)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import AnyArray, Array, namespace
from ..data import Scaling
from ..part import RoughFit, Values
from ..products import gather
from ..scatter.sigma_68 import SIGMA_68
from ..trees import compiled_in
from .effects import BY_GROUP, RandomEffects

GROUP_SIGMA_68 = BY_GROUP + SIGMA_68.name


@dataclass(frozen=True, kw_only=True)
class GroupParameters(RandomEffects):
    """Its effects are whitened combinations of J parameters, and then any for sigma_68."""

    names: tuple[str, ...] = compiled_in()  # of those parameters
    with_scatter: bool = compiled_in()
    # From a change in them to that in a linear relation's coefficients, or in all of a
    # curve's parameters.
    matrix: AnyArray
    whitening: AnyArray = None  # (J, J), from the effects to a change in the parameters

    def columns(self, rough: RoughFit) -> list[int]:
        """The places of its parameters among all of the model's."""
        assert rough.groups is not None
        return [rough.groups.parameters.names.index(name) for name in self.names]

    def unwhitened(self, effects: AnyArray) -> AnyArray:
        """(J, G): the changes in its parameters."""
        return (self.whitening[..., None] * effects[: len(self.names)]).sum(axis=1)

    def diagnosed(self) -> list[tuple[str, int]]:
        names = *self.names, *[SIGMA_68.name] * self.with_scatter
        return [(BY_GROUP + name, group) for name in names for group in range(self.count)]

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        if self.names:
            changes = [values[BY_GROUP + name] - values[name] for name in self.names]
            relation = ingredients.relation.for_groups(self.matrix, changes, self.index)
            ingredients = ingredients._replace(relation=relation)
        if self.with_scatter:
            ratio = gather(values[GROUP_SIGMA_68] / values[SIGMA_68.name], self.index)
            ingredients = ingredients._replace(sigma_68=ingredients.sigma_68 * ratio)
        return ingredients


def parameters_of_groups(values: Values, names: Sequence[str]) -> Array:
    """(..., G, P), for one draw or many. G is 1 if no parameter differs between groups."""
    columns = (
        values.get(BY_GROUP + name, np.asarray(values[name])[..., None]) for name in names
    )
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def with_corner(matrix: AnyArray, corner: AnyArray) -> AnyArray:
    """Matrices (J, J, G) with one more row and column, which are zero but for a corner."""
    last = np.eye(len(matrix) + 1)[-1]
    padded = namespace(matrix).pad(matrix, [(0, 1), (0, 1), (0, 0)])
    return padded + np.outer(last, last)[..., None] * corner
