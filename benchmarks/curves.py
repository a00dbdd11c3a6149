"""Curves to time and to calibrate. Each takes a generator, and gives a fresh data set."""

from typing import Any

import numpy as np
from astropy.modeling import models

from .recipes import Rng, Simulation

# astropy would read the annotations of a custom model as units.
Decay = models.custom_model(lambda x, height=1.0, time=1.0: height * np.exp(-x / time))
Logarithmic = models.custom_model(lambda x, a=1.0, b=1.0: a * np.log1p(b * x * x))


def _observed(
    rng: Rng, truth: Any, start: Any, x: Any, xerr: Any, yerr: float
) -> Simulation:
    """With a normal scatter as large as the output's error."""
    y = rng.normal(truth(x), np.sqrt(2) * yerr)
    data = {"x": rng.normal(x, xerr), "y": y, "xerr": xerr, "yerr": yerr}
    values = dict(zip(truth.param_names, truth.parameters.tolist(), strict=True))
    return Simulation(start, data, {**values, "sigma_68": yerr})


def profile(rng: Rng) -> Simulation:
    """A line profile on a continuum, five parameters, N = 200"""
    truth = models.Gaussian1D(3, 1, 0.6) + models.Linear1D(0.1, 1)
    start = models.Gaussian1D(2, 0.7, 1) + models.Linear1D()
    return _observed(rng, truth, start, np.linspace(-5, 5, 200), 0, 0.1)


def decay(rng: Rng, size: int = 30) -> Simulation:
    """A custom_model decay, N = 30, errors on x"""
    return _observed(rng, Decay(5, 2), Decay(), rng.uniform(0, 5, size), 0.05, 0.1)


def quadratic(rng: Rng) -> Simulation:
    """A quadratic, N = 500, errors on x"""
    truth = models.Polynomial1D(2, c0=1, c1=1, c2=0.5)
    start = models.Polynomial1D(2, domain=(-1, 1))
    return _observed(rng, truth, start, rng.normal(0, 2, 500), 0.2, 0.3)


def voigt(rng: Rng) -> Simulation:
    """Voigt1D, N = 200"""
    truth, start = models.Voigt1D(0, 3, 1, 1), models.Voigt1D(0.2, 2, 0.7, 1.3)
    return _observed(rng, truth, start, np.linspace(-5, 5, 200), 0, 0.05)


def logarithmic(rng: Rng) -> Simulation:
    """a log(1 + b x²), N = 150, errors of 8 % on x"""
    x = rng.uniform(0.3, 6, 150)
    return _observed(rng, Logarithmic(2, 1.5), Logarithmic(), x, 0.08 * x, 0.1)


def power_law(rng: Rng) -> Simulation:
    """PowerLaw1D over two decades, N = 60, errors of 10 %"""
    x, truth = 10 ** rng.uniform(0, 2, 60), models.PowerLaw1D(30, 10, 1.3)
    start = models.PowerLaw1D(1, 10, 1, fixed={"x_0": True})
    xerr, yerr = 0.1 * x, 0.1 * truth(x)
    data = {"x": rng.normal(x, xerr), "y": rng.normal(truth(x), yerr)}
    values = {"amplitude": 30.0, "alpha": 1.3}
    return Simulation(start, data | {"xerr": xerr, "yerr": yerr}, values)


CURVES = {
    recipe.__name__: recipe
    for recipe in (profile, decay, quadratic, logarithmic, power_law, voigt)
}
