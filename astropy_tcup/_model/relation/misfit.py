"""A rough likelihood of a relation, for finding starting points and for sizing priors.

It leaves out the errors on the inputs, except in ranking the fits of a curve. It asks only
of a limit that it be met. Each residual is normal or Student's t, with the variance of its
error plus the scatter that fits best.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import TINY, Array
from ..data import Data
from .curve import Curve
from .parameters import Parameters
from .variables import Affine

_LEAST_VARIANCE = 1e-12  # fits that are closer than this are equally good
#: The residual where the relation is undefined. It is far smaller for a noisy input, which
#: may well have been measured outside the curve's domain.
UNDEFINED, _OUTSIDE = 1e30, 10


def fit_scatter(
    residuals: Array, known: Array, weights: Array, nu: float | None, start: Array
) -> Array:
    """The maximum-likelihood variance of the scatter, by Fisher scoring from a start.

    The last axis runs over the objects, whose errors have the ``known`` variances.
    """
    squares, scatter = residuals**2, start
    for _ in range(20):
        variance = known + scatter + _LEAST_VARIANCE
        expected = squares if nu is None else squares * (nu + 1) / (nu + squares / variance)
        weight = weights * (variance.min(axis=-1, keepdims=True) / variance) ** 2 + TINY
        excess = (weight * (expected - known)).sum(axis=-1, keepdims=True)
        before = scatter
        scatter = np.maximum(excess / weight.sum(axis=-1, keepdims=True), scatter / 10)
        if (np.abs(scatter - before) < variance.min(axis=-1, keepdims=True) / 100).all():
            break
    return scatter


@dataclass(frozen=True)
class Misfit:
    """Its methods take many points (S, D), and give scaled numbers (S, N)."""

    data: Data  # scaled
    bounds: Array  # (2, D)
    nu: float | None  # None is normal

    def evaluate(self, points: Array) -> Array:
        """The relation at the measured inputs, and NaN where it is undefined."""
        raise NotImplementedError

    @property
    def weights(self) -> Array:
        """Like 1 / error, but with no object far above the rest."""
        errors = self.data.errors[-1]
        return 1 / np.hypot(errors, np.median(errors) or 1)

    def unmet(self, values: Array) -> Array:
        """The outputs less some values. A limit that is met leaves no residual."""
        residuals = self.data.output - values
        return np.where(self.data.limit * residuals > 0, 0.0, residuals)

    def residuals(self, points: Array) -> Array:
        return self.as_residuals(self.evaluate(points))

    def as_residuals(self, values: Array) -> Array:
        """As `unmet`, but large where the values are undefined."""
        residuals = self.unmet(values)
        if not (undefined := np.isnan(residuals)).any():
            return residuals
        outside = np.where(self.data.plus[:-1].any(axis=0), _OUTSIDE, UNDEFINED)
        return np.where(undefined, outside, residuals)

    def expected(self, points: Array) -> tuple[Array, Array | float]:
        """The values by which fits are ranked, and any variance that the inputs add."""
        return self.evaluate(points), 0.0

    def variances(self, residuals: Array, more: Array | float = 0.0) -> Array:
        """Of the errors and the scatter together."""
        known, detected = self.data.errors[-1] ** 2 + more, self.data.limit == 0
        counted, squares = detected | (residuals != 0), residuals[:, detected] ** 2
        start = squares.mean(axis=1, keepdims=True)
        if self.nu is not None:
            # A robust fit could pass through D objects and call the rest outliers.
            ordered = np.sort(squares)[:, min(self.bounds.shape[1], squares.shape[1] - 1) :]
            counted = counted & (residuals**2 >= ordered[:, :1])
            start = ordered[:, ordered.shape[1] // 2, None]
        return (
            known + fit_scatter(residuals, known, counted, self.nu, start) + _LEAST_VARIANCE
        )

    def costs(self, points: Array) -> Array:
        """Minus each object's log likelihood."""
        values, more = self.expected(points)
        residuals = self.as_residuals(values)
        variances = self.variances(residuals, more)
        squares, nu = residuals**2 / variances, self.nu
        distances = squares if nu is None else (nu + 1) * np.log1p(squares / nu)
        return (distances + np.log(variances) * (self.data.limit == 0)) / 2


@dataclass(frozen=True)
class LinearMisfit(Misfit):
    """A point is the relation's variables."""

    design: Affine  # to its values at the data
    slopes: Affine | None = None  # in the data's units, for perpendicular distances
    unit: float = 1.0  # of such distances

    def take(self, rows: Array) -> Self:
        design = Affine(*(field[rows] for field in self.design))
        return replace(self, data=self.data.take(rows), design=design)

    def evaluate(self, points: Array) -> Array:
        values = self.design.base + points @ self.design.matrix.T
        if self.slopes is None:
            return values
        secant = np.sqrt(1 + (self.slopes(points) ** 2).sum(axis=1, keepdims=True))
        return self.data.output + (values - self.data.output) / (secant * self.unit)


