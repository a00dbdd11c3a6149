"""Simulated samples as surveys make them: cut, censored, and in logs of noisy fluxes."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.models import Linear1D, Planar2D

from .recipes import Rng, Simulation, errors, observed_line, true_inputs

_LINE = {"intercept": 1.0, "slope": 1.0, "sigma_68": 0.5}


def _rows(simulation: Simulation, rows: Any) -> Simulation:
    data = {name: values[rows] for name, values in simulation.data.items()}
    return simulation._replace(data=data)


def _parent(rng: Rng, parent: str, size: int, xerr: float, **truth: float) -> Simulation:
    x, truth = true_inputs(rng, parent, size), _LINE | truth
    bars = xerr * errors(rng, 0, size), errors(rng, -1, size)
    return observed_line(rng, x, rng.normal(0, truth["sigma_68"], size), *bars, **truth)


def selected(
    rng: Rng,
    parent: str = "normal",
    side: str = "above",
    width: float = 0.0,
    xerr: float = 0.1,
    kept: float = 0.5,
    size: int = 100,
    **truth: float,
) -> Simulation:
    """Objects whose measured output passed a cut, which keeps this share of the parent."""
    whole = _parent(rng, parent, int(20 * size / kept), xerr, **truth)
    sign = 1 if side == "above" else -1
    score = sign * whole.data["y"] + width * rng.normal(size=len(whole.data["y"]))
    threshold = np.quantile(score, 1 - kept)
    sample = _rows(whole, np.flatnonzero(score > threshold)[:size])
    sample.data[f"selected_{side}"] = sign * threshold
    if width:
        sample.data["selection_width"] = width
    return sample


def _censor(rng: Rng, values: Any, share: float, side: str) -> tuple[Any, Any]:
    """Values beyond a limit, which varies a little, are replaced by it."""
    sign = 1 if side == "upper" else -1
    limit = np.quantile(sign * values, share) + rng.normal(0, 0.1, len(values))
    return sign * np.maximum(sign * values, limit), sign * values < limit


def limits_on_both(
    rng: Rng,
    parent: str = "normal",
    side: str = "upper",
    xerr: float = 0.1,
    size: int = 120,
    **truth: float,
) -> Simulation:
    """A third of the inputs are limits on this side, and a third of the outputs upper."""
    model, data, truth = _parent(rng, parent, size, xerr, **truth)
    data["x"], inputs = _censor(rng, data["x"], 1 / 3, side)
    data["y"], outputs = _censor(rng, data["y"], 1 / 3, "upper")
    data["upper_limit"] = {"y": outputs}
    data.setdefault(f"{side}_limit", {})["x"] = inputs
    return Simulation(model, data, truth)


def limits_in_plane(rng: Rng, size: int = 120) -> Simulation:
    """The inputs have a correlation of 0.5. A third of x and of z are upper limits."""
    inputs = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size)
    output = 1 + inputs @ [1, -0.5] + rng.normal(0, 0.5, size)
    x, y, z = rng.normal([*inputs.T, output], 0.1)
    (x, x_flags), (z, z_flags) = (_censor(rng, a, 1 / 3, "upper") for a in (x, z))
    data = {"x": x, "y": y, "z": z, "xerr": 0.1, "yerr": 0.1, "zerr": 0.1}
    data["upper_limit"] = {"x": x_flags, "z": z_flags}
    truth = {"intercept": 1, "slope_x": 1, "slope_y": -0.5, "sigma_68": 0.5}
    return Simulation(Planar2D(), data, truth)


def _measure(rng: Rng, logs: Any, error: Any) -> tuple[Any, Any, Any]:
    """Logs in dex(Jy), errors in Jy, and flags: a flux under 1 sigma is that limit."""
    flux = rng.normal(10**logs, error)
    return np.log10(np.maximum(flux, error)) * u.dex(u.Jy), error * u.Jy, flux < error


def noisy_fluxes(
    rng: Rng, ratio: float, scatter: float = 0.1, axis: str = "y", size: int = 100
) -> Simulation:
    """One axis is the log of a flux, with this typical signal-to-noise."""
    x = rng.uniform(0, 1.5, size)
    y = 1 + 0.7 * x + rng.normal(0, scatter, size)
    truth = {"intercept": 1, "slope": 0.7} | ({"sigma_68": scatter} if scatter else {})
    if axis == "y":
        y, yerr, faint = _measure(rng, y, 10 ** (1 + 0.7 * x) / ratio)
        data = {"x": x, "y": y, "yerr": yerr}
    else:  # one noise for all, with that signal-to-noise at the faint end
        x, xerr, faint = _measure(rng, x, np.full(size, 1 / ratio))
        data = {"x": x, "y": rng.normal(y, 0.03), "xerr": xerr, "yerr": 0.03}
    return Simulation(Linear1D(), data | {"upper_limit": {axis: faint}}, truth)
