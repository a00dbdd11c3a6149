"""Normal scatter, as in n-cup: true y ~ Normal(relation, sigma_68)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import AnyArray, Array, log_normal
from ..measurement.segments import Segment
from ..part import Values
from .base import Scatter, Shape, log_normal_term
from .gaussian import with_scatter


@dataclass(frozen=True)
class Normal(Shape):
    """Its variance simply adds to that of the errors."""

    def log_likelihood(
        self, residual: AnyArray, variance: AnyArray, width: AnyArray, censored: bool
    ) -> AnyArray:
        return log_normal_term(residual, variance + width**2, censored)

    def log_segment_likelihood(
        self, residual: AnyArray, variance: AnyArray, width: AnyArray, segment: Segment
    ) -> AnyArray:
        total = variance + width**2
        return log_normal(residual, total) + segment.log_chance(residual, total)

    def log_vector_likelihood(self, residuals: Any) -> AnyArray:
        return with_scatter(residuals, 1.0).log_p

    def mixture(
        self, residual: Array, variance: Array, tail: bool, size: int = 1
    ) -> tuple[Array, Array]:
        ones = np.ones((1, *residual.shape))
        return 0 * ones, ones

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return rng.standard_normal(size)

    def draw_widths(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return np.ones(size)


@dataclass(frozen=True)
class NormalScatter(Scatter):
    """It has no parameter of its own."""

    kind = "normal"
    label = "n-cup"

    def shape(self, values: Values) -> Normal:
        return Normal()
