"""The likelihood of a normal vector, some of whose entries are limits or missing.

We take the entries one at a time, each given those before it. A missing one is passed over,
which marginalises it. The detections come first, and each has a normal density. Then each
limit has a normal distribution function.

With several limits, each depends on the unknown values behind the earlier ones. We average
over those values at quasi-random points, taking the tightest limit first (the GHK method:
Geweke 1991; Genz 1992, J. Comput. Graph. Stat. 1, 141). One limit is exact.

A vector is a list of arrays, and a covariance is the rows of its lower triangle. XLA makes
code from those that is about twice as fast as from stacked arrays.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from ..arrays import LOG_ROOT_2PI, TINY, AnyArray, namespace

_SURE = 30.0  # sigmas, within which the normal distribution function does not underflow


class Gaussian(NamedTuple):
    """It may have further entries after the M measured ones, which are then predicted."""

    residual: list[AnyArray]  # each listed value, less the mean
    cov: list[list[AnyArray]]  # row i has i + 1 entries
    log_p: AnyArray = 0.0  # of what it is given so far
    log_ceiling: AnyArray = 0.0  # the most that this could be, for any residuals

    def entry(self, i: int, k: int) -> AnyArray:
        """Of the covariance."""
        return self.cov[max(i, k)][min(i, k)]

    def given_detections(self, detected: Sequence[AnyArray], keep: bool) -> "Gaussian":
        """Only the entries after the M are brought up to date, unless we ``keep`` all."""
        own = Gaussian(list(self.residual), [list(row) for row in self.cov])
        xp, chi_square, determinant = namespace(*self.cov[-1]), 0.0, 1.0
        for j, present in enumerate(detected):
            variance = xp.where(present > 0, own.cov[j][j], 1.0)
            precision = present / variance
            chi_square = chi_square + own.residual[j] ** 2 * precision
            determinant = determinant * variance
            rest = range(0 if keep else j + 1, len(own.residual))
            column, distance = {i: own.entry(i, j) for i in rest}, own.residual[j]
            for i in rest:
                gain = column[i] * precision
                own.residual[i] = own.residual[i] - gain * distance
                for k in range(rest.start, i + 1):
                    own.cov[i][k] = own.cov[i][k] - gain * column[k]
        log_ceiling = -xp.log(determinant) / 2 - sum(detected) * LOG_ROOT_2PI
        return own._replace(log_p=log_ceiling - chi_square / 2, log_ceiling=log_ceiling)

    def given_limits(
        self, sides: Sequence[AnyArray], uniforms: Sequence[AnyArray]
    ) -> "Gaussian":
        """Each uniform number sets the value behind one limit, from the tightest on."""
        xp, log_p = namespace(*self.cov[-1]), self.log_p
        special: Any = scipy.special if xp is np else jax.scipy.special
        own, sides, size = self, list(sides), len(self.residual)
        for uniform in uniforms:
            # Find the tightest limit that is left. With none, nothing changes.
            margin, index, scale = _SURE, -1, 0.0
            for j, side in enumerate(sides):
                inverse = side / xp.sqrt(xp.where(side != 0, own.cov[j][j], 1.0) + TINY)
                tighter = (side != 0) & (own.residual[j] * inverse < margin)
                margin = xp.where(tighter, own.residual[j] * inverse, margin)
                index, scale = (
                    xp.where(tighter, j, index),
                    xp.where(tighter, inverse, scale),
                )
            sides = [xp.where(index == j, 0.0, side) for j, side in enumerate(sides)]
            log_p = log_p + special.log_ndtr(margin)

            within = xp.maximum(margin, -_SURE)
            sigmas = special.ndtri(uniform * special.ndtr(within)) + margin - within
            column = [
                scale * sum((index == j) * own.entry(i, j) for j in range(len(sides)))
                for i in range(size)
            ]
            own = own._replace(
                residual=[
                    a - b * sigmas for a, b in zip(own.residual, column, strict=True)
                ],
                cov=[
                    [a - column[i] * column[k] for k, a in enumerate(row)]
                    for i, row in enumerate(own.cov)
                ],
            )
        return own._replace(log_p=log_p)


def with_scatter(residuals: Any, variance: AnyArray, keep: bool = False) -> Gaussian:
    """For `VectorResiduals` whose intrinsic covariance is multiplied by this variance."""
    cov = [
        [a + variance * b for a, b in zip(*rows, strict=True)]
        for rows in zip(residuals.noise, residuals.intrinsic, strict=True)
    ]
    keep = keep or bool(residuals.uniforms)
    detections = Gaussian(residuals.residual, cov).given_detections(
        residuals.detected, keep
    )
    return detections.given_limits(residuals.side, residuals.uniforms)
