"""Simulated samples for ``check()``. Each fault has a random strength, from none up."""

from typing import Any, NamedTuple

import numpy as np
from astropy.modeling.models import Linear1D, Planar2D, Polynomial1D

from . import recipes, shared, surveys
from .recipes import Rng, Simulation


class Remedy(NamedTuple):
    """What a failed check advises."""

    check: str
    simulation: Simulation
    settings: dict[str, Any]


def _line(rng: Rng, x: Any, offset: Any, xerr: float = 0.1) -> Simulation:
    bars = xerr * recipes.errors(rng, 0, len(x)), recipes.errors(rng, -1, len(x))
    return recipes.observed_line(rng, x, offset, *bars, intercept=1, slope=1, sigma_68=0.5)


def plain(rng: Rng, size: int, nu: float | None = None) -> Simulation:
    """A line with a scatter of 0.5, which is normal or Student's t."""
    offset = rng.standard_t(nu, size) / recipes.s68(nu) if nu else rng.normal(size=size)
    return _line(rng, rng.normal(size=size), 0.5 * offset)


def errors_alone(rng: Rng, size: int) -> Simulation:
    """A parabola with no scatter."""
    x, yerr = rng.normal(size=size), rng.uniform(0.1, 0.5, size)
    return Simulation(
        Polynomial1D(2), {"x": x, "y": rng.normal(x**2, yerr), "yerr": yerr}, {}
    )


def overstated(rng: Rng, size: int, factor: float, slope: float = 1.0) -> Simulation:
    """A line with no scatter, and error bars that are too large by this factor."""
    x = rng.normal(size=size)
    data = {"x": x, "y": rng.normal(slope * x, 0.1), "yerr": 0.1 * factor}
    return Simulation(Linear1D(), data, {})


def plane(rng: Rng, size: int) -> Simulation:
    inputs = rng.normal(size=(2, size))
    x, y, z = rng.normal([*inputs, rng.normal(inputs[0] - inputs[1], 0.5)], 0.1)
    data = {"x": x, "y": y, "z": z, "xerr": 0.1, "yerr": 0.1, "zerr": 0.1}
    return Simulation(Planar2D(), data, {})


def censored(rng: Rng, size: int) -> Simulation:
    """A third of the outputs are upper limits."""
    model, data, truth = plain(rng, size)
    data |= {"y": np.maximum(data["y"], 0.5), "upper_limit": data["y"] < 0.5}
    return Simulation(model, data, truth)


def grouped(rng: Rng, size: int) -> Simulation:
    return shared.grouped(rng, int(np.sqrt(size)) + 1, size)


def bent(rng: Rng, size: int = 150) -> tuple[Simulation, Remedy]:
    """The line is raised by up to 0.4 x**2."""
    x = rng.normal(size=size)
    sample = _line(rng, x, rng.normal(rng.uniform(0, 0.4) * x**2, 0.5), xerr=0)
    curved = sample._replace(model=Polynomial1D(2))
    return sample, Remedy("curvature", curved, {})


def fan(rng: Rng, size: int = 150) -> tuple[Simulation, Remedy]:
    """With a sigma_slope of up to 0.8."""
    sample = recipes.fan(rng, rng.uniform(0, 0.8), size=size)
    return sample, Remedy("varying scatter", sample, {"scatter": "varying"})


def outliers(rng: Rng, size: int = 150) -> tuple[Simulation, Remedy]:
    """One object in twenty has up to ten times the scatter."""
    width = np.where(rng.random(size) < 0.05, 0.5 * rng.uniform(1, 10), 0.5)
    sample = _line(rng, rng.normal(size=size), rng.normal(0, width))
    return sample, Remedy("tails", sample, {"fitter": "t-cup"})


def cloud(rng: Rng, size: int = 150) -> tuple[Simulation, Remedy]:
    """Up to 35 % of the objects are from a broad cloud."""
    sample = recipes.interlopers(rng, rng.uniform(0, 0.35), size=size)
    return sample, Remedy("tails", sample, {"background": True})


def unstated_cut(
    rng: Rng, size: int = 150, width: float = 0.0
) -> tuple[Simulation, Remedy]:
    """Up to half of the parent is missing."""
    stated = surveys.selected(rng, width=width, kept=rng.uniform(0.5, 1), size=size)
    data = {k: v for k, v in stated.data.items() if not k.startswith("select")}
    return stated._replace(data=data), Remedy("skew", stated, {})


def unlogged(rng: Rng, size: int = 150) -> tuple[Simulation, Remedy]:
    """y is x times a scatter of up to 0.6 dex."""
    x = rng.uniform(1, 3, size)
    y = x * 10 ** rng.normal(0, rng.uniform(0, 0.6), size)
    logs = Simulation(Linear1D(), {"x": np.log10(x), "y": np.log10(y)}, {})
    return Simulation(Linear1D(), {"x": x, "y": y}, {}), Remedy("skew", logs, {})


def far_clump(rng: Rng, size: int = 150) -> tuple[Simulation, Remedy]:
    """From 3 to 15 objects lie 7 sigma out in x, and up to 6 below the line."""
    far = np.arange(size) < rng.integers(3, 16)
    x = np.where(far, rng.normal(7, 0.3, size), rng.normal(size=size))
    sample = _line(rng, x, rng.normal(-rng.uniform(0, 6) * far, 0.5))
    return sample, Remedy("leverage", sample, {"background": True})
