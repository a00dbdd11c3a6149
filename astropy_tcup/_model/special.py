"""Special functions as polynomials, which NumPy and JAX can both evaluate quickly."""

from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from .arrays import AnyArray, Array

MILLS_ERROR = 1e-9


def polynomial(
    function: Callable[[Array], Array], degree: int
) -> Callable[[AnyArray], AnyArray]:
    """A stand-in for one of scipy's functions between 0 and 1, which JAX can evaluate."""
    grid = np.polynomial.chebyshev.chebpts1(64)
    terms = np.polyfit(grid, function((grid + 1) / 2), degree)

    def evaluate(x: AnyArray) -> AnyArray:
        total, place = terms[0], 2 * x - 1
        for term in terms[1:]:
            total = total * place + term
        return total

    return evaluate


_MILLS = polynomial(lambda t: np.sqrt(np.pi / 2) * erfcx((4 / t - 4) / np.sqrt(2)) / t, 14)


def mills_ratio(z: AnyArray) -> AnyArray:
    """The normal tail beyond z over the density at z, for z >= 0, to `MILLS_ERROR`."""
    t = 4 / (4 + z)
    return t * _MILLS(t)
