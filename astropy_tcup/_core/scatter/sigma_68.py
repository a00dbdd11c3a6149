"""sigma_68: the half-width that holds 68.27 % of the scatter, whatever its shape."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

import numpy as np

from ..data import AnyArray, Array
from ..part import Declaration, RoughFit, Unknown, Values
from ..runtime.trees import compiled_in
from ..transforms import UNBOUNDED, confine, softplus
from ..user_prior import UserPrior

__all__ = ["SIGMA_68", "Sigma68"]

SIGMA_68 = Declaration("sigma_68", r"$\sigma_{68}$", output_power=1)
_SQUEEZE = 0.3  # pulls in the long tail towards zero


@dataclass(frozen=True)
class Sigma68(Unknown):
    """It is sampled in log(1 + sigma_68**2 / knee**2), where it is near normal."""

    log_bounds: AnyArray  # (2,), from a user's prior
    floor: AnyArray  # keeps the posterior proper for points exactly on a line
    knee: AnyArray  # the typical error, below which sigma_68 hardly matters
    rate: AnyArray  # the expected precision of log(sigma_68**2 + knee**2)
    std: AnyArray  # of the output: the paper's unit
    spread: AnyArray  # of the output, in the data's unit
    user_prior: UserPrior | None = compiled_in()

    diagnosed = (SIGMA_68.name,)

    @classmethod
    def of(cls, rough: RoughFit, prior: UserPrior | None) -> Self:
        std, spread = rough.scaling.std[-1], rough.scaling.spread[-1]
        ends = np.maximum((0, np.inf) if prior is None else prior.support, 0) / spread
        with np.errstate(divide="ignore"):
            log_bounds = np.clip(np.log(ends), -UNBOUNDED, UNBOUNDED)
        rate = min(2.0 / np.sqrt(rough.size), 0.5)
        return cls(log_bounds, rough.floor, rough.error, rate, std, spread, prior)

    def prior(self, values: Values) -> None:
        from numpyro import distributions as dist
        from numpyro import sample

        sigma_68 = values["sigma_68"]
        if self.user_prior is None:
            sample("sigma_68", dist.Gamma(1.1, rate=5.0), obs=sigma_68 / self.std)
        else:
            in_data_unit = (sigma_68 - self.floor) * self.spread
            sample("sigma_68", self.user_prior.distribution, obs=in_data_unit)

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        raw = raw[..., 0]
        dip = softplus(-raw, xp)
        squeezed = raw - _SQUEEZE * dip**2
        rise = softplus(squeezed, xp)
        excess = xp.log(xp.expm1(self.rate * rise))
        log_sigma = xp.log(self.knee) + excess / 2
        log_jacobian = xp.log1p(-2 * _SQUEEZE * dip * xp.expm1(-dip))
        log_jacobian += squeezed + (self.rate - 1) * rise - excess
        if self.user_prior is not None:
            log_sigma, slope = confine(log_sigma, self.log_bounds, xp)
            log_jacobian += slope
        return {"sigma_68": self.floor + xp.exp(log_sigma)}, log_jacobian + log_sigma

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        sigma_68 = np.exp(np.clip(np.log(rough.scatter), *self.log_bounds))
        return np.array([np.log1p((sigma_68 / self.knee) ** 2) / self.rate]), np.ones(1)

    def diagnose(self, values: Values) -> dict[str, Any]:
        return {"at_floor": bool(np.median(values["sigma_68"]) < 3 * self.floor)}
