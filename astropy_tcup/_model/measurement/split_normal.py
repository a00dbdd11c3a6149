"""Asymmetric errors: the split normal as a small mixture of Gaussians.

The likelihood of a true value at an offset e from the measured one is (Wallis 2014,
Statistical Science 29, 106)::

    exp(-e**2 / (2 plus**2))     for e > 0
    exp(-e**2 / (2 minus**2))    for e < 0

Its shape depends only on the ratio of the two sides. So we fit mixtures once, on a grid in
the log of that ratio, and interpolate each object's between its two nearest nodes.
"""

from functools import cache

import numpy as np

from ..arrays import Array

#: The most lopsided error bar that the mixture can follow.
MAX_RATIO = 20.0
_SPACING = 0.02  # spacing in log(wide side / narrow side) of the fitted shapes
_STIFFNESS = 0.02  # keeps each shape near the last, so that they can be interpolated


def split_normal_moments(minus: Array, plus: Array) -> tuple[Array, Array]:
    """Mean and standard deviation of the offset."""
    excess = plus - minus
    variance = (1 - 2 / np.pi) * excess**2 + plus * minus
    return np.sqrt(2 / np.pi) * excess, np.sqrt(variance)


def split_normal_mixture(minus: Array, plus: Array) -> tuple[Array, Array, Array]:
    """Log weights, means and widths, each (count, N), with the exact mean and variance.

    An object with equal sides gets all of its weight in one unshifted Gaussian.
    """
    equal = minus == plus
    skew = np.log(np.where(equal, 1.0, plus) / np.where(equal, 1.0, minus))
    node, beyond = np.divmod(np.abs(skew) / _SPACING, 1)
    # More lopsided errors need more Gaussians, to pass the tests against quadrature.
    count = (4, 6, 10)[np.searchsorted(np.log([1.8, 4]), np.abs(skew).max())]
    grid = np.stack([_shape(i, count) for i in range(int(node.max()) + 2)], axis=-1)
    # The first node is one Gaussian, shared out as at the second.
    grid[..., 0] = grid[..., 1] * [[1], [0], [0]]
    below, above = (grid[..., node.astype(int) + step] for step in (0, 1))
    shapes = below + beyond * (above - below)
    weight, mean, width = np.exp(shapes[0]), shapes[1], np.exp(shapes[2])
    weight = weight / weight.sum(axis=0)
    mean = mean - (weight * mean).sum(axis=0)
    total = np.sqrt((weight * (mean**2 + width**2)).sum(axis=0))

    centre, std = split_normal_moments(minus, plus)
    only_first = np.where(np.arange(count) == 0, 0.0, -np.inf)[:, None]
    return (
        np.where(equal, only_first, np.log(weight)),
        centre + np.sign(skew) * std * mean / total,
        np.where(equal, plus, std * width / total),
    )


@cache
def _shape(node: int, count: int) -> Array:
    """Log weights, means and log widths for minus = 1, starting from the node before."""
    from scipy.optimize import least_squares

    if node == 0:
        level = np.full(count, -np.log(count))
        return np.stack([level, np.linspace(-0.5, 0.5, count), np.zeros(count)])
    ratio = np.exp(node * _SPACING)
    sigmas = np.linspace(-4, 4, 81)[:, None]
    offset = np.where(sigmas > 0, ratio * sigmas, sigmas)
    target = np.log(2 / (1 + ratio)) - sigmas**2 / 2
    emphasis = np.exp(-(sigmas**2) / 6)
    start = _shape(node - 1, count).ravel()

    def misfit(shape: Array) -> tuple[Array, Array]:
        log_weight, mean, log_width = shape.reshape(3, count)
        distance = (offset - mean) / np.exp(log_width)
        terms = log_weight - log_width - distance**2 / 2
        total = np.logaddexp.reduce(terms, axis=1, keepdims=True)
        share = np.exp(terms - total)
        jacobian = np.hstack(
            [share, share * distance / np.exp(log_width), share * (distance**2 - 1)]
        )
        errors = np.append(emphasis * (total - target), _STIFFNESS * (shape - start))
        return errors, np.vstack([emphasis * jacobian, _STIFFNESS * np.eye(3 * count)])

    with np.errstate(all="ignore"):
        fit = least_squares(
            lambda s: misfit(s)[0], start, lambda s: misfit(s)[1], max_nfev=30
        )
    return fit.x.reshape(3, count)
