"""A prior and coordinates for a plane that treat all of the axes alike.

Both take the plane in homogeneous form: u = (variables, 1) times any number. Then
``normal @ u`` is its normal vector in the data's units, and no direction is special.
"""

from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space
from scipy.special import lambertw

from ..data import AnyArray, Array
from .default_prior import Affine

__all__ = ["Isotropy", "Turning"]


class Isotropy(NamedTuple):
    """Uniform in the normal's direction, and in the plane's distance from the origin.

    Where some parameters are held or have a prior, it is the same given those.
    """

    slopes: Affine  # in the data's units
    held: Affine  # the part of them that no variable with the default prior can change
    n_slopes: AnyArray  # how many ways those variables can turn the plane
    n_heights: AnyArray  # 1 if they can also raise it, and otherwise 0

    @classmethod
    def of(cls, slopes: Affine, default: Array) -> Self:
        """``default`` marks the variables that take this prior."""
        turns = slopes.matrix[:, default]
        # The inputs' units may differ by any factor, and must not decide the rank.
        sizes = np.abs(slopes.matrix).max(axis=1, initial=0, keepdims=True) + 1e-300
        axes, strengths, _ = np.linalg.svd(turns / sizes)
        rank = int(np.sum(strengths > 1e-9))
        span = axes[:, :rank] * (np.abs(axes[:, :rank]) > 1e-9) * sizes
        rest = np.linalg.qr(span, mode="complete")[0][:, rank:].T
        held = Affine(rest @ slopes.base, rest @ slopes.matrix)
        return cls(slopes, held, float(rank), float(default.sum() - rank))

    def log_density(self, variables: AnyArray, xp: ModuleType) -> AnyArray:
        """Up to a constant."""
        whole, held = (
            xp.log1p((part(variables) ** 2).sum(axis=-1)) / 2
            for part in (self.slopes, self.held)
        )
        return held - (self.n_slopes + 1 + self.n_heights) * whole


class Turning(NamedTuple):
    """Coordinates in which a plane turns smoothly through the vertical.

    They reach every plane once, and a right angle from the apex is at infinity.
    """

    apex: AnyArray  # (D + 1,), a rough fit
    steps: AnyArray  # (D + 1, D), each moving the residuals by about 1
    angles: AnyArray  # (K + 1, D), by which each step turns the normal

    @classmethod
    def about(cls, variables: Array, residuals: Array, normal: Array) -> Self:
        """``residuals`` (N, D + 1) and ``normal`` (K + 1, D + 1) act on u."""
        apex = np.append(variables, 1.0)
        normal = normal / np.linalg.norm(normal @ apex)
        across = (normal @ apex) @ normal
        steps = null_space(across[None])
        triangle = np.linalg.qr(residuals @ steps / np.sqrt(len(residuals)), mode="r")
        # A step that moves no residual, as on a constant input, must stay finite.
        _, strengths, axes = np.linalg.svd(triangle)
        steps = steps @ axes.T / np.maximum(strengths, 1e-9 * strengths[0])
        return cls(apex, steps, normal @ steps)

    def _square(self, raw: AnyArray) -> AnyArray:
        return (Affine(0.0, self.angles)(raw) ** 2).sum(axis=-1)

    def variables(self, raw: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray]:
        """The variables at coordinates (..., D), and the log Jacobian."""
        square = self._square(raw)
        plane = Affine(self.apex * xp.exp(-square / 2)[..., None], self.steps)(raw)
        last = plane[..., -1]
        log_jacobian = xp.log1p(square) - square / 2 - len(self.apex) * xp.log(xp.abs(last))
        return plane[..., :-1] / last[..., None], log_jacobian

    def coordinates(self, variables: Array) -> Array:
        """The inverse of `variables`, for one set."""
        basis = np.column_stack([self.apex, self.steps])
        parts = np.linalg.solve(basis, np.append(variables, 1.0))
        tangent = parts[1:] / (parts[0] or 1e-16)
        return tangent * np.exp(-lambertw(self._square(tangent)).real / 2)
