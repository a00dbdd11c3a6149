"""Simulated samples whose objects share errors."""

import numpy as np
from astropy.modeling.models import Linear1D

from .recipes import Rng, Simulation

_LINE = {"intercept": 1.0, "slope": 1.0, "sigma_68": 0.3}


def grouped(
    rng: Rng,
    count: int = 10,
    size: int = 100,
    width: float = 0.5,
    known: bool = False,
    limits: float = 0.0,
    cut: float = 0.0,
) -> Simulation:
    """Groups of unequal size, each with an offset and with its own typical input.

    The lowest outputs may be upper limits, or be cut: those are shares of the parent.
    """
    more = rng.choice(count, size - count, p=rng.dirichlet(np.ones(count)))
    groups = np.append(np.arange(count), more)
    x = rng.normal(rng.normal(0, 0.5, count)[groups])
    y = rng.normal(1 + x + rng.normal(0, width, count)[groups], _LINE["sigma_68"])
    yerr = rng.uniform(0.05, 0.25, size)
    y = rng.normal(y, yerr)
    data = {"x": x, "y": y, "yerr": yerr, "groups": groups}
    floor = 1 + rng.normal(0, np.sqrt(1.34 + width**2), 10_000)
    if limits:
        level = np.quantile(floor, limits)
        data |= {"y": np.maximum(y, level), "upper_limit": y < level}
    if cut:
        level = np.quantile(floor, cut)
        data = {name: values[y > level] for name, values in data.items()}
        data["selected_above"] = level
    if known:
        return Simulation(Linear1D(), data | {"group_err": width}, _LINE)
    return Simulation(Linear1D(), data, _LINE | {"sigma_group": width})


def correlated(rng: Rng, size: int = 60, xerr: float = 0.0) -> Simulation:
    """Each error has a part of its own, a zero point, and a drift along the input."""
    x = rng.normal(size=size)
    drift = 0.3**2 * np.exp(-np.abs(x - x[:, None]))
    cov = np.diag(rng.uniform(0.05, 0.25, size) ** 2) + 0.2**2 + drift
    y = rng.normal(1 + x, _LINE["sigma_68"]) + np.linalg.cholesky(cov) @ rng.normal(
        size=size
    )
    data = {"x": rng.normal(x, xerr), "y": y, "xerr": xerr, "cov_y": cov}
    return Simulation(Linear1D(), data, _LINE)
