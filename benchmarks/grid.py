"""A seeded grid of ordinary data sets, to show how much the time of a fit varies."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from astropy.modeling import models

from .curves import Decay, Logarithmic
from .recipes import Rng

SIZES = 10, 100, 1000, 10_000, 100_000
_INPUTS: dict[str, Any] = {
    "normal": lambda rng, size: rng.normal(size=size),
    "uniform": lambda rng, size: rng.uniform(size=size),
    "log-normal": lambda rng, size: rng.lognormal(0, 0.7, size),
    "clumped": lambda rng, size: rng.normal(rng.choice([-2, 0, 3], size), 0.3),
}
_SCATTERS: dict[str, Any] = {
    "normal": lambda rng, size: rng.normal(size=size),
    "t": lambda rng, size: rng.standard_t(3, size),
    "no": lambda rng, size: np.zeros(size),
}
_ERRORS = 0.02, 0.07, 0.2  # as a share of the spread, on each axis
# The true relation, and the guess that a fit starts from.
_RELATIONS = {
    "line": (models.Linear1D(2, 1), models.Linear1D()),
    "quadratic": (
        models.Polynomial1D(2, c0=1, c1=1, c2=0.5),
        models.Polynomial1D(2, domain=(-1, 1)),
    ),
    "decay": (Decay(5, 2), Decay()),
    "logarithmic": (Logarithmic(2, 1.5), Logarithmic()),
}


class Case(NamedTuple):
    """One data set of the grid."""

    relation: str
    inputs: str
    scatter: str
    error: float

    def __str__(self) -> str:
        return (
            f"{self.relation}, {self.inputs} inputs, {self.scatter} scatter, "
            f"{100 * self.error:.0f} % errors"
        )

    def simulate(self, rng: Rng, size: int) -> tuple[Any, dict[str, Any]]:
        """x has a mean of 3 and a spread of 1. The scatter is 10 % of y's spread."""
        truth, guess = _RELATIONS[self.relation]
        x = _INPUTS[self.inputs](rng, size)
        y = truth(x := 3 + (x - x.mean()) / x.std())
        xerr, yerr = self.error * rng.uniform(0.5, 1.5, (2, size)) * [[1], [y.std()]]
        y = y + 0.1 * y.std() * _SCATTERS[self.scatter](rng, size)
        data = {"x": rng.normal(x, xerr), "y": rng.normal(y, yerr)}
        return guess, data | {"xerr": xerr, "yerr": yerr}


def cases(size: int) -> list[Case]:
    """Each shape of the inputs with each scatter. Half are lines, and the errors vary."""
    rng, curves = np.random.default_rng(size), list(_RELATIONS)[1:]
    relations = rng.permutation(["line"] * 6 + curves * 2).tolist()
    errors = rng.permutation(_ERRORS * 4).tolist()
    pairs = product(_INPUTS, _SCATTERS)
    return [
        Case(relation, *pair, error)
        for relation, pair, error in zip(relations, pairs, errors, strict=True)
    ]
