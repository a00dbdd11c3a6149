"""The parameters of a relation, and their constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array
from ..user_prior import UserPrior


class Wave(NamedTuple):
    """A periodic term of a model. The first three fields are indices of its parameters."""

    amplitude: int
    frequency: int
    phase: int  # in cycles
    tied: bool  # whether its frequency follows another parameter
    #: From inputs, residuals and weights, to the frequencies at a periodogram's peaks.
    peaks: Callable[[Array, Array, Array], Array]
    cycle_start: float | None = None  # if the phase is to be reported within one cycle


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
    waves: tuple[Wave, ...] = ()
    # (P, P): a phase or an intercept gains drift @ values between an input of zero and the
    # middle of the data. A fit takes it there, where it is independent of the frequency or
    # the slope. The priors and the result then do not depend on the origin of time.
    drift: Array | None = None

    @cached_property
    def owners(self) -> Array:
        """The indices of the free ones. Any that drift come first."""
        still = np.ones_like(self.free) if self.drift is None else ~self.drift.any(axis=1)
        order = np.argsort(still, kind="stable")
        return order[self.free[order]]

    @cached_property
    def from_middle(self) -> Array:
        """(D, D): from their values in the middle of the data, to their own."""
        owners, identity = self.owners, np.eye(len(self.owners))
        if self.drift is None:
            return identity
        return solve_triangular(identity + self.drift[np.ix_(owners, owners)], identity)

    def rising(self, owners: Array) -> list[list[int]]:
        """For each broken line, the places of its free knots among some parameters."""
        places = owners.tolist()
        return [[places.index(i) for i in own if i in places] for own in self.knots]

    def wrapped(self, values: Array) -> Array:
        """Values (S, P), with any phase that has a cycle of its own brought into it."""
        values = values.copy()
        for wave in self.waves:
            if (start := wave.cycle_start) is not None:
                values[:, wave.phase] = start + (values[:, wave.phase] - start) % 1
        return values
