"""Simulated samples with several outputs. Truths have the names of the first posterior."""

from itertools import combinations

import numpy as np
from astropy.modeling.models import Linear1D, Polynomial1D

from .recipes import Rng, Simulation, errors, s68


def several(
    rng: Rng,
    count: int = 3,
    size: int = 80,
    correlation: float = 0.5,
    xerr: float = 0.1,
    nu: float | None = None,
    missing: float = 0.0,
    outliers: float = 0.0,
    limits: float = 0.0,
    cut: bool = False,
    curved: bool = False,
) -> Simulation:
    """Lines with scatters of 0.3 to 0.5 and errors of 0.1, of an input with a spread of 1.

    ``missing``, ``outliers`` and ``limits`` are shares of each output's values. An outlier
    is 10 sigma out in that output alone. A ``cut`` on the first output keeps half of the
    parent. If ``curved``, the last output is a parabola.
    """
    slopes, widths = np.linspace(0.7, 1.5, count)[:, None], np.linspace(0.3, 0.5, count)
    parent, matrix = size * (1 + 3 * cut), correlation + (1 - correlation) * np.eye(count)
    x, offsets = (
        rng.normal(size=parent),
        rng.multivariate_normal(0 * widths, matrix, parent).T,
    )
    if nu is not None:
        offsets /= s68(nu) * np.sqrt(rng.gamma(nu / 2, 2 / nu, parent))
    offsets += rng.choice([-10, 10], offsets.shape) * (rng.random(offsets.shape) < outliers)
    y = 1 + slopes * x + widths[:, None] * offsets
    y[-1] += 0.3 * x**2 * curved
    across, up = (
        errors(rng, np.log10(xerr), parent),
        errors(rng, -1, y.size).reshape(y.shape),
    )
    x, y = rng.normal(x, across), rng.normal(y, up)
    rows = np.flatnonzero(y[0] > (1 if cut else -np.inf))[:size]
    x, across, y, up = x[rows], across[rows], y[:, rows], up[:, rows]

    data = {"x": x, "xerr": across, "yerr": list(up)}
    if limits:
        levels = np.quantile(1 + slopes * rng.normal(size=10_000), limits, axis=1)[:, None]
        data["upper_limit"], y = list(y < levels), np.maximum(y, levels)
    if cut:
        data["selected_above"] = [1.0, *[None] * (count - 1)]
    data["y"] = list(np.ma.MaskedArray(y, rng.random(y.shape) < missing))

    parabola = Polynomial1D(2, domain=(-1, 1))
    models = [Linear1D() for _ in range(count - curved)] + [parabola] * curved
    truth = {f"correlation_{j}_{k}": correlation for j, k in combinations(range(count), 2)}
    for number, model in enumerate(models):
        prefix = f"output{number}_" * bool(number)
        slope, height = (
            ("slope", "intercept") if isinstance(model, Linear1D) else ("c1", "c0")
        )
        truth |= {prefix + slope: float(slopes[number, 0]), prefix + height: 1.0}
        truth[f"{prefix}sigma_68"] = float(widths[number])
    return Simulation(models, data, truth)
