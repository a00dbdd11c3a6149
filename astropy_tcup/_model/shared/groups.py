"""Groups of objects, each of which shares one normal offset in the output."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..data import AnyArray, Array
from ..part import Declaration, RoughFit, Unknown, Values
from ..transforms import log_width
from ..trees import host_only
from .base import Apart, Directions, Shared

__all__ = ["SIGMA_GROUP", "Grouped"]

SIGMA_GROUP = Declaration("sigma_group", r"$\sigma_\mathrm{group}$", output_power=1)
# In units of the wide priors' scale. Three groups may lie close together by chance, and a
# prior that ended near their spread would leave the intervals too narrow.
_WIDE = 10.0


@dataclass(frozen=True)
class Grouped(Shared):
    """offset ~ Normal(0, the group's own width, or else sigma_group)."""

    widths: Array | None = host_only()  # (G,)

    @property
    def sizes(self) -> Array:
        return np.bincount(self.index)

    def declarations(self) -> tuple[Declaration, ...]:
        return (SIGMA_GROUP,) if self.widths is None else ()

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        if self.widths is not None:
            return ()
        knee = np.hypot(rough.scatter, rough.error) / np.sqrt(np.median(self.sizes))
        return (SigmaGroup(knee, min(2 / np.sqrt(self.count), 0.5), _WIDE * rough.reach),)

    def medians(self, values: Array) -> Array:
        """(G,), of a value for each object."""
        ordered, sizes = values[np.lexsort((values, self.index))], self.sizes
        first = sizes.cumsum() - sizes
        return (
            np.asarray(ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2]) / 2
        )

    def reach(self, output: Array) -> float:
        if self.widths is None:
            return float(self.medians(output).std())
        return float(np.median(self.widths))

    def apart(self, residual: Array, variance: Array) -> Apart:
        offsets, sizes = self.medians(residual), self.sizes[self.index]
        if len(self.index) - self.count < 3:  # the two cannot be told apart
            return Apart(residual / np.sqrt(2), variance, offsets / 2)
        own = (residual - offsets[self.index]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))
        # The middle object of an odd number says nothing, and nor does one that is alone.
        if own.any():
            own[own == 0] = np.resize(own[own != 0], np.sum(own == 0))
        return Apart(own, variance, offsets)

    def directions(self, weights: Array) -> Directions:
        from scipy.sparse import csr_array

        size = len(self.index)
        members = csr_array((np.ones(size), (np.arange(size), self.index)))
        return Directions(members, self.widths, mixed=False)


@dataclass(frozen=True)
class SigmaGroup(Unknown):
    """Its prior is flat below the knee, and flat in its logarithm from there to the reach.

    A prior that is flat throughout leaves a few groups a width with no useful bound.
    """

    knee: AnyArray  # the typical error of one group's offset
    rate: AnyArray  # see `log_width`
    reach: AnyArray  # beyond which the prior falls faster

    diagnosed = (SIGMA_GROUP.name,)

    def prior(self, values: Values) -> None:
        from jax import numpy as jnp
        from numpyro import factor

        width = values[SIGMA_GROUP.name]
        near, far = (jnp.log1p((width / scale) ** 2) for scale in (self.knee, self.reach))
        factor(SIGMA_GROUP.name, -near / 2 - far)

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        log_sigma, log_jacobian = log_width(raw[..., 0], self.knee, self.rate, xp)
        return {SIGMA_GROUP.name: xp.exp(log_sigma)}, log_jacobian + log_sigma

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        assert rough.offsets is not None
        ratio = np.mean(rough.offsets**2) / self.knee**2
        return np.array([np.log(max(ratio, 1.5)) / self.rate]), np.ones(1)
