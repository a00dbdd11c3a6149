"""A relation's free parameters, whitened.

The parameters are in the data's units, and may be almost perfectly correlated: think of the
slope and the intercept when x is a Julian date. So rough fits and samplers work with an
affine map of them that is well scaled, which we call the variables.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import AnyArray, Array
from ..part import Values
from .linear import Linear
from .parameters import Parameters


class Affine(NamedTuple):
    """The map ``base + matrix @ variables``, for variables on the last axis."""

    base: AnyArray
    matrix: AnyArray

    def __call__(self, variables: AnyArray) -> AnyArray:
        return self.base + (self.matrix * variables[..., None, :]).sum(axis=-1)


@dataclass(frozen=True)
class Variables:
    """D variables. Each moves its own parameter, and perhaps those of the earlier ones."""

    parameters: Parameters
    owners: Array  # (D,), the index of each variable's own parameter
    to_parameters: Affine  # to all P of them, in the data's units
    to_coefficients: Affine | None  # of a linear relation, with no loss of digits
    bounds: Array  # (2, D)
    tie: Callable[[Array], Array] | None  # fills in the tied parameters (S, P)

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def names(self) -> tuple[str, ...]:
        """Of their parameters."""
        return tuple(self.parameters.names[owner] for owner in self.owners)

    @property
    def default(self) -> Array:
        """(D,), which of them have no prior from the user."""
        return np.array([self.parameters.priors[i] is None for i in self.owners], bool)

    @property
    def rising(self) -> tuple[tuple[int, int], ...]:
        """Each pair of them that are neighbouring knots of a broken line."""
        lines = self.parameters.rising(self.owners)
        return tuple(pair for places in lines for pair in pairwise(places))

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    def in_units_of(self, units: Array) -> Self:
        """With each variable divided by one of these."""
        own, other = (
            a and Affine(a.base, a.matrix * units)
            for a in (self.to_parameters, self.to_coefficients)
        )
        assert own is not None
        return replace(
            self, to_parameters=own, to_coefficients=other, bounds=self.bounds / units
        )

    def locate(self, parameters: Array) -> Array:
        """The variables of one set of parameters (P,)."""
        base, matrix = self.to_parameters
        return solve_triangular(matrix[self.owners], (parameters - base)[self.owners])

    def parameters_at(self, variables: Array) -> Array:
        """(S, P), for variables (S, D). The tied ones are not yet filled in."""
        base, matrix = self.to_parameters
        parameters, own = base + variables @ matrix.T, self.owners
        parameters[:, own] = np.clip(parameters[:, own], *self.parameters.bounds[:, own])
        return parameters

    def named(self, variables: Array, values: Values | None = None) -> Values:
        """Every parameter by its name, for variables (D,) or (S, D).

        Any that vary between groups are taken from the ``values``, if those are given.
        """
        parameters = self.parameters_at(np.atleast_2d(variables))
        if values is not None:
            for name in self.parameters.varied:
                parameters[:, self.parameters.names.index(name)] = values[name]
        parameters = self.parameters.wrapped(parameters)
        columns = (parameters if self.tie is None else self.tie(parameters)).T
        columns = columns if variables.ndim == 2 else columns[:, 0]
        return dict(zip(self.parameters.names, columns, strict=True))


def linear_variables(relation: Linear, parameters: Parameters) -> Variables:
    """Variables whose effects on a linear relation are orthonormal, as far as they can be.

    A parameter with a bound or a prior is only rescaled, so that its bounds stay simple.
    """
    names = np.array(parameters.names)[parameters.free]
    if culprits := names[relation.collinear(parameters.free)].tolist():
        raise ValueError(
            f"The terms of {', '.join(culprits)} are collinear on these inputs, so no "
            "data could tell them apart. Fix one of them or lower the degree. For a "
            "polynomial far from zero, set its domain, or use Chebyshev1D."
        )
    effect = relation.metric @ relation.matrix
    has_prior = np.array([prior is not None for prior in parameters.priors])
    constrained = has_prior | np.isfinite(parameters.bounds).any(axis=0)
    # A constant term goes first, which keeps the factorisation exact for inputs that are
    # far from zero. Those with a prior go last.
    order = np.lexsort((effect[1:].any(axis=0), has_prior, constrained))
    owners = order[parameters.free[order]]
    n_plain = np.sum(~constrained[owners])
    axes, triangle = np.linalg.qr(effect[:, owners])

    # At their origin, the free terms cancel as much of the fixed ones as they can.
    origin = np.where(parameters.free, 0.0, parameters.values)
    fixed_part = relation.metric @ (relation.matrix @ origin + relation.base)
    origin[owners] = -solve_triangular(triangle, axes.T @ fixed_part)

    whitening = np.diag(np.linalg.norm(triangle[n_plain:], axis=0))
    whitening[:n_plain] = triangle[:n_plain]
    matrix = np.zeros((len(origin), len(owners)))
    matrix[owners] = solve_triangular(whitening, np.eye(len(owners)))
    bounds = (parameters.bounds - origin)[:, owners] * np.diag(whitening)
    bounds[:, :n_plain] = [[-np.inf], [np.inf]]
    coefficients = Affine(
        relation.matrix @ origin + relation.base, relation.matrix @ matrix
    )
    return Variables(
        parameters, owners, Affine(origin, matrix), coefficients, bounds, relation.tie
    )
