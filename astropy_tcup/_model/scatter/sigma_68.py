"""sigma_68: the half-width that holds 68.27 % of the scatter, whatever its shape."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np

from ..data import AnyArray, Array
from ..part import Constant, Declaration, RoughFit, Unknown, Values
from ..transforms import UNBOUNDED, confine, log_width
from ..trees import compiled_in, host_only
from ..user_prior import UserPrior

__all__ = ["SIGMA_68", "FixedSigma68", "Sigma68"]

SIGMA_68 = Declaration("sigma_68", r"$\sigma_{68}$", output_power=1)
_SHAPE, _RATE = 1.1, 5.0  # of the paper's prior


@dataclass(frozen=True)
class Sigma68(Unknown):
    """It is sampled through `log_width`."""

    log_bounds: AnyArray  # (2,), from a user's prior
    floor: AnyArray  # keeps the posterior proper for points exactly on a line
    knee: AnyArray  # the typical error, below which sigma_68 hardly matters
    rate: AnyArray  # the expected precision of log(sigma_68**2 + knee**2)
    std: AnyArray  # of the output: the paper's unit
    reach: AnyArray  # the wide prior's unit
    censored: AnyArray  # the share of the outputs that are limits
    wide: AnyArray  # which of the two applies; not compiled in, so one program serves both
    spread: AnyArray  # of the output, in the data's unit
    user_prior: UserPrior | None = compiled_in()
    weak: float = host_only()  # see `Scatter.weak`

    diagnosed = (SIGMA_68.name,)

    @classmethod
    def of(cls, rough: RoughFit, prior: UserPrior | None, weak: float) -> Self:
        std, spread = rough.scaling.std[-1], rough.scaling.spread[-1]
        ends = np.maximum((0, np.inf) if prior is None else prior.support, 0) / spread
        with np.errstate(divide="ignore"):
            log_bounds = np.clip(np.log(ends), -UNBOUNDED, UNBOUNDED)
        rate = min(2.0 / np.sqrt(rough.size), 0.5)
        units = (std, rough.reach, rough.censored, np.bool_(rough.wide), spread)
        return cls(log_bounds, rough.floor, rough.error, rate, *units, prior, weak)

    def prior(self, values: Values) -> None:
        from jax import numpy as jnp
        from numpyro import distributions as dist
        from numpyro import factor, sample

        sigma_68 = values["sigma_68"]
        if self.user_prior is None:
            paper = dist.Gamma(_SHAPE, rate=_RATE).mask(~self.wide)
            sample("sigma_68", paper, obs=sigma_68 / self.std)
            factor("wide sigma_68", self.wide * self._log_wide(sigma_68, jnp))
        else:
            in_data_unit = (sigma_68 - self.floor) * self.spread
            sample("sigma_68", self.user_prior.distribution, obs=in_data_unit)

    def _log_wide(self, sigma_68: AnyArray, xp: ModuleType) -> AnyArray:
        """A half-Cauchy, whose tail can pull little however wrong its scale may be.

        Behind limits a larger scatter lets the line sink, which opens room that the data
        never asked for. The prior falls sooner and faster to make up for that, by amounts
        that were chosen for the intervals' coverage.
        """
        ratio = sigma_68 * (1 + 7 * self.censored**2) / (1.5 * self.reach)
        return -(2 + self.censored) * xp.log1p(ratio**2) / 2

    def widened(self) -> Self:
        return replace(self, wide=np.True_)

    def log_default(self, values: Values) -> Array | float:
        sigma_68 = values["sigma_68"]
        if self.user_prior is not None:
            return 0.0
        if self.wide:
            return self._log_wide(sigma_68, np)
        return (_SHAPE - 1) * np.log(sigma_68) - _RATE * sigma_68 / self.std

    def conflicts(self, values: Values) -> tuple[str, ...]:
        weak = np.median(values["sigma_68"]) > self.weak * self.std
        return self.diagnosed if weak and not self.wide and self.user_prior is None else ()

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        log_sigma, log_jacobian = log_width(raw[..., 0], self.knee, self.rate, xp)
        if self.user_prior is not None:
            log_sigma, slope = confine(log_sigma, self.log_bounds, xp)
            log_jacobian += slope
        return {"sigma_68": self.floor + xp.exp(log_sigma)}, log_jacobian + log_sigma

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        sigma_68 = np.exp(np.clip(np.log(rough.scatter), *self.log_bounds))
        return np.array([np.log1p((sigma_68 / self.knee) ** 2) / self.rate]), np.ones(1)

    def diagnose(self, values: Values) -> dict[str, Any]:
        return {"at_floor": bool(np.median(values["sigma_68"]) < 3 * self.floor)}


@dataclass(frozen=True)
class FixedSigma68(Constant):
    """The user's own value."""

    name = SIGMA_68.name
