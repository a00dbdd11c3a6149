"""Scatter at right angles to a line or plane (Robotham & Obreschkow 2015, PASA 32, 33).

A distance along the output is the perpendicular one times the secant of the plane's tilt::

    sigma_68 = sigma_orthogonal sqrt(1 + |slopes|**2)

with the slopes in the data's units. If objects were spread evenly along an endless plane,
the likelihood would be the density of the output, times that secant.

But errors that are tilted to the plane move an object along it and across it together, and
that likelihood would turn the plane towards them. So by default the objects have a Gaussian
population along the plane, and the density of each one's place there replaces the secant.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import numpyro

from ..arrays import AnyArray, Array, namespace
from ..data import Data, Scaling, robust_spread
from ..measurement.components import single_gaussians
from ..part import Declaration, Part, Values
from ..population.deconvolution import deconvolve
from ..population.gaussians import whiten
from ..population.outskirts import far_out
from ..relation.prior import COEFFICIENTS
from ..trees import per_object
from .sigma_68 import SIGMA_68

SIGMA_ORTHOGONAL = Declaration(
    "sigma_orthogonal", r"$\sigma_\perp$", output_power=1, all_axes=True
)
_OUTLIER, _WIDEST = 5, 1e6  # in robust spreads; a scaled variance that keeps its digits


def aspect(scaling: Scaling) -> AnyArray:
    """(K,): the factors that take scaled slopes to the data's units."""
    return scaling.spread[-1] / scaling.spread[:-1]


def secant(coefficients: AnyArray, scaling: Scaling) -> AnyArray:
    """Of a plane's tilt, for its scaled height and slopes (K + 1,)."""
    square = 1 + ((coefficients[1:] * aspect(scaling)) ** 2).sum()
    return namespace(square).sqrt(square)


def _axes(cov: Array, units: Array) -> tuple[Array, Array]:
    """A scaled covariance's principal variances in these units, and its thinnest axis."""
    variances, axes = np.linalg.eigh(cov * np.outer(units, units))
    return variances, axes[:, 0] / units


@dataclass(frozen=True)
class Orthogonal(Part):
    """One of the two widths has been sampled or fixed, and it works out the other."""

    # For a population, all scaled: its mean in every axis, and each object's values.
    mean: AnyArray = None  # (K + 1, 1)
    values: AnyArray = per_object(default=None)  # (K + 1, N)
    errors: AnyArray = per_object(default=None)  # (K + 1, K + 1, N), their covariance
    cov: AnyArray = None  # (K + 1, K + 1, 1), of the population
    counted: AnyArray = per_object(default=None)  # (N,), false for an outlier

    @classmethod
    def along(cls, data: Data, scaling: Scaling) -> Self:
        """With the Gaussian of these objects, projected onto the plane."""
        _, values, errors = (own[..., 0, :] for own in single_gaussians(data))
        values, units = values[1:], scaling.spread / scaling.spread[-1]
        # An outlier is far from the plane of the bulk, wherever it lies along it.
        across = _axes(np.cov(values[:, ~far_out(values)]), units)[1] * units**2 @ values
        kept = np.abs(across - np.median(across)) <= _OUTLIER * robust_spread(across)
        weights = data.take(kept).weights
        _, mean, cov = deconvolve(values[:, kept], errors[..., kept], 1, weights=weights)
        # Its thinnest axis is the scatter. We widen that, or a plane that stood across the
        # objects would fit them as well as one that lay along them.
        variances, thinnest = _axes(cov[..., 0], units)
        more = min(variances[1] - variances[0], _WIDEST / (thinnest @ thinnest))
        cov = cov + more * np.outer(thinnest, thinnest)[..., None]
        return cls(mean, values, errors, cov, kept)

    def declarations(self) -> tuple[Declaration, ...]:
        return (SIGMA_ORTHOGONAL,)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        factor = secant(values[COEFFICIENTS], scaling)
        if SIGMA_68.name in values:
            name, width = SIGMA_ORTHOGONAL.name, values[SIGMA_68.name] / factor
        else:
            name, width = SIGMA_68.name, values[SIGMA_ORTHOGONAL.name] * factor
        return {name: numpyro.deterministic(name, width)}

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        plane = ingredients.relation.coefficients
        xp = namespace(plane)
        log_factor = xp.log(secant(plane[:, 0], scaling))[None]
        if self.mean is not None:
            placed = self._log_place(plane, ingredients.sigma_68, scaling)
            log_factor = xp.where(self.counted, placed, log_factor)
        return ingredients.plus(log_factor=log_factor)

    def _log_place(self, plane: AnyArray, width: AnyArray, scaling: Scaling) -> AnyArray:
        """(N,): the log density of each object's nearest point, given its residual.

        That point's inputs and the residual are both linear in the measurements, so they
        are jointly normal. ``plane`` is (K + 1, 1), its height and its slopes.
        """
        xp, slopes, size = namespace(plane), plane[1:], len(plane) - 1
        to_residual = xp.concatenate([-slopes, np.ones((1, 1))])
        turned = slopes * aspect(scaling)[:, None] ** 2
        across = turned / (1 + (turned * slopes).sum())
        to_place = np.eye(size, size + 1)[..., None] + across[:, None] * to_residual

        residual = (to_residual * self.values).sum(axis=0) - plane[0]
        with_residual = (self.errors * to_residual).sum(axis=1)
        variance = (to_residual * with_residual).sum(axis=0) + width**2
        shared = (to_place * with_residual).sum(axis=1)
        distance = (to_place * (self.values - self.mean)).sum(axis=1)
        cov = (to_place[:, :, None] * (self.cov + self.errors)).sum(axis=1)
        cov = (cov[:, None] * to_place).sum(axis=2) - shared[:, None] * shared / variance
        white, log_det = whiten(cov, (distance - shared * residual / variance)[:, None])
        return -((white[:, 0] ** 2).sum(axis=0) + log_det) / 2
