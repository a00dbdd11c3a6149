"""A curve beside the data, as a function of its D free parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..data import Array, Data
from .curve import Curve
from .parameters import Parameters

__all__ = ["Misfit"]

_NU = 3.0  # of a robust cost
_LEAST_VARIANCE = 1e-12  # fits that are closer than this are equally good


@dataclass(frozen=True)
class Misfit:
    """Its methods take many sets of values (S, D), and give scaled numbers (S, N)."""

    curve: Curve
    parameters: Parameters
    data: Data  # scaled
    robust: bool

    @property
    def bounds(self) -> Array:
        return self.parameters.bounds[:, self.parameters.free]

    @property
    def weights(self) -> Array:
        """Like 1 / error, but with no point far above the rest."""
        errors = self.data.errors[-1]
        return 1 / np.hypot(errors, np.median(errors) + 1e-3)

    def take(self, rows: Array | slice) -> Self:
        """For some of the objects, if the curve is pointwise."""
        return replace(self, curve=self.curve.take(rows), data=self.data.take(rows))

    def filled(self, free: Array) -> Array:
        """All of the parameters (S, P)."""
        values = np.tile(self.parameters.values, (len(free), 1))
        values[:, self.parameters.free] = free
        return values

    def evaluate(self, free: Array) -> Array:
        """NaN where the curve is undefined."""
        return self.curve.at_data(self.filled(free))

    def unscaled(self, free: Array) -> Array:
        """In the data's units, where a term far smaller than the data keeps its digits."""
        function = self.curve.function
        return function(function.tie(self.filled(free)), self.curve.inputs)

    def residuals(self, values: Array) -> Array:
        """The output less some scaled values. A limit that is met leaves none."""
        residuals = self.data.output - values
        return np.where(self.data.limit * residuals > 0, 0.0, residuals)

    def variances(self, residuals: Array) -> Array:
        """Of the errors and the scatter that best explains these residuals."""
        known = self.data.errors[-1] ** 2
        counted = (self.data.limit == 0) | (residuals != 0)
        typical = np.median if self.robust else np.mean
        squares = residuals**2
        scatter = typical(squares[:, self.data.limit == 0], axis=1, keepdims=True)
        for _ in range(20):  # Fisher scoring
            variance = known + scatter + _LEAST_VARIANCE
            share = (_NU + 1) / (_NU + squares / variance) if self.robust else 1.0
            weight = counted * (variance.min(axis=1, keepdims=True) / variance) ** 2
            excess = np.average(share * squares - known, 1, weight + 1e-300, keepdims=True)
            scatter = np.maximum(excess, scatter / 10)
        return known + scatter + _LEAST_VARIANCE

    def costs(self, free: Array) -> Array:
        """Roughly, minus each object's log likelihood."""
        residuals = self.residuals(self.evaluate(free))
        # Only an input that was measured with an error may lie outside the domain.
        far = np.where(self.data.plus[:-1].any(axis=0), 10.0, 1e30)
        residuals = np.where(np.isnan(residuals), far, residuals)
        variance = self.variances(residuals)
        squares = residuals**2 / variance
        distance = (_NU + 1) * np.log1p(squares / _NU) if self.robust else squares
        return (distance + np.log(variance) * (self.data.limit == 0)) / 2
