"""Errors in the output that are correlated between objects, with a known covariance C.

In general we write C = diag(own errors**2) + L L^T, and sample the offsets L z, where z is
a vector of unit normals. With normal scatter of one width and nothing else unknown, there
is a quicker way: along the eigenvectors of C the residuals are independent already.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, Array
from ..data import Scaling
from ..measurement.components import Components
from ..part import Part, RoughFit, Values
from ..products import Product, gather
from ..relation.linear import Coefficients
from ..trees import host_only, per_object
from .base import OFFSETS, Separated, Shared
from .effects import NormalPrior
from .matrices import shared_factor


@dataclass(frozen=True)
class Correlated(Shared):
    """Each object has an error of its own, and a sampled offset that holds the rest."""

    matrix: Array = host_only()  # (N, N), the whole covariance
    own: Array = host_only()  # (N,), see `own_errors`
    mixing: Product | None = None  # L, or L times any rotation

    @cached_property
    def factor(self) -> Array:
        """L, of shape (N, R)."""
        return shared_factor(self.matrix, self.own)

    def typical_size(self, output: Array) -> float:
        return float(np.sqrt(np.median(np.diag(self.matrix))))

    def with_priors(self, rough: RoughFit) -> Self:
        rank, mixing = self.factor.shape[1], Product.of(self.factor)
        return replace(
            self, n_sampled=rank, mixing=mixing, rough_effects=np.zeros((1, rank))
        )

    def prior(self, values: Values, scaling: Scaling) -> NormalPrior:
        return NormalPrior(np.zeros((1, 1)), np.ones((1, 1, 1)))

    def outcome(self, effects: AnyArray, values: Values, scaling: Scaling) -> Values:
        assert self.mixing is not None
        return {OFFSETS: scaling.spread[-1] * self.mixing(effects[0])}


@dataclass(frozen=True)
class Diagonalised(Shared):
    """No offset is sampled: the data are rotated onto the eigenvectors instead."""

    matrix: Array = host_only()  # (N, N)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues (N,), and the eigenvectors as columns."""
        variances, axes = np.linalg.eigh(self.matrix)
        return np.maximum(variances, 0.0), axes

    @cached_property
    def factor(self) -> Array:
        """As `Correlated.factor`, for the whole of each error."""
        return np.asarray(self.spectrum[1] * np.sqrt(self.spectrum[0]))

    def typical_size(self, output: Array) -> float:
        return float(np.sqrt(np.median(np.diag(self.matrix))))

    def sample(self, values: Values, scaling: Scaling) -> Values:
        return {}

    def separate(self, residual: Array, variance: Array) -> Separated:
        variances, axes = self.spectrum
        return Separated(residual @ axes, variances, np.zeros(self.count))


@dataclass(frozen=True)
class RotatedCurve(Part):
    """For rotated data, it rotates a curve's values too. A plane needs that only once."""

    components: Components  # of the objects before they were rotated
    rotation: Product
    index: AnyArray = per_object()  # (N,), of each eigenvector

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        line = ingredients.relation.linearise(self.components)
        heights = gather(self.rotation(line.coefficients[0, 0]), self.index)
        return ingredients._replace(
            relation=Coefficients(jnp.stack([heights, jnp.zeros(len(heights))])),
            log_factor=line.log_weight.min()[None],
        )
