"""A prior that has followed its parameter into another unit."""

import math
from typing import Any

from numpyro.distributions import Distribution, constraints


class Rescaled(Distribution):
    """The distribution of ``factor * base + offset``, which lies from low to high.

    Its numbers stay Python floats, since a factor of 1e44 overflows JAX's default.
    """

    pytree_data_fields = ("base",)
    pytree_aux_fields = ("factor", "offset", "low", "high")

    def __init__(
        self, base: Any, factor: float, offset: float, low: float, high: float
    ) -> None:
        self.base, self.factor, self.offset = base, factor, offset
        self.low, self.high = low, high
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return constraints.interval(self.low, self.high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.base.sample(key, sample_shape) * self.factor + self.offset

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        unscaled = (value - self.offset) / self.factor
        return self.base.log_prob(unscaled) - math.log(abs(self.factor))

    @property
    def mean(self) -> Any:
        return self.factor * self.base.mean + self.offset
