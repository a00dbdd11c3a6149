"""Coordinates for a plane whose population is sampled along with it.

Noise in an input dilutes its slope, by an amount that depends on the population's width.
So the posterior is a curved ridge, which sampling the diluted slope straightens.
"""

from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from ..data import AnyArray, Array
from .default_prior import Affine

__all__ = ["Dilution"]

# Along the ridge the slope goes as the reliability to the power -1 where the data's
# covariance sets it, and -1/2 where the output's variance does.
_POWER = 0.75
_FLOOR = 0.05  # keeps the map tame where the prior on the slope takes over


class Dilution(NamedTuple):
    """Each of the first three fields is (K,)."""

    noise: AnyArray  # a typical error, squared
    mean: AnyArray  # of the first guess at the population
    variance: AnyArray
    to_coefficients: Affine
    inverse: AnyArray  # of that map's matrix

    @classmethod
    def of(
        cls, errors: Array, mean: Array, variance: Array, to_coefficients: Affine
    ) -> Self:
        """``errors`` is (K, N)."""
        noise = np.median(errors, axis=1) ** 2
        return cls(
            noise, mean, variance, to_coefficients, np.linalg.inv(to_coefficients.matrix)
        )

    def _reliability(self, variance: AnyArray) -> AnyArray:
        return (variance + _FLOOR * self.noise) / (variance + (1 + _FLOOR) * self.noise)

    def undo(
        self, variables: AnyArray, mean: AnyArray, variance: AnyArray, xp: ModuleType
    ) -> tuple[AnyArray, AnyArray]:
        """The variables for a population of these moments, and the log Jacobian."""
        reliability, slopes = (
            self._reliability(variance),
            self.to_coefficients(variables)[..., 1:],
        )
        log_gain = _POWER * xp.log(self._reliability(self.variance) / reliability)
        steeper = slopes * xp.expm1(log_gain)
        # The plane turns about the mean of the true inputs, and not that of the measured.
        moved = (1 - reliability) * (mean - self.mean)
        lower = (steeper * self.mean + (slopes + steeper) * moved).sum(
            axis=-1, keepdims=True
        )
        change = xp.concatenate([-lower, steeper], axis=-1)
        return Affine(variables, self.inverse)(change), log_gain.sum(axis=-1)
