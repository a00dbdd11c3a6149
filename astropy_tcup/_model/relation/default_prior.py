"""The prior on those of a relation's parameters that the user gave none."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..data import AnyArray, Array, Data
from .censoring import uncensored_rms

__all__ = ["STANDARD_WIDTH", "Affine", "Assumptions", "DefaultPrior", "output_reach"]

#: The standard numbers are Normal(0, this).
STANDARD_WIDTH = 2.0


class Affine(NamedTuple):
    """The map ``base + matrix @ variables``, for variables on the last axis."""

    base: AnyArray
    matrix: AnyArray

    def __call__(self, variables: AnyArray) -> AnyArray:
        return self.base + (self.matrix * variables[..., None, :]).sum(axis=-1)


class Assumptions(NamedTuple):
    """What a relation's starts and priors need to know of the rest of the fit."""

    std: float  # of the scaled output: the paper's unit
    robust: bool  # whether the scatter has heavy tails
    scatter: float  # scaled, if it is fixed; otherwise 0
    wide: bool  # the wide priors, and not the paper's
    shared: float = 0.0  # scaled, a generous bound on how far shared errors move it all


class DefaultPrior(NamedTuple):
    """A normal distribution, which for a curve may lean to one side."""

    to_standard: Affine
    lean: AnyArray | None = None  # (D,), the gradient of `log_lean` at zero

    def log_lean(self, variables: AnyArray, xp: ModuleType = np) -> AnyArray:
        """log(1 + t / sqrt(1 + t**2)): at most twice as likely, or falling as 1 / t**2."""
        if self.lean is None:
            return 0.0
        tilt = (self.lean * variables).sum(axis=-1)
        return xp.arcsinh(tilt) - xp.log1p(tilt**2) / 2

    def log_density(self, variables: Array) -> Array:
        """Up to a constant, for many draws (S, D)."""
        base, matrix = self.to_standard
        standard = (base + variables @ matrix.T) / STANDARD_WIDTH
        return self.log_lean(variables) - (standard**2).sum(axis=-1) / 2


def output_reach(data: Data, residuals: list[Array], assumed: Assumptions) -> float:
    """The scale of the wide priors: how far the scaled output is from anything.

    It may be far from its own mean, behind its limits, and far from a rough fit that is
    held by a fixed term or a bound.
    """
    distances = (data.output - data.output.mean(), *np.nan_to_num(residuals))
    sizes = (uncensored_rms(values, data.limit) for values in distances)
    known = assumed.std, assumed.scatter, assumed.shared, np.median(data.errors[-1])
    return float(max(*sizes, *known))
