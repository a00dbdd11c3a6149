"""A change of coordinates that makes a skewed or curved posterior nearly a unit normal.

It is a small autoregressive normalising flow. We start from coordinates z that are whitened
by the Laplace approximation, and treat each in turn, given those before it::

    t = (z - quadratic(earlier z)) * exp(linear(earlier z))
    u = (YeoJohnson(t) - centre) * stretch

The quadratic straightens a curved ridge, and the exponential evens out a funnel. The power
transform of Yeo & Johnson 2000 removes any skew. If u is a unit normal, this gives z a
density, and we fit the coefficients so that it matches the posterior's.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import least_squares

from .._model.arrays import Array

# Ridge regression pulls the coefficients towards zero, since some are nearly degenerate.
_RIDGE = 0.03
_NUDGE = 1e-6  # for finite differences


class Flow(NamedTuple):
    """Points are (S, D). Each field has a column for each coordinate."""

    shift: Array  # (T, D), for each of the `_terms`
    log_scale: Array  # (T, D)
    skew: Array  # (1, D)
    centre: Array  # (1, D)
    log_stretch: Array  # (1, D)

    @classmethod
    def of(cls, coefficients: Array, size: int) -> Self:
        used = _used(size)
        table = np.zeros(used.shape)
        table[used] = coefficients
        count = (len(used) - 3) // 2
        return cls(*np.split(table, [count, -3, -2, -1]))

    @np.errstate(all="ignore")
    def to_normal(self, white: Array) -> tuple[Array, Array]:
        """u, and the log density of each z given those before it, up to a constant."""
        terms = _terms(white)
        log_scale = terms @ self.log_scale
        t = (white - terms @ self.shift) * np.exp(log_scale)
        power, log_size = 1 + np.sign(t) * np.tanh(self.skew), np.log1p(np.abs(t))
        unskewed = np.sign(t) * np.expm1(power * log_size) / power
        normal = (unskewed - self.centre) * np.exp(self.log_stretch)
        log_jacobian = log_scale + (power - 1) * log_size + self.log_stretch
        return normal, log_jacobian - normal**2 / 2

    @np.errstate(all="ignore")
    def from_normal(self, normal: Array) -> Array:
        """z. Each pass of the loop settles one more coordinate."""
        unskewed = normal * np.exp(-self.log_stretch) + self.centre
        power = 1 + np.sign(unskewed) * np.tanh(self.skew)
        t = np.sign(unskewed) * np.expm1(np.log1p(power * np.abs(unskewed)) / power)
        white = np.zeros_like(t)
        for axis in range(t.shape[1]):
            terms = _terms(white)
            scale = np.exp(terms @ self.log_scale[:, axis])
            white[:, axis] = terms @ self.shift[:, axis] + t[:, axis] / scale
        return white


def n_coefficients(size: int) -> int:
    """Of a flow in this many dimensions."""
    return int(_used(size).sum())


def fit_flow(white: Array, log_density: Array) -> Flow:
    """By least squares, to the log density at some points (S, D)."""
    size, weight = white.shape[1], point_weights(log_density, white.shape[1])
    log_density = log_density - log_density.max()

    def weighted(errors: Array) -> Array:
        """Less their mean, since the density is known only up to a constant."""
        return np.asarray(
            weight * (errors.T - np.average(errors, 0, weight**2)[..., None])
        ).T

    def errors(coefficients: Array) -> Array:
        own = Flow.of(coefficients, size).to_normal(white)[1].sum(axis=1)
        return np.append(weighted(own - log_density), _RIDGE * coefficients)

    def jacobian(coefficients: Array) -> Array:
        """A field's first row is its constant term, and the others follow from that."""
        flow, terms, slopes = Flow.of(coefficients, size), _terms(white), []
        here = flow.to_normal(white)[1]
        for name, field in flow._asdict().items():
            nudged = flow._replace(**{name: field + _NUDGE * np.eye(len(field), 1)})
            slope = (nudged.to_normal(white)[1] - here) / _NUDGE
            slopes.append(terms[:, : len(field), None] * slope[:, None])
        ridge = _RIDGE * np.eye(len(coefficients))
        return np.vstack([weighted(np.hstack(slopes)[:, _used(size)]), ridge])

    start = np.zeros(n_coefficients(size))
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then shortened
        found = least_squares(
            errors, start, jacobian, ftol=0.01, max_nfev=40, tr_solver="lsmr"
        )
    return Flow.of(found.x, size)


def point_weights(log_density: Array, size: int) -> Array:
    """A weight for each point's error. One that is far below the peak hardly matters."""
    return np.asarray(1 / (1 + (log_density.max() - log_density) / size) ** 2)


def _terms(white: Array) -> Array:
    """(S, T): every product of up to two coordinates."""
    with_one = np.pad(white, [(0, 0), (1, 0)], constant_values=1)
    first, last = np.triu_indices(with_one.shape[1])
    return np.asarray(with_one[:, first] * with_one[:, last])


def _used(size: int) -> Array:
    """Which entries of a flow's fields are free, with the fields one above another."""
    first, last = np.triu_indices(size + 1)
    earlier = last[:, None] <= np.arange(size)
    return np.vstack([earlier, earlier & (first == 0)[:, None], np.ones((3, size), bool)])
