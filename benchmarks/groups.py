"""Simulated samples whose groups differ in more than an offset."""

import numpy as np
from astropy.modeling.models import Gaussian1D, Linear1D

from .recipes import Rng, Simulation, observed_line


def _with_groups(line: Simulation, groups: np.ndarray) -> Simulation:
    """Only the slope is judged, since what the intercept means depends on the options."""
    truth = {"slope": line.truth["slope"]}
    return Simulation(line.model, line.data | {"groups": groups}, truth)


def apart(rng: Rng, count: int = 20, size: int = 15) -> Simulation:
    """The groups lie at different x, and its errors are half of the spread within one."""
    groups = np.arange(count).repeat(size)
    x = rng.normal(rng.normal(0, 1, count)[groups], 0.3)
    offset = rng.normal(rng.normal(0, 1, count)[groups], 0.1)
    line = observed_line(rng, x, offset, 0.15, 0.05, intercept=0, slope=1)
    return _with_groups(line, groups)


def confounded(rng: Rng, trend: float = 0.5, count: int = 30, size: int = 5) -> Simulation:
    """A group's offset follows its mean x."""
    groups, means = np.arange(count).repeat(size), rng.normal(0, 1, count)
    x = rng.normal(means[groups], 0.5)
    offset = rng.normal(rng.normal(trend * means, 0.2)[groups], 0.3)
    return _with_groups(observed_line(rng, x, offset, 0, 0.1, intercept=0, slope=1), groups)


def own_slopes(
    rng: Rng,
    count: int = 10,
    size: int = 300,
    spread: float = 0.2,
    even: bool = True,
    xerr: float = 0.0,
    limits: bool = False,
    cut: bool = False,
) -> Simulation:
    """Each group has a slope about 1 and an intercept about 0, with a spread of 0.5.

    Groups that are not ``even`` have random sizes, from one upwards. The lowest quarter of
    the outputs may be upper limits, or be cut.
    """
    groups = np.arange(size) % count
    if not even:
        groups[count:] = rng.choice(count, size - count, p=rng.dirichlet(np.ones(count)))
    x = rng.normal(rng.normal(0, 0.5, count)[groups])
    slopes, intercepts = rng.normal(1, spread, count), rng.normal(0, 0.5, count)
    offset = rng.normal((slopes[groups] - 1) * x + intercepts[groups], 0.3)
    data = observed_line(
        rng, x, offset, np.full(size, xerr), 0.1, intercept=0, slope=1
    ).data
    data |= {"groups": groups, "yerr": np.full(size, 0.1)}
    if limits:
        data |= {"y": np.maximum(data["y"], -0.85), "upper_limit": data["y"] < -0.85}
    if cut:
        data = {name: values[data["y"] > -0.85] for name, values in data.items()}
        data["selected_above"] = -0.85
    truth = {"slope": 1.0, "intercept": 0.0, "sigma_68": 0.3}
    truth[f"slope[{data['groups'][0]}]"] = slopes[data["groups"][0]]
    return Simulation(
        Linear1D(), data, truth | ({"slope_spread": spread} if spread else {})
    )


def own_scatters(rng: Rng, count: int = 10, size: int = 30) -> Simulation:
    """The groups' scatters are log-normal, with a median of 0.3 and a width of 0.4."""
    groups, widths = np.arange(count).repeat(size), 0.3 * rng.lognormal(0, 0.4, count)
    x, offset = rng.normal(0, 1, len(groups)), rng.normal(0, widths[groups])
    data = observed_line(rng, x, offset, 0, 0.1, intercept=0, slope=1).data
    mean = 0.3 * np.exp(0.4**2 / 2)
    truth = {"slope": 1.0, "intercept": 0.0, "sigma_68": mean}
    truth["sigma_68_spread"] = mean * np.sqrt(np.expm1(0.4**2))
    return Simulation(Linear1D(), data | {"groups": groups}, truth)


def hosts(rng: Rng, count: int = 10, size: int = 20, xerr: float = 0.3) -> Simulation:
    """Each group has one true x, and one measurement of it."""
    groups, x = np.arange(count).repeat(size), rng.normal(0, 1, count)
    y = rng.normal(rng.normal(2 * x[groups], 0.2), 0.1)
    data = {"x": rng.normal(x, xerr)[groups], "y": y, "xerr": xerr, "yerr": 0.1}
    return Simulation(Linear1D(), data | {"groups": groups}, {"slope": 2.0})


def classes(rng: Rng, size: int = 80, xerr: float = 0.1) -> Simulation:
    """Two classes with their own relations and scatters. The second is narrower in x."""
    groups = (np.arange(size) % 3 == 0).astype(int)
    x = rng.normal(np.array([0, -1])[groups], np.array([1, 0.4])[groups])
    offset = rng.normal(groups * (0.5 * x - 0.5), np.array([0.2, 0.4])[groups])
    data = observed_line(rng, x, offset, xerr, 0.1, intercept=0, slope=1).data
    truth = {"slope": 1.25, "intercept": -0.25, "sigma_68": 0.3, "slope[1]": 1.5}
    return Simulation(Linear1D(), data | {"groups": groups}, truth)


def profiles(rng: Rng, count: int = 8, size: int = 30) -> Simulation:
    """Spectra of one line, whose amplitude and centre differ from one to the next."""
    groups, x = np.arange(count).repeat(size), np.tile(np.linspace(-4, 4, size), count)
    amplitudes, means = rng.normal(5, 1, count), rng.normal(0, 0.5, count)
    y = rng.normal(Gaussian1D.evaluate(x, amplitudes[groups], means[groups], 1), 0.2)
    data = {"x": x, "y": rng.normal(y, 0.2), "yerr": 0.2, "groups": groups}
    truth = {"amplitude": 5.0, "stddev": 1.0, "amplitude_spread": 1.0}
    return Simulation(Gaussian1D(4, 0, 1.2), data, truth | {"amplitude[0]": amplitudes[0]})
