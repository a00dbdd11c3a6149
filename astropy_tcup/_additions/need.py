"""What a candidate's test returns, and the F test that most of them use."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._inputs.call import Request
from .._model.arrays import TINY, Array

#: The p-value below which we warn of an effect that the fit is not allowed to mend.
SURE = 0.002


class Need(NamedTuple):
    """An effect that the model should allow for."""

    remedy: Request
    allowed: bool = True  # false if an explicit argument forbids the remedy
    warning: str = ""  # for when it is not applied; empty if the effect is in doubt
    settings: Mapping[str, Any] = {}  # any changes that the remedy makes to the fitter's
    evident: bool = True  # false for a precaution, which is not reported as an addition


def least_squares(values: Array, terms: Array, weights: Array) -> tuple[Array, float, int]:
    """Fit a constant and terms (N, J).

    It returns the coefficients of the terms, the weighted sum of the squared residuals, and
    the number of terms that are independent.
    """
    roots = np.sqrt(weights)[:, None]
    both = np.column_stack([terms, values])
    both = (both - np.average(both, 0, weights)) * roots
    sizes = np.linalg.norm(terms * roots, axis=0) + TINY
    scaled = both[:, :-1] / sizes
    products = scaled.T @ scaled
    inverse = np.linalg.pinv(products, hermitian=True, rtol=1e-12)
    inverse *= np.trace(products) > 1e-20  # all the terms may be constant
    coefficients = inverse @ (scaled.T @ both[:, -1])
    misfit = np.sum((both[:, -1] - scaled @ coefficients) ** 2)
    return coefficients / sizes, float(misfit), round(np.trace(inverse @ products))


def f_test(gain: float, extra: int, misfit: float, spare: float) -> float:
    """The chance that ``extra`` needless terms would lower a sum of squares by ``gain``.

    ``misfit`` is the sum that is left, which has ``spare`` degrees of freedom.
    """
    if extra < 1 or spare < 1 or not gain > 0:
        return 1.0
    return float(fdtrc(extra, spare, gain / extra / (misfit / spare + TINY)))


def follows(values: Array, terms: Array, given: Array, counts: Array) -> float:
    """The p-value of some terms (N, J), in a regression that already has those ``given``.

    ``counts`` (N,) says how many objects each row is worth.
    """
    _, before, spent = least_squares(values, given, counts)
    _, after, used = least_squares(values, np.hstack([given, terms]), counts)
    return f_test(before - after, used - spent, after, counts.sum() - used - 1)
