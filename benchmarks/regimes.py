"""Ordinary kinds of data for the default call, with effects of any strength."""

from typing import Any

import numpy as np
from astropy.modeling.models import Linear1D, Planar2D, Polynomial1D

from astropy_tcup import AsymmetricError

from . import dependent, groups, recipes
from .recipes import Rng, Simulation, errors, s68, true_inputs


def line(
    rng: Rng,
    size: int,
    shape: str = "line",
    parent: str = "normal",
    xerr: float = 0.15,
    nu: float | None = None,
    fainter: float = 0.0,
    fan: float = 0.0,
    outlier: float = 0.0,
    cloud: float = 0.0,
    clump: float = 0.0,
) -> Simulation:
    """y = 1 + 2 x with a scatter of 0.5, for x of unit spread; or a plane or a curve.

    For each unit of x, the log of its error falls by ``fainter`` and that of the scatter
    rises by ``fan``. One ``outlier`` is this many times the scatter below the line. A share
    ``cloud`` of the objects is unrelated to it. If there is a ``clump``, a tenth of them
    lie at x = 6, this far below the line.
    """
    if parent == "two peaks":
        x = rng.normal(np.where(rng.random(size) < 0.2, 4.0, 0.0), 0.5)
    else:
        x = true_inputs(rng, parent, size)
    scatter = rng.standard_t(nu, size) / s68(nu) if nu else rng.normal(size=size)
    scatter[0] -= outlier
    y = 1 + 2 * x + 0.5 * np.exp(fan * x) * scatter
    stray = rng.random(size) < cloud
    x[stray], y[stray] = rng.normal((0.5, 0), (1.5, 4), (stray.sum(), 2)).T
    if clump:
        count = size // 10
        x[:count], y[:count] = rng.normal((6, 13 - clump), 0.3, (count, 2)).T
    across = np.minimum(xerr * errors(rng, 0, size) * np.exp(-fainter * x), 1.2)
    up, measured = 0.2 * errors(rng, 0, size), rng.normal(x, across)

    width = 0.5 * np.exp(fan * np.median(measured))  # sigma_68 is that at the median input
    truth = {"intercept": 1.0, "slope": 2.0, "sigma_68": width}
    data: dict[str, Any] = {
        "x": measured,
        "y": rng.normal(y, up),
        "xerr": across,
        "yerr": up,
    }
    if shape == "plane":
        other = rng.normal(0.5 * x, 1)
        data |= {
            "z": data["y"] - other,
            "zerr": up,
            "y": rng.normal(other, 0.1),
            "yerr": 0.1,
        }
        truth |= {"slope_x": truth.pop("slope"), "slope_y": -1.0}
        return Simulation(Planar2D(), data, truth)
    if shape == "curve":
        data["y"] += 0.5 * x**2
        truth = {"c0": 1.0, "c1": 2.0, "c2": 0.5, "sigma_68": width}
        return Simulation(Polynomial1D(2, domain=(-1, 1)), data, truth)
    return Simulation(Linear1D(), data, truth | ({"sigma_slope": fan} if fan else {}))


def positive(
    rng: Rng, size: int, x_share: float = 0.0, y_share: float = 0.0, true: bool = False
) -> Simulation:
    """y = 2 + 3 x with a scatter of 1.5, for x from 1 to 10, with errors that are a share.

    They are quoted as that share of the measured values, or else of the ``true`` ones.
    """
    x = rng.uniform(1, 10, size)
    y = rng.normal(2 + 3 * x, 1.5)
    data = {}
    for axis, values, share, usual in (("x", x, x_share, 0.0), ("y", y, y_share, 0.5)):
        data[axis] = rng.normal(values, share * np.abs(values) if share else usual)
        data[f"{axis}err"] = (
            share * np.abs(values if true else data[axis]) if share else usual
        )
    return Simulation(Linear1D(), data, {"intercept": 2, "slope": 3, "sigma_68": 1.5})


def counts(rng: Rng, size: int, least: float = 10, exposures: float = 0.0) -> Simulation:
    """A rate that rises to three times its ``least``, in log-normal ``exposures``."""
    x, time = rng.uniform(0, 1, size), rng.lognormal(0, exposures, size)
    number = rng.poisson(least * (1 + 2 * x) * time)
    data = {"x": x, "y": number / time, "yerr": np.sqrt(number) / time}
    return Simulation(Linear1D(), data, {"intercept": least, "slope": 2 * least})


def emission_line(rng: Rng, size: int) -> Simulation:
    """With the truths of all of its parameters."""
    model, data, truth = dependent.emission_line(rng, size)
    return Simulation(model, data, truth | {"amplitude_0": 30, "mean_0": 0})


def fluxes(rng: Rng, size: int, lopsided: bool) -> Simulation:
    """Fluxes with errors of 25 % and a scatter of 0.1 dex, converted to dex.

    One that is under its error is an upper limit there.
    """
    x = rng.uniform(-1, 1, size)
    error = 0.25 * 10 ** (1 + 0.8 * x) * errors(rng, 0, size)
    flux = rng.normal(10 ** rng.normal(1 + 0.8 * x, 0.1), error)
    faint, noise = flux < 1.05 * error, error / np.maximum(flux, 1.05 * error)
    yerr: Any = noise / np.log(10)
    if lopsided:
        plus = np.log10(1 + noise)
        yerr = AsymmetricError(np.where(faint, plus, -np.log10(1 - noise)), plus)
    data = {"x": x, "y": np.log10(error / noise), "yerr": yerr, "upper_limit": faint}
    return Simulation(Linear1D(), data, {"intercept": 1, "slope": 0.8, "sigma_68": 0.1})


def grouped(
    rng: Rng, size: int, apart: float = 0.0, trend: float = 0.0, slopes: float = 0.0
) -> Simulation:
    """Groups of ten about y = 1 + x, whose offsets have a spread of 0.25.

    Their mean x have the spread ``apart``, and their offsets follow those by ``trend``.
    Their slopes have the spread ``slopes``.
    """
    index, count = np.arange(size) // 10, size // 10
    means = rng.normal(0, apart, count)
    x = rng.normal(means[index], 0.5 if apart else 1.0)
    offsets, own = rng.normal(trend * means, 0.25), rng.normal(1, slopes, count)
    y = rng.normal(rng.normal(1 + offsets[index] + own[index] * x, 0.4), 0.1)
    data = {"x": x, "y": y, "yerr": 0.1, "groups": index}
    truth = {"intercept": 1, "slope": 1, "sigma_68": 0.4, "sigma_group": 0.25}
    return Simulation(Linear1D(), data, truth)


def hosts(rng: Rng, size: int) -> Simulation:
    """Groups of ten, each with one measurement of x."""
    model, data, truth = groups.hosts(rng, size // 10, 10)
    return Simulation(model, data, truth | {"intercept": 0, "sigma_68": 0.2})


def tilted(rng: Rng, size: int, length: float) -> Simulation:
    """Orthogonal scatter about a level line, with large errors that are correlated."""
    return recipes.perpendicular(rng, 0, 0.25, length, size)
