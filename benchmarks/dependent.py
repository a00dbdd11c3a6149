"""Simulated data whose error bars follow their values."""

import numpy as np
from astropy.modeling.models import Const1D, Gaussian1D, Linear1D

from .recipes import Rng, Simulation, observed_line


def noisier(
    rng: Rng, size: int = 1000, typical: float = 0.15, measured: bool = False
) -> Simulation:
    """The error in x doubles as the true x falls by one standard deviation.

    If ``measured``, the errors that are quoted were worked out from the measured x.
    """
    x, exposure = rng.normal(0, 1, size), rng.normal(0, 0.3, size)

    def errors(x: np.ndarray) -> np.ndarray:
        return np.minimum(typical * np.exp(exposure - 0.7 * x), 1)

    offset = rng.normal(0, 0.2, size)
    line = observed_line(rng, x, offset, errors(x), 0.1, intercept=0, slope=1)
    if measured:
        line.data["xerr"] = errors(line.data["x"])
    return line


def fractional_input(rng: Rng, size: int = 1000) -> Simulation:
    """Honest errors of 10 % of the true x, which runs from 1 to 10."""
    x, offset = rng.uniform(1, 10, size), rng.normal(0, 0.2, size)
    return observed_line(rng, x, offset, 0.1 * x, 0.1, intercept=0, slope=1)


def counts(rng: Rng, least: float = 10, size: int = 600) -> Simulation:
    """Poisson counts whose mean rises to three times its ``least``."""
    x = rng.uniform(0, 1, size)
    y = rng.poisson(least * (1 + 2 * x))
    data = {"x": x, "y": y, "yerr": np.sqrt(y)}
    return Simulation(Linear1D(), data, {"intercept": least, "slope": 2 * least})


def emission_line(rng: Rng, size: int = 200) -> Simulation:
    """A line of 30 counts on a continuum of 10. The truths are that, and the width."""
    x = np.linspace(-5, 5, size)
    y = rng.poisson(10 + Gaussian1D(30, 0, 0.5)(x))
    data = {"x": x, "y": y, "yerr": np.sqrt(y)}
    model = Gaussian1D(25, 0.1, 0.6) + Const1D(8)
    return Simulation(model, data, {"amplitude_1": 10, "stddev_0": 0.5})


def fractional(rng: Rng, share: float, size: int = 100) -> Simulation:
    """The noise is a ``share`` of the true y, and is quoted as that of the measured y."""
    x = rng.uniform(1, 10, size)
    true = rng.normal(2 + 3 * x, 1)
    y = rng.normal(true, share * np.abs(true))
    data = {"x": x, "y": y, "yerr": share * np.abs(y)}
    return Simulation(Linear1D(), data, {"intercept": 2, "slope": 3})


def histogram(rng: Rng, size: int = 500) -> Simulation:
    """Of unit normal draws, in 40 bins from -5 to 5. The outer bins are empty."""
    y, edges = np.histogram(rng.normal(0, 1, size), 40, (-5, 5))
    data = {"x": (edges[1:] + edges[:-1]) / 2, "y": y, "yerr": np.sqrt(y)}
    step = edges[1] - edges[0]
    width = np.sqrt(1 + step**2 / 12)  # the bins broaden it a little
    truth = {"amplitude": size * step / width / np.sqrt(2 * np.pi), "stddev": width}
    return Simulation(Gaussian1D(40, 0, 1.2), data, truth)
