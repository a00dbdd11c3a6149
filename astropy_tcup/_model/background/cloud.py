"""One broad Gaussian in all axes, which each object comes from with some small chance.

This is the mixture of Hogg, Bovy & Lang 2010 (arXiv:1008.4686, section 3), widened to the
inputs. So the members' population is part of the likelihood too, even for exact inputs.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..data import AnyArray, Array, Data, Scaling
from ..measurement.components import Components
from ..part import Declaration, Part, RoughFit, Unknown, Values
from ..population.gaussians import Mixture, condition
from ..scatter.base import normal_log_likelihood
from ..transforms import softplus
from ..trees import host_only

__all__ = ["FRACTION", "Background", "Cloud", "CloudUnknown", "blur_of"]

FRACTION = Declaration("background_fraction", r"$f_\mathrm{bg}$")
# No parameter of a model can have a dot in its name.
_NAMES = (FRACTION.name, "background.centre", "background.width")
#: Of the normal priors on its centre and its log width, in the paper's units.
CENTRE_PRIOR, LOG_WIDTH_PRIOR = 2.0, 0.7
#: Above a half, the background and the relation could swap roles.
MAX_FRACTION = 0.5
_LEAST_BLUR = 0.01


class Cloud(NamedTuple):
    """The background at one point of the posterior."""

    fraction: AnyArray
    centre: AnyArray  # (K + 1,)
    width: AnyArray  # (K + 1,)

    def given_inputs(
        self, measured: Components, xp: ModuleType = np
    ) -> tuple[Components, AnyArray, AnyArray]:
        """As `condition`, with the output's residual and its whole variance.

        ``measured`` is from `matched_components`. Each field may have a last axis, with
        a copy for each object.
        """
        centre, width = (a.reshape(len(a), 1, -1) for a in (self.centre, self.width))
        covs = np.eye(len(width) - 1)[..., None, None] * width[:-1] ** 2
        own = condition(
            measured, Mixture(xp.asarray(self.fraction)[None], centre[:-1], covs), xp
        )
        return own, own.values[-1] - centre[-1], own.cov[-1, -1] + width[-1] ** 2

    def log_likelihood(
        self, measured: Components, limit: AnyArray | None, xp: ModuleType = np
    ) -> AnyArray:
        """The log of fraction x density, less the constant that `condition` leaves out."""
        own, residual, variance = self.given_inputs(measured, xp)
        if limit is not None:
            residual = residual * limit
        output = normal_log_likelihood(residual, variance, limit is not None, xp)
        return (own.log_weight + output)[0]

    def pointwise(self, measured: Components, limit: Array) -> Array:
        """As `log_likelihood`, for detections and limits together."""
        level = self.log_likelihood(measured, None)
        if limit.any():
            level[limit != 0] = self.log_likelihood(measured, limit)[limit != 0]
        return level


def blur_of(data: Data) -> Array:
    """For each scaled axis, a variance that is added to every Gaussian that is sampled.

    Without it, one could collapse onto a repeated value and have no bound to its density.
    """
    blur = []
    for values in data.values:
        levels, index = np.unique(values, return_inverse=True)
        gaps = np.pad(np.diff(levels), 1, constant_values=np.inf)
        gap = np.median(np.minimum(gaps[:-1], gaps[1:])[index])
        # A normal of this width has a peak density of 1 / gap.
        blur.append(np.clip(0.4 * gap, _LEAST_BLUR, 1.0))
    return np.maximum(np.square(blur) - data.errors.min(axis=1) ** 2, 0.0)


@dataclass(frozen=True)
class Background(Part):
    """Its centre and widths are kept but not reported: they are idle if it is empty."""

    n_components: int | None = host_only(default=None)  # the user's, for the members

    def declarations(self) -> tuple[Declaration, ...]:
        return (FRACTION,)

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        assert rough.split is not None
        scaling = rough.scaling
        return (CloudUnknown(scaling.mean, scaling.std, rough.split.blur, rough.size),)

    def cloud(self, values: Values) -> Cloud:
        return Cloud(*(values[name] for name in _NAMES))

    def restore(self, values: Values, scaling: Scaling) -> Values:
        fraction, centre, width = self.cloud(values)
        own = fraction, centre * scaling.spread + scaling.centre, width * scaling.spread
        return dict(zip(_NAMES, own, strict=True))

    def scale(self, draws: Values, scaling: Scaling) -> Values:
        fraction, centre, width = self.cloud(draws)
        own = fraction, (centre - scaling.centre) / scaling.spread, width / scaling.spread
        return dict(zip(_NAMES, own, strict=True))


@dataclass(frozen=True)
class CloudUnknown(Unknown):
    """The fraction is sampled as the cube root of a count, which is near normal."""

    mean: AnyArray  # (K + 1,), the paper's origin
    std: AnyArray  # (K + 1,), the paper's units
    blur: AnyArray  # (K + 1,), see `blur_of`
    n_objects: AnyArray

    diagnosed = (FRACTION.name,)

    @property
    def size(self) -> int:
        return 1 + 2 * len(self.mean)

    def prior(self, values: Values) -> None:
        from jax import numpy as jnp
        from numpyro import distributions as dist
        from numpyro import factor, sample

        factor(FRACTION.name, 4 * jnp.log1p(-values[FRACTION.name]))  # Beta(1, 5)
        centre = (values["background.centre"] - self.mean) / self.std
        sample("centre", dist.Normal(0.0, CENTRE_PRIOR), obs=centre)
        log_width = values["background.log_width"]
        sample("log width", dist.Normal(0.0, LOG_WIDTH_PRIOR), obs=log_width)

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        centre, log_width = raw[..., 1 : 1 + len(self.mean)], raw[..., -len(self.mean) :]
        rise = softplus(raw[..., 0], xp)
        share = (rise / 3) ** 3 / self.n_objects / MAX_FRACTION
        fraction = -MAX_FRACTION * xp.expm1(-share)
        width = xp.sqrt((self.std * xp.exp(log_width)) ** 2 + self.blur)
        values = dict(
            zip(_NAMES, (fraction, self.mean + self.std * centre, width), strict=True)
        )
        log_jacobian = 2 * xp.log(rise) + raw[..., 0] - rise - share
        return values | {"background.log_width": log_width}, log_jacobian

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        assert rough.split is not None
        fraction, centre, width = rough.split.cloud
        share = -np.log1p(-min(fraction / MAX_FRACTION, 0.9))
        rise = 3 * np.cbrt(max(share * MAX_FRACTION * self.n_objects, 0.5))
        position = [[rise], (centre - self.mean) / self.std, np.log(width / self.std)]
        spread = 1 / np.sqrt(1 + fraction * self.n_objects)
        widths = [[1.0], spread * width / self.std, np.full(len(width), spread / 2)]
        return np.concatenate(position), np.concatenate(widths)

    def diagnose(self, values: Values) -> dict[str, Any]:
        # A posterior that the bound has not cut would have fallen away by here.
        return {
            "crowded": bool(np.mean(values[FRACTION.name] > 0.97 * MAX_FRACTION) > 0.15)
        }
