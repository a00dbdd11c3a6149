"""Simulated broken lines, light curves, and new objects for inverse prediction."""

from typing import Any

import numpy as np
from astropy.modeling.models import Const1D, Linear1D, Polynomial1D, Sine1D

from astropy_tcup import BrokenLine1D

from .recipes import Rng, Simulation, s68, true_inputs

_YERR = 0.1


def _unit_scatter(rng: Rng, size: int, nu: float | None) -> Any:
    return rng.normal(size=size) if nu is None else rng.standard_t(nu, size) / s68(nu)


def broken_line(
    rng: Rng,
    slopes: tuple[float, ...] = (0, -2),
    knots: tuple[float, ...] = (0.2,),
    widths: tuple[float, ...] = (0.15, 0.45),
    xerr: float = 0.1,
    size: int = 150,
    nu: float | None = None,
) -> Simulation:
    """The true inputs are a unit normal."""
    x, line = rng.normal(size=size), BrokenLine1D(len(knots), *slopes, *knots, 1)
    width = np.take(widths, np.searchsorted(knots, x))
    y = line(x) + width * _unit_scatter(rng, size, nu)
    data = {
        "x": rng.normal(x, xerr),
        "y": rng.normal(y, _YERR),
        "xerr": xerr,
        "yerr": _YERR,
    }
    truth = dict(zip(line.param_names, line.parameters, strict=True))
    truth |= {f"sigma_68_{j}": width for j, width in enumerate(widths)}
    truth |= {"sigma_68": widths[0]} if len(set(widths)) == 1 else {}
    return Simulation(BrokenLine1D(len(knots)), data, truth)


def light_curve(
    rng: Rng, size: int = 60, span: float = 1000, noise: float = 0.3, start: float = 0
) -> Simulation:
    """A unit sine of unknown frequency, seen at random times. The guess is poor."""
    t, frequency = start + rng.uniform(0, span, size), rng.uniform(0.06, 0.95)
    y = rng.normal(12 + np.sin(2 * np.pi * (frequency * t + rng.random())), noise)
    model = Sine1D(1, 0.3, 0.5, bounds={"frequency": (0.05, 1)}) + Const1D()
    truth = {"amplitude_0": 1, "frequency_0": frequency, "amplitude_1": 12}
    return Simulation(model, {"x": t, "y": y, "yerr": noise}, truth)


#: For each: the model, the true relation, and the width of its scatter.
RELATIONS: dict[str, tuple[Any, Any, Any]] = {
    "line": (Linear1D(), lambda x: 1 + x, lambda x: 0.5),
    "fan": (Linear1D(), lambda x: 1 + x, lambda x: 0.4 * np.exp(0.5 * x)),
    "parabola": (Polynomial1D(2), np.square, lambda x: 0.3),
    "broken": (
        BrokenLine1D(1),
        lambda x: -2 * np.maximum(x, 0),
        lambda x: 0.15 + 0.3 * (x > 0),
    ),
}


def with_new_objects(
    rng: Rng,
    relation: str = "line",
    parent: str = "normal",
    size: int = 100,
    nu: float | None = None,
) -> Simulation:
    """A sample to fit. The truth has the true inputs and measured outputs of 100 more."""
    (model, mean, width), x = RELATIONS[relation], true_inputs(rng, parent, size + 100)
    y = rng.normal(mean(x) + width(x) * _unit_scatter(rng, len(x), nu), _YERR)
    data = {"x": rng.normal(x[:size], 0.1), "y": y[:size], "xerr": 0.1, "yerr": _YERR}
    return Simulation(model, data, {"x": x[size:], "y": y[size:]})
