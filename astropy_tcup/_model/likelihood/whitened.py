"""The likelihood of a curve whose residuals have an `Integrated` covariance.

A linear relation needs none of this: its features are turned once, and go into tiles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..data import AnyArray, Array
from ..measurement.components import Components, Lines, offsets
from ..products import Product, padded, room_for
from ..relation.traced import TracedCurve
from ..scatter.base import normal_log_likelihood

__all__ = ["Whitened"]


class Whitened(NamedTuple):
    """It takes the place of `Tiles`."""

    components: Components  # one for each object
    turn: Product  # onto the covariance's axes
    variances: AnyArray  # along those
    counted: AnyArray  # 0 where it is padded

    @classmethod
    def of(cls, components: Components, variances: Array, axes: Array) -> "Whitened":
        size = len(variances)
        rows = np.minimum(np.arange(room_for(size)), size - 1)
        return cls(
            Components(*(field[..., rows] for field in components)),
            Product.of(axes.T),
            padded(variances, value=1.0),
            padded(np.ones(size)),
        )

    def log_likelihood(
        self, terms: jax.Array, curve: TracedCurve | Lines | None, scatter: jax.Array
    ) -> jax.Array:
        """The arguments are as for `total.log_likelihood`, with the scatter's width."""
        if isinstance(curve, TracedCurve):
            curve = curve.lines(
                terms[:, None] * jnp.ones(len(self.counted)), self.components
            )
        assert curve is not None
        (log_weight,), (residual,), _ = offsets(self.components, curve, jnp)
        turned, total = self.turn(residual, jnp), self.variances + scatter**2
        levels = log_weight + normal_log_likelihood(turned, total, False, jnp)
        return (self.counted * levels).sum()
