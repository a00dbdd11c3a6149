"""Coordinates for the shared offsets in which they are nearly independent unit normals.

Sampling offsets as they are fails when the data hardly measure them, and sampling them in
units of their prior fails when the data measure them well (Papaspiliopoulos, Roberts &
Skold 2007). So each is sampled as a distance from the mean that it would have, given all
else, if its likelihood were normal. A poor approximation slows the sampler, but does not
change the posterior.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpyro import distributions as dist
from numpyro import sample

from ..data import AnyArray
from ..part import Values
from ..products import Product
from ..relation.default_prior import Affine
from ..trees import Tree, host_only
from .base import OFFSETS
from .groups import SIGMA_GROUP

__all__ = ["Latent", "Spread"]

_STANDARD = "shared.standard"


class Spread(NamedTuple):
    """The relation's coordinates are sampled in units that follow sigma_group.

    With few groups the intercept is only as sure as that width is small, which would make
    a funnel.
    """

    apex: AnyArray  # (D,)
    to_axes: Affine  # along which the widths are independent
    from_axes: Affine
    share: AnyArray  # (D,), of each one's precision that comes from between the groups
    knee: AnyArray  # the typical error of one group's offset
    width: AnyArray  # the sigma_group at which the units are the plain ones

    def stretch(
        self, position: AnyArray, values: Values, xp: ModuleType = np, power: int = 1
    ) -> tuple[AnyArray, AnyArray]:
        """The position in plain units, and the log Jacobian. A power of -1 undoes it."""
        size, width = len(self.apex), values[SIGMA_GROUP.name][..., None]
        ratio = (self.width**2 + self.knee**2) / (width**2 + self.knee**2)
        logs = -power * xp.log(1 - self.share + self.share * ratio) / 2
        own = self.to_axes(position[..., :size] - self.apex) * xp.exp(logs)
        parts = [self.apex + self.from_axes(own), position[..., size:]]
        return xp.concatenate(parts, axis=-1), logs.sum(axis=-1)


@dataclass(frozen=True)
class Latent(Tree):
    """The amounts along R `Directions`. Arrays are padded beyond those, to ``room``."""

    # What the data alone say of each amount: a mean that follows the relation's variables,
    # and a precision of ``precision / (rest + blur * sigma_68**2)``.
    mean: AnyArray  # (R,)
    slopes: AnyArray  # (D, R)
    precision: AnyArray
    rest: AnyArray
    blur: AnyArray
    widths: AnyArray | None  # (R,), of their priors, unless that is sigma_group
    mixing: Product | None  # from the amounts to the offsets, unless they are the same
    count: int = host_only()  # R
    spread: Spread | None = None
    spare: float = host_only(default=np.inf)  # groups that are left to measure the width

    @property
    def room(self) -> int:
        return len(self.mean)

    def constrain(
        self,
        raw: AnyArray,
        variables: AnyArray,
        scatter: AnyArray,
        values: Values,
        xp: ModuleType,
    ) -> tuple[Values, AnyArray]:
        """As `Unknown.constrain`, once the relation and the widths are known."""
        if missing := self.room - raw.shape[-1]:
            raw = xp.pad(raw, [(0, 0)] * (raw.ndim - 1) + [(0, missing)])
        mean = self.mean
        for index, slope in enumerate(self.slopes):
            mean = mean + variables[..., index, None] * slope
        width = values[SIGMA_GROUP.name][..., None] if self.widths is None else self.widths
        gain = width * self.precision / (self.rest + self.blur * scatter[..., None] ** 2)
        narrowing = 1 / xp.sqrt(1 + width * gain)
        standard = narrowing * (raw + narrowing * gain * mean)
        offsets = width * standard
        if self.mixing is not None:
            offsets = self.mixing(offsets, xp)
        return {OFFSETS: offsets, _STANDARD: standard}, xp.log(narrowing).sum(axis=-1)

    def prior(self, values: Values) -> None:
        """Each amount over its width is a unit normal."""
        sample(OFFSETS, dist.Normal(), obs=values[_STANDARD])
