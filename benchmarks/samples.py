"""Simulated objects that are known by posterior samples, or that carry sampling weights."""

from typing import Any

import numpy as np
from astropy.modeling.models import Linear1D
from astropy.uncertainty import Distribution
from scipy import stats
from scipy.special import expit

from .recipes import Rng, Simulation, s68

_LINE = {"intercept": 1.0, "slope": 1.0}


def _misses(rng: Rng, shape: str, size: tuple[int, ...]) -> Any:
    """(2, *size): the true x and y, less their measurements."""
    first, second = rng.normal(size=(2, *size))
    if shape == "skewed":
        return np.stack([0.25 * np.exp(0.7 * first), 0.1 * second])
    if shape == "two peaks":
        return np.stack([0.08 * first + 0.7 * (rng.random(size) < 0.3), 0.1 * second])
    if shape == "skewed y":
        return np.stack([0.1 * first, 0.3 * np.exp(second)])
    if shape == "banana":
        return np.stack([0.3 * first, 0.25 * first**2 + 0.08 * second])
    return np.stack([0.2 * first, 0.1 * second])


def shaped(
    rng: Rng, shape: str = "skewed", size: int = 100, count: int = 1000
) -> Simulation:
    """``count`` samples of x, of y or of both, with flat priors. The scatter is 0.2."""
    x = rng.normal(size=size)
    true = np.stack([x, rng.normal(1 + x, 0.2)])
    measured = true - _misses(rng, shape, (size,))
    x, y = map(Distribution, measured[..., None] + _misses(rng, shape, (size, count)))
    data = {"x": x, "y": measured[1], "yerr": 0.1}
    if shape == "skewed y":
        data = {"x": measured[0], "y": y, "xerr": 0.1}
    elif shape in ("banana", "joint normal"):
        data = {"x": x, "y": y}
    return Simulation(Linear1D(), data, _LINE | {"sigma_68": 0.2})


def under_a_prior(rng: Rng, size: int = 100, count: int = 1000) -> Simulation:
    """Errors of 0.3 in x, sampled under a Normal(0.5, 0.8) prior."""
    x, prior = rng.normal(size=size), stats.norm(0.5, 0.8)
    variance = 1 / (1 / 0.3**2 + 1 / prior.var())
    mean = variance * (rng.normal(x, 0.3) / 0.3**2 + prior.mean() / prior.var())
    samples = rng.normal(mean[:, None], np.sqrt(variance), (size, count))
    data = {
        "x": Distribution(samples),
        "y": rng.normal(1 + x, np.hypot(0.2, 0.1)),
        "yerr": 0.1,
    }
    data["sample_log_prior"] = prior.logpdf(samples)
    return Simulation(Linear1D(), data, _LINE | {"sigma_68": 0.2})


def at_an_edge(rng: Rng, size: int = 100, count: int = 1000) -> Simulation:
    """Ages that crowd towards zero, with errors of 0.3 and only positive samples."""
    x = rng.exponential(1.0, size)
    measured = rng.normal(x, 0.3)[:, None]
    ages = stats.truncnorm(-measured / 0.3, np.inf, measured, 0.3).rvs((size, count), rng)
    data = {
        "x": Distribution(ages),
        "y": rng.normal(1 + x, np.hypot(0.2, 0.1)),
        "yerr": 0.1,
    }
    return Simulation(Linear1D(), data, _LINE | {"sigma_68": 0.2})


def as_error_bars(simulation: Simulation) -> Simulation:
    """With the samples' means and standard deviations in their place."""
    data = {k: v for k, v in simulation.data.items() if k != "sample_log_prior"}
    for axis, own in simulation.data.items():
        if isinstance(own, Distribution):
            data |= {axis: own.pdf_mean(), f"{axis}err": own.pdf_std()}
    return simulation._replace(data=data)


def weighted(
    rng: Rng,
    size: int = 300,
    least: float = 0.1,
    xerr: float = 0.05,
    nu: float | None = None,
    volume: bool = False,
) -> Simulation:
    """A line with a scatter of 0.5, whose faint objects are seldom observed.

    The chance of being observed rises with the measured output, from ``least`` to 1. With
    ``volume`` it is exp(y) instead, so that the weights have no bound.
    """
    x = rng.normal(size=200 * size if volume else 20 * size)
    offsets = rng.standard_t(nu, len(x)) / s68(nu) if nu else rng.normal(size=len(x))
    x, y = rng.normal(x, xerr), rng.normal(1 + x + 0.5 * offsets, 0.1)
    chance = least + (1 - least) * expit(3 * (y - 1.5))
    if volume:
        chance = np.minimum(np.exp(y - 4), 1.0)
    rows = np.flatnonzero(rng.random(len(x)) < chance)[:size]
    data = {"x": x[rows], "y": y[rows], "xerr": xerr, "yerr": 0.1}
    truth = _LINE | {"sigma_68": 0.5}
    return Simulation(Linear1D(), data | {"object_weights": 1 / chance[rows]}, truth)
