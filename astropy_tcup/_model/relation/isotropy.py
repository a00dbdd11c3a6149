"""The prior on a plane with orthogonal scatter, which treats all of the axes alike.

It is uniform in the direction of the plane's normal, and in its distance from the origin.
For K slopes b in the data's units, that is a density of (1 + |b|**2) ** (-(K + 2) / 2) in
the slopes and the intercept. If some parameters are fixed or have a prior of their own, it
is the same distribution given those.
"""

from typing import NamedTuple, Self

import numpy as np

from ..arrays import TINY, AnyArray, Array, namespace
from .variables import Affine

_ROUNDING = 1e-9


class Isotropy(NamedTuple):
    """Both maps act on the relation's variables."""

    slopes: Affine  # in the data's units
    held: Affine  # the part of them that no variable with this prior can change
    n_variables: AnyArray  # that have this prior

    @classmethod
    def of(cls, slopes: Affine, default: Array) -> Self:
        """``default`` marks the variables that take this prior."""
        # The inputs' units may differ by any factor, and must not decide the rank.
        sizes = np.abs(slopes.matrix).max(axis=1, initial=TINY, keepdims=True)
        axes, singular_values, _ = np.linalg.svd(slopes.matrix[:, default] / sizes)
        rank = int(np.sum(singular_values > _ROUNDING))
        span = axes[:, :rank] * (np.abs(axes[:, :rank]) > _ROUNDING) * sizes
        rest = np.linalg.qr(span, mode="complete")[0][:, rank:].T
        held = Affine(rest @ slopes.base, rest @ slopes.matrix)
        return cls(slopes, held, float(default.sum()))

    def log_density(self, variables: AnyArray) -> AnyArray:
        """Up to a constant."""
        whole, held = (
            namespace(variables).log1p((part(variables) ** 2).sum()) / 2
            for part in (self.slopes, self.held)
        )
        return held - (self.n_variables + 1) * whole
