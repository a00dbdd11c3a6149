"""Student-t scatter: t-cup (Martin & Mortlock 2025, sections 2.2 to 2.4)."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import gammaincc, stdtr

from ..data import AnyArray, Array
from ..part import Constant, Declaration, RoughFit, Unknown, Values
from ..transforms import confine, softplus
from ..trees import compiled_in, host_only
from ..user_prior import UserPrior
from .base import Scatter
from .quadrature import MAX_NU, MIN_NU, Shape, log_s68, nodes, shape_of

__all__ = ["FixedNu", "Nu", "Student"]

_TYPICAL_NU = 4.0
_NU_PRIOR = 4.0, 15.0  # the shape and the scale of an inverse gamma


@dataclass(frozen=True)
class Student(Scatter):
    """true y ~ StudentT(nu, relation, sigma), where sigma = sigma_68 / s68(nu)."""

    family = "student"
    label = "t-cup"
    heavy_tailed = True
    weak = 0.5  # since the tails hold part of the scatter

    nu: UserPrior | float | None = host_only(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.nu, UserPrior) and not np.ptp(self._nu_bounds()):
            raise ValueError(f"The prior on nu must reach between {MIN_NU} and {MAX_NU:g}.")

    def _nu_bounds(self) -> Array:
        ends = self.nu.support if isinstance(self.nu, UserPrior) else (0, np.inf)
        return np.clip(ends, MIN_NU, MAX_NU)

    def declarations(self) -> tuple[Declaration, ...]:
        fraction = Declaration("outlier_fraction", derived_from="nu")
        return (*super().declarations(), Declaration("nu", r"$\nu$"), fraction)

    def derive(self, name: str, draws: Values) -> Array:
        """The share of objects more than 3 sigma from the relation."""
        return 2 * stdtr(draws["nu"], -3)

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        if self.nu is None or isinstance(self.nu, UserPrior):
            return (*super().unknowns(rough), Nu(np.log(self._nu_bounds()), self.nu))
        return (*super().unknowns(rough), FixedNu(float(self.nu)))

    def outlier_threshold(self, values: Values) -> AnyArray:
        return 3 * self.width(values) / np.exp(log_s68(values["nu"]))

    def tail_chance(self, draws: Values) -> float | None:
        shape, scale = _NU_PRIOR
        return float(gammaincc(shape, scale / np.median(draws["nu"])))

    def prepare(self, values: Values, xp: ModuleType = np) -> Shape:
        return shape_of(self.width(values), values["nu"], xp)

    def mixture(
        self, shape: Any, residual: AnyArray, variance: AnyArray, tail: bool, xp: ModuleType
    ) -> tuple[AnyArray, AnyArray]:
        return nodes(shape, residual, variance, tail, xp)

    def log_likelihood(
        self,
        shape: Any,
        residual: AnyArray,
        variance: AnyArray,
        censored: bool,
        xp: ModuleType = np,
    ) -> AnyArray:
        if xp is np:
            return super().log_likelihood(shape, residual, variance, censored)
        from .fused_student import log_likelihood

        return log_likelihood(shape, residual, variance, censored)

    def draw(
        self, values: Values, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        nu = values["nu"]
        return self.width(values) * np.exp(-log_s68(nu)) * rng.standard_t(nu, size)


@dataclass(frozen=True)
class Nu(Unknown):
    """The cube root makes a gamma variable near normal (Wilson & Hilferty 1931)."""

    log_bounds: AnyArray  # (2,)
    user_prior: UserPrior | None = compiled_in()

    diagnosed = ("nu",)

    def prior(self, values: Values) -> None:
        from numpyro import distributions as dist
        from numpyro import sample

        if self.user_prior is None:
            sample("nu", dist.InverseGamma(*_NU_PRIOR), obs=values["nu"])
        else:
            sample("nu", self.user_prior.distribution, obs=values["nu"])

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        raw = raw[..., 0]
        rise = softplus(raw, xp)
        log_nu, slope = confine(-3 * xp.log(rise / 10), self.log_bounds, xp)
        return {"nu": xp.exp(log_nu)}, slope + log_nu + raw - rise - xp.log(rise)

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        rise = 10 * np.exp(-np.clip(np.log(_TYPICAL_NU), *self.log_bounds) / 3)
        return np.log(np.expm1([rise])), np.array([2 / np.sqrt(rough.size)])


@dataclass(frozen=True)
class FixedNu(Constant):
    """The user's own value."""

    name = "nu"
