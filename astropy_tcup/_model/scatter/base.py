"""What every kind of scatter has: a width, and a form as a mixture of normals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from ..data import AnyArray, Array, Scaling
from ..measurement.components import log_sum
from ..part import Declaration, Part, RoughFit, Unknown, Values
from ..trees import host_only
from ..user_prior import UserPrior
from .sigma_68 import SIGMA_68, FixedSigma68, Sigma68

__all__ = ["FAMILIES", "LOG_ROOT_2PI", "Scatter", "normal_log_likelihood"]

LOG_ROOT_2PI = np.log(2 * np.pi) / 2
# No scatter at all would leave 0 / 0 where a curve is flat and only its input has errors.
_LEAST_WIDTH = 1e-20
#: Each kind of scatter that has been defined, by the name that files know it by.
FAMILIES: dict[str, type["Scatter"]] = {}


def normal_log_likelihood(
    residual: AnyArray, variance: AnyArray, censored: bool, xp: ModuleType = np
) -> AnyArray:
    """Log density at the residual, or if censored the log probability below it."""
    if censored:
        special = import_module("scipy.special" if xp is np else "jax.scipy.special")
        return special.log_ndtr(residual / xp.sqrt(variance))
    return -(residual**2 / variance + xp.log(variance)) / 2 - LOG_ROOT_2PI


@dataclass(frozen=True)
class Scatter(Part, ABC):
    """The distribution of the true outputs about the relation.

    Each field is the fitter's argument of the same name, and has a default.
    """

    family: ClassVar[str]
    label: ClassVar[str]  # for a fit with this scatter
    #: With heavy tails, starts are robust, and a remote component cannot matter.
    heavy_tailed: ClassVar[bool] = False
    #: Above this share of the output's spread, a width contradicts the paper's prior.
    weak: ClassVar[float] = 0.75

    sigma_prior: UserPrior | None = host_only(default=None)
    sigma_68: float | None = host_only(default=None)  # in the output's unit

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "family" in vars(cls):
            FAMILIES[cls.family] = cls

    def __post_init__(self) -> None:
        if self.sigma_prior is not None and self.sigma_prior.support[1] <= 0:
            raise ValueError("sigma_prior allows no positive scatter.")

    def declarations(self) -> tuple[Declaration, ...]:
        return (SIGMA_68,)

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        if self.sigma_68 is None:
            return (Sigma68.of(rough, self.sigma_prior, self.weak),)
        return (FixedSigma68(max(self.known_width(rough.scaling), _LEAST_WIDTH)),)

    @property
    def is_fixed(self) -> bool:
        """Whether it leaves nothing to sample."""
        sampled = (d.name for d in self.declarations() if d.derived_from is None)
        return all(isinstance(getattr(self, name, None), Real) for name in sampled)

    def known_width(self, scaling: Scaling) -> float:
        """The scaled width if it is fixed, and otherwise 0."""
        return float((self.sigma_68 or 0.0) / scaling.spread[-1])

    def restore(self, values: Values, scaling: Scaling) -> Values:
        draws = super().restore(values, scaling)
        if self.sigma_68 is None:
            return draws
        return self.with_width(draws, np.full_like(self.width(draws), self.sigma_68))

    def scale(self, draws: Values, scaling: Scaling) -> Values:
        values = super().scale(draws, scaling)
        return self.with_width(values, np.maximum(self.width(values), _LEAST_WIDTH))

    def width(self, values: Values) -> AnyArray:
        """The half-width that holds 68.27 % of the offsets."""
        return values[SIGMA_68.name]

    def with_width(self, values: Values, width: AnyArray) -> Values:
        """The same values, but for the `width`."""
        return values | {SIGMA_68.name: width}

    def outlier_threshold(self, values: Values) -> AnyArray:
        """The offset beyond which an object is an outlier."""
        return 3 * self.width(values)

    def tail_chance(self, draws: Values) -> float | None:
        """The default prior's chance of tails as heavy as these draws', if it has a say."""
        return None

    def prepare(self, values: Values, xp: ModuleType = np) -> Any:
        """The ``shape`` below: numbers that are worked out once for all objects."""
        return {d.name: values[d.name] for d in self.declarations() if not d.derived_from}

    @abstractmethod
    def mixture(
        self, shape: Any, residual: AnyArray, variance: AnyArray, tail: bool, xp: ModuleType
    ) -> tuple[AnyArray, AnyArray]:
        """The log weights and variances of zero-mean normals that sum to this scatter.

        Both broadcast to (nodes, C, N). They need to be accurate only for these
        residuals (C, N), with these variances of their own; ``tail`` asks for the
        distribution function as well as the density. In compiled code, each number in
        ``shape`` has an equal copy for each of the N objects.
        """

    def log_likelihood(
        self,
        shape: Any,
        residual: AnyArray,
        variance: AnyArray,
        censored: bool,
        xp: ModuleType = np,
    ) -> AnyArray:
        """As `normal_log_likelihood`, with this scatter added."""
        log_weight, scatter = self.mixture(shape, residual, variance, censored, xp)
        terms = log_weight + normal_log_likelihood(
            residual, variance + scatter, censored, xp
        )
        return log_sum(terms, xp)

    @abstractmethod
    def draw(
        self, values: Values, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        """Random offsets, in the unit of the values, which broadcast to ``size``."""
