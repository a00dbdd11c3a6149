"""The share of a Gaussian component that lies on each segment of a broken line.

On one segment the relation is straight, so all is as for a line, but for one factor::

    term = Normal(residual | 0, variance)  P(true x is on the segment | residual)

Given the residual, the true x is still normal. So that chance is the difference of two
normal distribution functions, and the integral across a knot is exact.

It is the same in NumPy and in JAX. Unlike truncated.py, it needs no special function.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import LOG_ROOT_2PI, AnyArray, namespace
from ..special import MILLS_ERROR, mills_ratio
from .components import Components, Linearisation

_END = 1e10  # of the outer segments, in scaled units
_FAR = 1e4  # sigmas. No residual could make up for a segment that is further away.
_EXACT = 1e-24  # a variance that stands for none
#: Of an input given its residual, as a share of its own. With no scatter it could be zero.
LEAST_VARIANCE = 1e-12


class Segment(NamedTuple):
    """Where a segment begins and ends, in sigmas of a component's true input."""

    low: AnyArray
    high: AnyArray
    covariance: AnyArray  # of the residual with that input, also in sigmas

    @classmethod
    def of(cls, components: Components, ends: AnyArray, slope: AnyArray) -> "Segment":
        """For components that are already `by_segment`."""
        xp, cov = namespace(ends, components.cov), components.cov
        error = xp.sqrt(xp.maximum(cov[0, 0], _EXACT))
        low, high = xp.clip((ends - components.inputs[0]) / error, -_FAR, _FAR)
        return cls(low, high, (slope * cov[0, 0] - cov[0, 1]) / error)

    def log_chance(self, residual: AnyArray, variance: AnyArray) -> AnyArray:
        """That the input is on it, given a normal residual with this total variance."""
        xp, gain = namespace(residual, variance), self.covariance / variance
        mean, width = (
            gain * residual,
            xp.sqrt(xp.maximum(1 - gain * self.covariance, LEAST_VARIANCE)),
        )
        return log_between((self.low - mean) / width, (self.high - mean) / width)

    def moments(self) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The log of the input's share on it, and the mean and variance of that share."""
        xp, (low, high, _) = namespace(self.low), self
        log_share = log_between(low, high)
        first, last = (xp.exp(-(z**2) / 2 - LOG_ROOT_2PI - log_share) for z in (low, high))
        mean = xp.clip(first - last, low, high)
        return log_share, mean, xp.clip(1 + low * first - high * last - mean**2, 0.0, 1.0)


def by_segment(
    components: Components, line: Linearisation
) -> tuple[Components, Linearisation]:
    """A copy of every component for each segment, with the segments varying slowest."""
    xp, knots, bends = namespace(line.knots, components.values), line.knots, line.bends
    count, shape = len(knots) + 1, components.log_weight.shape
    lines = [line.coefficients]
    for knot, bend in zip(knots, bends, strict=True):
        lines.append(lines[-1] + xp.stack([-bend * knot, bend]))
    ends = [xp.full_like(knots[0], -_END), *knots, xp.full_like(knots[0], _END)]

    def joined(pieces: AnyArray) -> AnyArray:
        own = [xp.broadcast_to(a, (*a.shape[:-2], *shape)) for a in pieces]
        return xp.concatenate(own, axis=-2)

    ends = xp.stack([joined(ends[:-1]), joined(ends[1:])])
    copies = Components(*(joined([field] * count) for field in components))
    return copies, Linearisation(joined(lines), ends=ends)


def truncated(components: Components, ends: AnyArray) -> Components:
    """Gaussians with the weight, mean and covariance of each one's part on its segment."""
    (log_weight, values, cov), segment = components, Segment.of(components, ends, 0.0)
    log_share, mean, variance = segment.moments()
    along = cov[0] / np.sqrt(np.maximum(cov[0, 0], _EXACT))
    values = np.concatenate([values[:-2], values[-2:] + along * mean])
    cov = cov - (1 - variance) * along * along[:, None]
    return Components(log_weight + log_share, values, cov)


def log_between(low: AnyArray, high: AnyArray) -> AnyArray:
    """The log of the chance that a unit normal lies between these finite ends."""
    xp = namespace(low, high)
    # By symmetry, we may put most of the interval above zero.
    near, far = xp.maximum(low, -high), xp.maximum(high, -low)
    outside = xp.maximum(near, 0.0) ** 2 / 2  # taken out, to keep a far tail in range

    def tail(z: AnyArray) -> AnyArray:
        return xp.exp(outside - z**2 / 2 - LOG_ROOT_2PI) * mills_ratio(z)

    beyond = tail(xp.where(near > 0, near, -near))
    chance = xp.where(near > 0, beyond, 1 - beyond) - tail(far)
    return xp.log(xp.maximum(chance, MILLS_ERROR)) - outside
