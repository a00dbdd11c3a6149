"""Normal scatter: n-cup."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ..data import AnyArray, Array
from ..part import Values
from .base import Scatter

__all__ = ["Normal"]


@dataclass(frozen=True)
class Normal(Scatter):
    """true y ~ Normal(relation, sigma_68)."""

    family = "normal"
    label = "n-cup"

    def mixture(
        self, shape: Any, residual: AnyArray, variance: AnyArray, tail: bool, xp: ModuleType
    ) -> tuple[AnyArray, AnyArray]:
        return 0.0, xp.reshape(self.width(shape) ** 2, (1, 1, -1))

    def draw(
        self, values: Values, size: tuple[int, ...], rng: np.random.Generator
    ) -> Array:
        return self.width(values) * rng.standard_normal(size)
