"""Look far from a curve's guess for a better fit.

Random leaps in the non-linear parameters are ranked with their amplitudes solved for, and
the best are taken downhill. Each round leaps from the guess and from the best so far.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..data import Array
from .curve import Traceable
from .curve_starts import linear_terms, rough_curves, sensitivity, with_amplitudes
from .formula import Formula
from .misfit import Misfit

__all__ = ["Search", "search_curves"]

_ROUNDS, _LEAPS, _DESCENTS, _STEPS = 3, 400, 8, 16
_MAX_ROWS = 2000
_PATIENCE = 300  # evaluations in a local fit
# Differences in log likelihood:
_TIE = 1.0  # neither fit is better
_RIVAL = 6.0  # the worse one may still hold part of the posterior
_DISTINCT = 5.0  # in sigmas: between two curves, or between a feature and nothing


class Search(NamedTuple):
    """Values of the free parameters."""

    fits: list[Array]  # the most promising first
    passed_over: Array | None = None  # better, but of another feature than the guess


def search_curves(misfit: Misfit, guesses: list[Array]) -> Search:
    """The best fits, unless the guess points to a real feature that is not the best."""
    local = _contenders(misfit, rough_curves(misfit, guesses, _PATIENCE))
    # A convolution's time and memory grow with its width, so it is given no wild values.
    if not (misfit.bounds.size and misfit.curve.function.pointwise):
        return Search(local)
    guarded = replace(misfit.curve, function=_Guarded(misfit.curve.function))
    misfit = replace(misfit, curve=guarded)
    with np.errstate(all="ignore"):
        found = _explore(_subset(misfit), guesses[0], local[0])
        gains = _gains(misfit, found, local[0])
        if not gains.max(initial=0) > _TIE:
            return Search(local)
        # Of equivalent fits, such as a sine's with another phase, take the nearest.
        ties = found[gains > gains.max() - _TIE / 10]
        leaps = np.arcsinh(ties / (np.abs(guesses[0]) + 1e-300)) - np.sign(guesses[0])
        nearest = ties[np.abs(leaps).sum(axis=1).argmin()]
        fits = _contenders(misfit, rough_curves(misfit, [nearest], _PATIENCE))

        strength = _own_feature(misfit, guesses[-1], local[0], fits[0])
        # Among N places, noise alone gains about log N at one of them.
        if strength and gains.max() < 2 + np.log(misfit.data.size):
            return Search(local)
        if strength > _DISTINCT:
            return Search(local, fits[0])
        rivals = [*found[np.argsort(-gains)], local[0]]
        return Search(_with_rivals(misfit, fits, _contenders(misfit, fits[:1] + rivals)))


class _Guarded:
    """A function that is undefined wherever the model raises an error."""

    pointwise = True

    def __init__(self, function: Traceable) -> None:
        self._function = function

    def formula(self, parameters: Array, inputs: Array) -> Formula:
        return self._function.formula(parameters, inputs)

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        return self._each(self._function, parameters, inputs.shape[-1], inputs)

    def tie(self, parameters: Array) -> Array:
        return self._each(self._function.tie, parameters, parameters.shape[1])

    def _each(self, method: Any, parameters: Array, width: int, *rest: Array) -> Array:
        try:
            return np.asarray(method(parameters, *rest))
        except Exception:  # a model may refuse a wild value in any way
            if len(parameters) <= 1:
                return np.full((len(parameters), width), np.nan)
        halves = np.array_split(parameters, 2)
        return np.vstack([self._each(method, half, width, *rest) for half in halves])


def _subset(misfit: Misfit) -> Misfit:
    """The data, thinned if need be. For a robust fit, lone spikes are left out."""
    data = misfit.data
    keep = np.random.default_rng(0).permutation(data.size) < _MAX_ROWS
    detected = np.flatnonzero(data.limit == 0)
    keep[detected[:: 1 + len(detected) // 100]] = True
    if misfit.robust:
        order = detected[np.lexsort(data.inputs[:, detected])]
        windows = sliding_window_view(np.pad(data.output[order], 2, "reflect"), 5)
        jumps = np.abs(windows[:, 2] - np.median(windows[:, [0, 1, 3, 4]], axis=1))
        keep[order[jumps > max(10 * np.median(jumps), np.quantile(jumps, 0.9))]] = False
    return misfit.take(keep)


def _explore(misfit: Misfit, guess: Array, fit: Array) -> Array:
    """Local least-squares fits (S, D) from many starts."""
    rng, weights = np.random.default_rng(0), misfit.weights
    parents = np.tile(guess, (_LEAPS, 1))
    places = _leap(misfit, parents[:30], fit, rng)
    origin, directions = linear_terms(misfit, guess, places)
    linear = directions.any(axis=0)
    found = fit[None]
    squares = _sum_of_squares(misfit, misfit.residuals(misfit.evaluate(found)) * weights)
    for _ in range(0 if linear.all() else _ROUNDS):
        trials = np.where(
            linear, origin, _leap(misfit, parents, found[squares.argmin()], rng)
        )
        trials, values = with_amplitudes(misfit, trials, directions)
        order = np.argsort(_sum_of_squares(misfit, misfit.residuals(values) * weights))
        ends, levels = _descend(misfit, trials[order[:_DESCENTS]])
        found, squares = np.vstack([found, ends]), np.append(squares, levels)
        best = np.vstack([guess, found[np.argsort(squares)[:3]]])
        parents = best[rng.integers(len(best), size=_LEAPS)]
    return found


def _leap(misfit: Misfit, parents: Array, best: Array, rng: np.random.Generator) -> Array:
    """Give some parameters a value of the kind that a parameter often is."""
    shape, inputs, (low, high) = parents.shape, misfit.curve.inputs, misfit.bounds
    axis = rng.integers(len(inputs), size=shape)
    # A missing feature is most likely where the best fit so far is worst.
    residuals = np.nan_to_num(misfit.residuals(misfit.evaluate(best[None])[0]))
    height = np.abs(residuals) * misfit.weights
    chance = (height / (height.max() or 1)) ** 4 + 1e-9
    row = rng.choice(len(chance), (len(parents), 1), p=chance / chance.sum())
    length = np.ptp(inputs, axis=1)[axis] * 3 * (6 * len(chance)) ** -rng.random(shape)
    sign = np.where(rng.random(shape) < 0.2, -1, 1)
    position, rate, number = inputs[axis, row], 3 / length, 10 ** rng.uniform(-1, 1, shape)
    multiple = parents * 10 ** rng.normal(0, 1.5, shape)
    nudged = parents + length * rng.normal(0, 0.3, shape)  # for a step, which has no slope
    kinds = (position, nudged, *(sign * size for size in (length, rate, number, multiple)))
    values = np.choose(rng.integers(len(kinds), size=shape), kinds)

    share = rng.choice([1 / shape[1], 0.5, 1.0], (len(parents), 1))
    values = np.where(rng.random(shape) < share, values, parents)
    values[::8] = parents[::8] * 10 ** rng.uniform(-3, 3, (len(values[::8]), 1))
    anywhere = low + (high - low) * rng.random(shape)
    inside = (values > low) & (values < high)
    return np.where(inside, values, np.where(np.isfinite(anywhere), anywhere, parents))


def _sum_of_squares(misfit: Misfit, weighted: Array) -> Array:
    """As in `Misfit.costs`, a curve must be defined at an exact input."""
    far = np.where(misfit.data.plus[:-1].any(axis=0), 10 * misfit.weights, np.inf)
    return (np.where(np.isnan(weighted), far, weighted) ** 2).sum(axis=-1)


def _descend(misfit: Misfit, points: Array) -> tuple[Array, Array]:
    """Levenberg-Marquardt from each point at once. It gives the sums of squares too."""
    (count, size), weights, (low, high) = points.shape, misfit.weights, misfit.bounds
    every, dampings = np.arange(count), np.array([1e-3, 1e-1, 1e1])[:, None, None]

    def weighted(points: Array) -> Array:
        values = misfit.evaluate(np.clip(points, low, high).reshape(-1, size))
        return (misfit.residuals(values) * weights).reshape(*points.shape[:-1], -1)

    residuals = weighted(points)
    level, damping = _sum_of_squares(misfit, residuals), np.ones((count, 1))
    for _ in range(_STEPS):
        steps = 1e-8 * np.where(points != 0, np.abs(points), 1.0)
        steps = np.where(points + steps < high, steps, -steps)
        moved = weighted(points[:, None] + steps[:, None] * np.eye(size))
        effect = np.nan_to_num(residuals[:, None] - moved)
        norms = np.linalg.norm(effect, axis=-1) + 1e-100
        effect /= norms[..., None]
        strengths, axes = np.linalg.eigh(effect @ effect.mT)
        pull = np.einsum("sdn,sn->sd", axes.mT @ effect, np.nan_to_num(residuals))
        damped = pull / (np.abs(strengths) + damping * dampings)
        change = np.einsum("sde,tse->tsd", axes, damped)
        trials = np.clip(points + change * steps / norms, low, high)
        tried = weighted(trials)
        levels = _sum_of_squares(misfit, tried)
        best = levels.argmin(axis=0)
        better = levels[best, every] < level
        points = np.where(better[:, None], trials[best, every], points)
        residuals = np.where(better[:, None], tried[best, every], residuals)
        level = np.fmin(levels[best, every], level)
        damping *= np.where(better, 10.0 ** (best - 1), 1e3)[:, None]
    return points[np.isfinite(level)], level[np.isfinite(level)]


def _gains(misfit: Misfit, fits: Array, reference: Array) -> Array:
    """In log likelihood. With heavy tails, to pass through one more point is no gain."""
    base = misfit.costs(reference[None])[0]
    gains = (base - misfit.costs(fit[None])[0] for fit in fits)
    return np.array([gain.sum() - misfit.robust * max(gain.max(), 0) for gain in gains])


def _contenders(misfit: Misfit, fits: list[Array]) -> list[Array]:
    """Those that are not far worse than the first."""
    totals = [misfit.costs(fit[None]).sum() for fit in fits]
    return [f for f, t in zip(fits, totals, strict=True) if not t > totals[0] + _RIVAL]


def _with_rivals(misfit: Misfit, fits: list[Array], others: list[Array]) -> list[Array]:
    """Add up to two fits whose curves are unlike the rest."""
    curves = list(np.nan_to_num(misfit.evaluate(np.array(fits))))
    noise = np.sqrt(misfit.variances(misfit.residuals(curves[0])[None])[0])
    rivals: list[Array] = []
    for other in others:
        curve = np.nan_to_num(misfit.evaluate(other[None])[0])
        if np.linalg.norm((curves - curve) / noise, axis=1).min() > _DISTINCT:
            rivals, curves = [*rivals, other], [*curves, curve]
    return fits + rivals[:2]


def _own_feature(misfit: Misfit, guess: Array, local: Array, best: Array) -> float:
    """The significance of what the guess points to, in the residuals of the best fit.

    It is zero unless the local fit is shaped like the guess, and what it adds to the
    best fit is still to be seen there, as a spectrum's second line would be.
    """
    curves = np.nan_to_num(misfit.evaluate(np.array([guess, local, best])))
    residuals = misfit.residuals(curves[-1])
    noise = np.sqrt(misfit.variances(residuals[None])[0])
    tangent = sensitivity(misfit.evaluate, best, misfit.bounds)[1] / noise[:, None]
    tangent /= np.linalg.norm(tangent, axis=0) + 1e-300
    shapes = (curves[:2] / noise).T
    meant, feature = (shapes - tangent @ np.linalg.lstsq(tangent, shapes, 1e-6)[0]).T
    size, residuals = np.linalg.norm(feature), residuals / noise
    alike = abs(meant @ feature) > size * np.linalg.norm(meant) / 2
    # An outlier must not pass for it.
    weighted = feature / (1 + misfit.robust * residuals**2 / 3)
    seen = weighted @ residuals > weighted @ feature / 2
    return float(max(feature @ residuals, 0) / size) if alike and seen and size > 1 else 0.0
