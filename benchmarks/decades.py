"""Inputs that span decades, with errors that are a fixed fraction of their values."""

from typing import Any

import numpy as np
from astropy.modeling.models import Linear1D, Planar2D, PowerLaw1D

from .recipes import Rng, Simulation

PARENTS = {
    "log-uniform": lambda rng, size: 10 ** rng.uniform(-1, 2.5, size),
    "log-normal": lambda rng, size: rng.lognormal(0, 1.3, size),
    "power law": lambda rng, size: 1 + rng.pareto(1.35, size),  # Salpeter's
    "geometric grid": lambda rng, size: np.geomspace(0.1, 300, size),
}


def _observed(rng: Rng, truth: Any, start: Any, inputs: Any, error: float) -> Simulation:
    """The output has a normal scatter of 0.1, and an error of 0.1."""
    names = "xyz"[: len(inputs) + 1]
    values = [*rng.normal(inputs, error * inputs), rng.normal(truth(*inputs), 0.1 * 2**0.5)]
    data = dict(zip(names, values, strict=True))
    data |= dict(zip((f"{n}err" for n in names), [*(error * inputs), 0.1], strict=True))
    free = [name for name in truth.param_names if not start.fixed[name]]
    return Simulation(start, data, {name: getattr(truth, name).value for name in free})


def line(rng: Rng, parent: str, size: int, error: float) -> Simulation:
    """y = 2 + 3 x"""
    inputs = np.array([PARENTS[parent](rng, size)])
    return _observed(rng, Linear1D(3, 2), Linear1D(), inputs, error)


def plane(rng: Rng, parent: str, size: int, error: float) -> Simulation:
    """z = 2 + 3 x - y, for two independent inputs"""
    inputs = np.array([PARENTS[parent](rng, size) for _ in range(2)])
    return _observed(rng, Planar2D(3, -1, 2), Planar2D(), inputs, error)


def curve(rng: Rng, parent: str, size: int, error: float) -> Simulation:
    """y = 3 x ** 0.8"""
    start = PowerLaw1D(2, 1, -1, fixed={"x_0": True})
    inputs = np.array([PARENTS[parent](rng, size)])
    return _observed(rng, PowerLaw1D(3, 1, -0.8), start, inputs, error)