@dataclass(frozen=True)
class CurveMisfit(Misfit):
    """A point is the curve's free parameters, in the data's units.

    Any phase is taken in the middle of the data; see `Parameters.drift`.
    """

    curve: Curve
    parameters: Parameters

    def take(self, rows: Array) -> Self:
        return replace(self, curve=self.curve.take(rows), data=self.data.take(rows))

    def filled(self, points: Array) -> Array:
        """All of the parameters (S, P)."""
        values = np.tile(self.parameters.values, (len(points), 1))
        if self.parameters.drift is not None:
            points = points @ self.parameters.from_middle.T
        values[:, self.parameters.owners] = points
        return values

    def located(self, values: Array) -> Array:
        """The point for all of the parameters (P,)."""
        return solve_triangular(self.parameters.from_middle, values[self.parameters.owners])

    def holding(self, values: Array, indices: list[int]) -> Self:
        """With these values of all the parameters, of which some more are held fixed."""
        free = self.parameters.free & ~np.isin(range(len(values)), indices)
        own = replace(self.parameters, values=values, free=free)
        return replace(self, parameters=own, bounds=own.bounds[:, own.owners])

    def in_order(self, points: Array) -> Array:
        """With the knots of any broken line sorted, which leaves the curve as it is."""
        points = points.copy()
        for places in self.parameters.rising(self.parameters.owners):
            points[..., places] = np.sort(points[..., places])
        return points

    def evaluate(self, points: Array) -> Array:
        return self.curve.at_data(self.filled(points))

    def expected(self, points: Array) -> tuple[Array, Array | float]:
        """Averaged over a noisy input's error, by three-point Gauss-Hermite quadrature.

        Otherwise a curve that swings to and fro within the error bars could seem best, by
        passing through a few measured points.
        """
        middle, curve = self.evaluate(points), self.curve
        if curve.noisy is None:
            return middle, 0.0
        step = np.sqrt(3) * self.data.errors[:-1] * curve.scaling.spread[:-1, None]
        moved = (replace(curve, inputs=curve.inputs + side * step) for side in (-1, 1))
        changes = np.nan_to_num(
            [one.at_data(self.filled(points)) - middle for one in moved]
        )
        shift = changes.sum(axis=0) / 6
        return middle + shift, (changes**2).sum(axis=0) / 6 - shift**2

    @property
    def output(self) -> Array:
        """In the data's units."""
        scaling = self.curve.scaling
        return np.asarray(self.data.output * scaling.spread[-1] + scaling.centre[-1])

    def unscaled(self, points: Array) -> Array:
        """In the data's units, where a term far smaller than the data keeps its digits."""
        function = self.curve.function
        return function(function.tie(self.filled(points)), self.curve.inputs)

    def amplitudes(self, guess: Array, places: Array | None = None) -> tuple[Array, Array]:
        """Find the parameters in which the curve is linear.

        It returns the guess with those as near zero as is allowed, and a step (L, D) in
        each. They are tested at the guess, or else at other ``places`` (S, D), since an
        amplitude does not show while its feature is off the data. Of two amplitudes that
        multiply, only the first counts: at zero it silences the other.
        """
        low, high = self.bounds
        zero = np.clip(0.0, low, high)
        room = np.where(high > zero, high - zero, low - zero)
        steps = np.where(guess != zero, guess - zero, np.clip(room / 2, -1, 1))
        places = guess[None] if places is None else places
        linear = np.zeros(len(guess), bool)
        # A small term may show only once a large one is out of the way, so we go round
        # twice.
        for index in [*range(len(guess))] * 2:
            if linear[index]:
                continue
            probes = np.tile(np.where(linear, zero, places), (3, 1, 1))
            probes[..., index] = (
                zero[index] + steps[index] * np.array([[10], [7], [4]]) / 10
            )
            try:
                values = np.nan_to_num(self.unscaled(np.concatenate(probes)))
            except Exception:  # a model may refuse a wild value in any way
                continue
            far, middle, near = np.split(values, 3)
            bend = np.abs(far - 2 * middle + near).max(axis=1)
            allowed, rounding = 1e-7 * np.abs(far - near), 1e-13 * np.abs(far)
            bent = bend > np.maximum(allowed, rounding).max(axis=1)
            linear[index] = (bend < allowed.max(axis=1)).any() and not bent.any()
        return np.where(linear, zero, guess), np.diag(steps)[linear]


def sensitivity(
    evaluate: Callable[[Array], Array], at: Array, bounds: Array
) -> tuple[Array, Array]:
    """The change in each parameter that moves a relation by 1 (rms), and the Jacobian.

    Parameters may be of any size, so the steps of the finite differences are found by
    trial. We want each to move the relation by about 1e-5.
    """
    natural = np.where(at != 0, np.abs(at), 1.0)
    step, size = 1e-6 * natural, len(at)
    for _ in range(25):
        # A step goes at most half way to a bound, where a model may be singular.
        ahead, behind = np.minimum(step, np.abs(bounds[::-1] - at) / 2)
        values = evaluate(at + np.vstack([np.diag(ahead), -np.diag(behind), 0 * step]))
        slope = np.nan_to_num(values[:size] - values[size:-1]) / (ahead + behind)[:, None]
        height = np.sqrt(np.mean((slope * step[:, None]) ** 2, axis=1))
        wanted = 1e-5 * np.sqrt(1 + np.mean(np.nan_to_num(values[-1]) ** 2) / 1e6)
        if (found := (height > wanted / 30) & (height < wanted * 30)).all():
            break
        step = step * np.where(found, 1, np.clip(wanted / (height + TINY), 1 / 1000, 1000))
    change = np.where(found, step / np.where(found, height, 1), natural)
    return change, np.where(found, slope.T, 0.0)
