"""The parameters of a relation, and their constraints."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..user_prior import UserPrior


@dataclass(frozen=True)
class Parameters:
    """A model's P parameters, in the data's units."""

    names: tuple[str, ...]
    values: Array  # (P,), the caller's
    free: Array  # (P,), neither fixed nor tied
    bounds: Array  # (2, P), infinite for none; within the support of any prior
    priors: tuple[UserPrior | None, ...]  # None for the default
    # Those of which each group has an independent value. They are not marked as free, since
    # the part for the groups samples them.
    varied: tuple[str, ...] = ()
    knots: tuple[tuple[int, ...], ...] = ()  # the indices of each broken line's, which rise

    @property
    def owners(self) -> Array:
        """The indices of the free ones, in the order in which a curve's fit takes them."""
        return np.flatnonzero(self.free)

    def rising(self, owners: Array) -> list[list[int]]:
        """For each broken line, the places of its free knots among some parameters."""
        places = owners.tolist()
        return [[places.index(i) for i in own if i in places] for own in self.knots]
