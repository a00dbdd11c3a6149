"""Scatter at right angles to a line or plane (Robotham & Obreschkow 2015, PASA 32, 33).

A distance along the output is the perpendicular one times the secant of the plane's tilt::

    sigma_68 = sigma_orthogonal sqrt(1 + |slopes|**2)

with the slopes in the data's units. So the density of the perpendicular distance is that of
the output, times that secant. There is no population of true inputs.
"""

from dataclasses import dataclass
from typing import Any

import numpyro

from ..arrays import AnyArray, namespace
from ..data import Scaling
from ..part import Declaration, Part, Values
from ..relation.prior import COEFFICIENTS
from .sigma_68 import SIGMA_68

SIGMA_ORTHOGONAL = Declaration(
    "sigma_orthogonal", r"$\sigma_\perp$", output_power=1, all_axes=True
)


def aspect(scaling: Scaling) -> AnyArray:
    """(K,): the factors that take scaled slopes to the data's units."""
    return scaling.spread[-1] / scaling.spread[:-1]


def secant(coefficients: AnyArray, scaling: Scaling) -> AnyArray:
    """Of a plane's tilt, for its scaled height and slopes (K + 1,)."""
    square = 1 + ((coefficients[1:] * aspect(scaling)) ** 2).sum()
    return namespace(square).sqrt(square)


@dataclass(frozen=True)
class Orthogonal(Part):
    """One of the two widths has been sampled or fixed, and it works out the other."""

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
        factor = secant(ingredients.relation.coefficients[:, 0], scaling)
        return ingredients.plus(log_factor=namespace(factor).log(factor)[None])
