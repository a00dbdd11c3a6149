"""The prior on how much the groups differ: the standard deviation of one random effect.

It is a broad half-Cauchy, divided by sqrt(spread**2 + error**2), where the error is that of
a typical group's effect. So it is flat in the logarithm wherever the data could measure the
spread. One that was flat in the spread itself would leave a few groups with no useful upper
bound.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from ..arrays import AnyArray, Array
from ..sites import log_width, sample
from ..stated_prior import StatedPrior

#: The scale of the half-Cauchy, over that of the wide priors. Three groups may lie close
#: together by chance, and a prior that ended there would leave the intervals too narrow.
GENEROSITY = 10


class SpreadPrior(NamedTuple):
    """The last three fields are as in `log_width`."""

    scale: AnyArray
    guess: AnyArray
    error: AnyArray
    n_groups: AnyArray

    @classmethod
    def of(cls, scale: float, effects: Array, error: float) -> Self:
        """From a rough fit of each group's effect (G,)."""
        guess = np.sqrt(max(np.mean(effects**2) - error**2, error**2 / 2))
        return cls(*map(np.float64, (scale, guess, error, len(effects))))

    def sample(self, name: str) -> AnyArray:
        coordinates = [*log_width(*self[1:]), ExpTransform()]
        prior = dist.HalfCauchy(self.scale)
        return sample(name, prior, coordinates, (0, np.inf), self._log_flat)

    def _log_flat(self, spread: AnyArray) -> AnyArray:
        return -jnp.log1p((spread / self.error) ** 2) / 2

    def stated(self, name: str, unit: float = 1.0) -> StatedPrior:
        """``unit`` takes the spread to the output's unit."""
        remark = f"divided by the quadrature sum of this spread and {unit * self.error:.3g}"
        return StatedPrior.of(name, -1, "HalfCauchy", remark, scale=unit * self.scale)
