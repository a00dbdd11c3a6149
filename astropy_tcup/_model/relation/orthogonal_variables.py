"""Remake a plane's variables for a fit of perpendicular distances."""

from dataclasses import replace

import numpy as np

from ..data import Array, Data, Scaling
from .default_prior import Affine, DefaultPrior
from .isotropy import Isotropy, Turning
from .linear import Linear
from .variables import Variables

__all__ = ["orthogonal_variables"]

_STEEPEST = 1e4  # of a start, in scaled units


def orthogonal_variables(
    variables: Variables, relation: Linear, data: Data, scaling: Scaling, robust: bool
) -> Variables:
    """With starts, a prior and coordinates that favour no axis. ``data`` is scaled."""
    assert variables.to_coefficients is not None
    base, matrix = variables.to_coefficients
    # Each of these acts on (variables, 1).
    coefficients, last = np.column_stack([matrix, base]), np.eye(variables.size + 1)[-1]
    residuals = np.outer(data.output, last) - relation.features.T @ coefficients
    scaled = np.vstack([-coefficients[1:], last])
    aspect = scaling.spread[-1] / scaling.spread
    normal = scaled * aspect[:, None]

    starts = _rough_fits(variables, residuals, normal, scaled, data.errors, robust)
    apex = np.append(starts[0], 1.0)
    # The perpendicular scatter cannot exceed the least of the axes' spreads.
    narrowest = np.mean((aspect / scaling.std) ** 2) ** -0.5
    reach = max(
        narrowest * np.linalg.norm(normal @ apex),
        np.sqrt(np.mean((residuals @ apex) ** 2)),
        np.median(np.linalg.norm(data.errors.T * (scaled @ apex), axis=1)),
    )
    priors = variables.parameters.priors
    default = np.array([priors[index] is None for index in variables.owners], bool)
    variables = replace(
        variables,
        default=DefaultPrior(Affine(np.zeros(0), np.zeros((0, variables.size)))),
        standard_owners=np.zeros(0, int),
        starts=starts,
        output_reach=float(reach),
        isotropy=Isotropy.of(Affine(-normal[:-1, -1], -normal[:-1, :-1]), default),
    )
    if variables.bounds is not None or not variables.size:
        return variables
    widths = np.full(variables.size, 1 / np.sqrt(data.size))
    return replace(
        variables, turning=Turning.about(starts[0], residuals, normal), widths=widths
    )


def _rough_fits(
    variables: Variables,
    residuals: Array,
    normal: Array,
    scaled: Array,
    errors: Array,
    robust: bool,
) -> list[Array]:
    """Reweighted total least squares, from each fit along the output. The best is first."""
    size = variables.size

    def judge(plane: Array) -> tuple[float, Array]:
        squares, known = (residuals @ plane) ** 2, (scaled @ plane) ** 2 @ errors**2
        variance = known + (2 * np.median(squares) if robust else squares.mean()) + 1e-28
        distance = 4 * np.log1p(squares / variance / 3) if robust else squares / variance
        cost = np.sum(distance + np.log(variance / np.sum((normal @ plane) ** 2)))
        return float(cost), 1 / (variance + robust * squares / 3)

    def solve(weights: Array) -> Array:
        weighted = residuals * np.sqrt(weights / weights.max())[:, None]
        triangle = np.linalg.qr(weighted, mode="r")
        _, strengths, axes = np.linalg.svd(triangle)
        strengths = np.pad(strengths, (0, size + 1 - len(strengths)))
        whiten = axes.T / np.maximum(strengths, 1e-14 * strengths[0] + 1e-300)
        whiten /= np.abs(whiten).max()
        plane = whiten @ np.linalg.svd(normal @ whiten)[2][0]
        least = np.linalg.norm(scaled @ plane) / _STEEPEST
        fit = plane[:-1] / np.copysign(max(abs(plane[-1]), least), plane[-1])
        return np.append(np.clip(fit, *bounds), 1.0)

    bounds = (-np.inf, np.inf) if variables.bounds is None else variables.bounds
    planes = [np.append(start, 1.0) for start in variables.starts]
    for plane in [*planes, solve(np.ones(len(residuals)))] if size else []:
        for _ in range(5):
            plane = solve(judge(plane)[1])
        planes.append(plane)
    planes.sort(key=lambda plane: judge(plane)[0])

    fits: list[Array] = []
    for plane in planes:
        shifts = (np.abs(residuals[:, :-1] @ (plane[:-1] - fit)).mean() for fit in fits)
        if all(shift > np.median(np.abs(residuals @ plane)) / 2 for shift in shifts):
            fits.append(plane[:-1])
    return fits[:3]
