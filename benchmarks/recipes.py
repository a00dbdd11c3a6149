"""Simulated data. The first four recipes are those of the paper's appendix C."""

from typing import Any, NamedTuple

import numpy as np
from astropy.modeling.models import Linear1D, Planar2D
from scipy import stats

Rng = np.random.Generator


class Simulation(NamedTuple):
    """The arguments of a fit, and the values that it should find."""

    model: Any
    data: dict[str, Any]
    truth: dict[str, float]


def posterior_of(fitted: Any) -> Any:
    """For several outputs it is the first's, which has the others' draws too."""
    return (fitted[0] if isinstance(fitted, list) else fitted).posterior


def draws_of(posterior: Any, name: str) -> Any:
    """A name such as ``slope[late]`` or ``slope[0]`` is that of one group."""
    name, _, label = name.rstrip("]").partition("[")
    if label:
        posterior = posterior.for_group(int(label) if label.isdigit() else label).posterior
    return np.asarray(posterior[name])


def s68(nu: float) -> float:
    """Half the width of a unit t's central 68.27 %."""
    return float(stats.t.ppf(stats.norm.cdf(1), nu))


def errors(rng: Rng, log_typical: float, size: int) -> Any:
    """Error bars that differ by 0.1 dex."""
    return 10 ** rng.normal(log_typical, 0.1, size)


def observed_line(
    rng: Rng, x: Any, offset: Any, xerr: Any, yerr: Any, **truth: float
) -> Simulation:
    """Measure objects that lie at these offsets from a line."""
    y = truth["intercept"] + truth["slope"] * x + offset
    data = {"x": rng.normal(x, xerr), "y": rng.normal(y, yerr), "xerr": xerr, "yerr": yerr}
    return Simulation(Linear1D(), data, truth)


def t_scatter(rng: Rng, size: int = 20) -> Simulation:
    """Data that follow the t-cup model."""
    x, offset = rng.normal(2, 2, size), 0.1 / s68(3) * rng.standard_t(3, size)
    bars = errors(rng, -1, size), errors(rng, -0.7, size)
    return observed_line(rng, x, offset, *bars, intercept=3, slope=2, sigma_68=0.1)


def one_outlier(rng: Rng, size: int = 12, drop: float = 10) -> Simulation:
    """Normal scatter, with the second-last point far below the line."""
    x, offset = np.sort(rng.normal(5, 3, size)), rng.normal(0, 0.2, size)
    offset[-2] -= drop
    bars = errors(rng, -0.5, size), errors(rng, -0.3, size)
    return observed_line(rng, x, offset, *bars, intercept=3, slope=2, sigma_68=0.2)


def mixture_plane(rng: Rng, size: int = 200) -> Simulation:
    """Two inputs in two clumps, and 10 % of objects with ten times the scatter.

    The paper's matrices are read as covariances. The true sigma_68 is that of the
    whole scatter, outliers included, which is 0.456 for a core of 0.4.
    """
    first = round(0.7 * size)
    inputs = np.vstack(
        [
            rng.multivariate_normal([-3, 2], [[0.5, -1], [-1, 4]], first),
            rng.multivariate_normal([-1, -1], [[1, 0.2], [0.2, 0.8]], size - first),
        ]
    )
    output = 2 + inputs @ [3, 1] + rng.normal(0, np.where(rng.random(size) < 0.1, 4, 0.4))
    cov = stats.wishart(3, 0.1 * np.eye(2)).rvs(size, rng)
    x, y = (inputs + (np.linalg.cholesky(cov) @ rng.normal(size=(size, 2, 1)))[..., 0]).T
    zerr = errors(rng, -1, size)
    data = {"x": x, "y": y, "z": rng.normal(output, zerr), "cov_x": cov, "zerr": zerr}
    truth = {"intercept": 2, "slope_x": 3, "slope_y": 1, "sigma_68": 0.456}
    return Simulation(Planar2D(), data, truth)


def laplace_scatter(rng: Rng, size: int = 25) -> Simulation:
    """Scatter that is no t distribution."""
    x, offset = rng.uniform(-5, 5, size), rng.laplace(0, 0.2, size)
    sigma_68 = float(stats.laplace.ppf(stats.norm.cdf(1), scale=0.2))
    bars = errors(rng, -1, size), errors(rng, -1, size)
    return observed_line(rng, x, offset, *bars, intercept=-1, slope=0.8, sigma_68=sigma_68)


def clean_normal(rng: Rng, size: int = 100) -> Simulation:
    """Normal scatter that dominates the errors, with no outlier."""
    x, offset = rng.normal(5, 3, size), rng.normal(0, 1, size)
    bars = errors(rng, -1.5, size), errors(rng, -1, size)
    return observed_line(rng, x, offset, *bars, intercept=3, slope=2, sigma_68=1)


def large_normal(rng: Rng, size: int) -> Simulation:
    """Normal scatter that is a little smaller than the errors."""
    x, offset = rng.normal(0, 1, size), rng.normal(0, 0.2, size)
    return observed_line(rng, x, offset, 0.25, 0.1, intercept=0, slope=1, sigma_68=0.2)


def noisy_input(rng: Rng, spread: float, gap: float = 0, size: int = 39) -> Simulation:
    """Errors like those of Kelly 2007, on one clump of true x or two ``gap`` apart."""
    x = rng.normal(0, spread, size) + gap * (rng.integers(2, size=size) - 0.5)
    offset, bars = rng.normal(0, 0.2, size), (np.full(size, 0.47), np.full(size, 0.15))
    return observed_line(rng, x, offset, *bars, intercept=3, slope=1.4, sigma_68=0.2)


def censored(rng: Rng, share: float, size: int = 80) -> Simulation:
    """Outputs below a survey's limit, which varies a little, are upper limits."""
    x, offset = rng.normal(0, 1, size), 0.5 / s68(4) * rng.standard_t(4, size)
    bars = errors(rng, -1, size), errors(rng, -0.7, size)
    model, data, truth = observed_line(rng, x, offset, *bars, intercept=1, slope=1)
    limit = 1 + 1.2 * stats.norm.ppf(share) + rng.normal(0, 0.1, size)
    data.update(upper_limit=data["y"] < limit, y=np.maximum(data["y"], limit))
    return Simulation(model, data, truth)


def weak_relation(rng: Rng, size: int, correlation: float = 0.0) -> Simulation:
    """True values of unit variance, by default with no relation at all."""
    sigma_68 = float(np.sqrt(1 - correlation**2))
    x, offset = rng.normal(0, 1, size), rng.normal(0, sigma_68, size)
    bars = errors(rng, -1.3, size), errors(rng, -1, size)
    truth = {"intercept": 0, "slope": correlation, "sigma_68": sigma_68}
    return observed_line(rng, x, offset, *bars, **truth)


def mostly_limits(rng: Rng, size: int = 80, share: float = 0.85) -> Simulation:
    """Only the highest outputs are detected."""
    x, offset = rng.normal(0, 1, size), rng.normal(0, 1, size)
    bars = errors(rng, -1.3, size), errors(rng, -1, size)
    model, data, truth = observed_line(
        rng, x, offset, *bars, intercept=0, slope=1, sigma_68=1
    )
    limit = np.quantile(data["y"], share)
    data.update(upper_limit=data["y"] < limit, y=np.maximum(data["y"], limit))
    return Simulation(model, data, truth)


def wrong_slope(rng: Rng, size: int = 30) -> Simulation:
    """The data have a slope of 0.25, and the model holds it at a theory's 1.

    The scatter about that line includes the trend that it misses.
    """
    x, offset = rng.normal(0, 1, size), rng.normal(0, 0.25, size)
    bars = np.zeros(size), errors(rng, -1.3, size)
    data = observed_line(rng, x, offset, *bars, intercept=0, slope=0.25).data
    truth = {"intercept": 0, "sigma_68": float(np.hypot(0.75, 0.25))}
    return Simulation(Linear1D(1, fixed={"slope": True}), data, truth)


def interlopers(
    rng: Rng, share: float, kind: str = "cloud", parent: str = "normal", size: int = 100
) -> Simulation:
    """Each object has this chance of being from a broad cloud, or a clump far out in x."""
    x, bars = (
        true_inputs(rng, parent, size),
        (errors(rng, -1.3, size), errors(rng, -1, size)),
    )
    stray = rng.random(size) < share
    place = ((0.5, 0), (2, 4)) if kind == "cloud" else ((6, 1), (0.3, 0.5))
    other_x, other_y = rng.normal(*place, (size, 2)).T
    offset = np.where(stray, other_y - 1 - 2 * other_x, rng.normal(0, 0.2, size))
    truth = {"intercept": 1, "slope": 2, "sigma_68": 0.2}
    if share:  # no central interval can hold a fraction of zero
        truth["background_fraction"] = share
    return observed_line(rng, np.where(stray, other_x, x), offset, *bars, **truth)


def true_inputs(rng: Rng, parent: str, size: int) -> Any:
    """From a population by name. The first three have a spread of about 1."""
    return {
        "normal": lambda: rng.normal(0, 1, size),
        "uniform": lambda: rng.uniform(-1.7, 1.7, size),
        "exponential": lambda: rng.exponential(1, size) - 1,
        "lognormal": lambda: rng.lognormal(0, 1, size),
        "t(2)": lambda: rng.standard_t(2, size),
    }[parent]()


def long_tailed(rng: Rng, parent: str, size: int, xerr: float = 0.1) -> Simulation:
    """One relation holds for every object, however far out it is."""
    x, offset = true_inputs(rng, parent, size), rng.normal(0, 0.4, size)
    bars = xerr * errors(rng, 0, size), errors(rng, -0.8, size)
    return observed_line(rng, x, offset, *bars, intercept=1, slope=1, sigma_68=0.4)


def fan(rng: Rng, rate: float, xerr: float = 0.05, size: int = 100) -> Simulation:
    """The log of the scatter changes by ``rate`` for each standard deviation of x."""
    x = rng.normal(0, 1, size)
    offset = rng.normal(0, 0.4 * np.exp(rate * x))
    bars = xerr * errors(rng, 0, size), errors(rng, -1, size)
    line = observed_line(rng, x, offset, *bars, intercept=1, slope=1, sigma_slope=rate)
    line.truth["sigma_68"] = 0.4 * np.exp(rate * np.median(line.data["x"]))
    return line


def perpendicular(
    rng: Rng, slope: float, error: float = 0.1, length: float = 2.0, size: int = 100
) -> Simulation:
    """Scatter of 0.2 at right angles to a line, and errors with a correlation of 0.5.

    ``length`` is the standard deviation along the line.
    """
    secant, along, across = np.hypot(1, slope), *rng.normal(0, [length, 0.2], (size, 2)).T
    true = np.array([along - slope * across, secant + slope * along + across]) / secant
    bars = error * errors(rng, 0, 2 * size).reshape(2, size)
    x, y = true + bars * rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size).T
    data = {"x": x, "y": y, "xerr": bars[0], "yerr": bars[1], "corr": 0.5}
    truth = {"intercept": 1, "slope": slope, "sigma_orthogonal": 0.2}
    return Simulation(Linear1D(), data, truth)


def log_fluxes(rng: Rng, scatter: float = 0.0, size: int = 100) -> Simulation:
    """Fluxes with errors of 30 % of the relation's value, converted to dex.

    ``yerr`` is (minus, plus). A flux under 1.05 sigma has no lower error bar, so it
    is given as that upper limit.
    """
    x = rng.uniform(-1, 1, size)
    error = 0.3 * 10 ** (1 + 0.8 * x)
    flux = rng.normal(10 ** (1 + 0.8 * x + rng.normal(0, scatter, size)), error)
    faint = flux < 1.05 * error
    flux = np.maximum(flux, 1.05 * error)
    sides = -np.log10(1 - error / flux), np.log10(1 + error / flux)
    yerr = tuple(np.where(faint, sides[1], side) for side in sides)
    data = {"x": x, "y": np.log10(flux), "yerr": yerr, "upper_limit": faint}
    return Simulation(Linear1D(), data, {"intercept": 1, "slope": 0.8})


def clumps(rng: Rng, size: int, count: int) -> Simulation:
    """A plane whose two inputs lie in one, two or three clumps."""
    centres = np.array([[0, 0], [5, 1], [2, 5]])[rng.integers(count, size=size)]
    inputs = rng.normal(centres, 0.8)
    output = 1 + inputs @ [2, -1] + 0.3 / s68(4) * rng.standard_t(4, size)
    x, y = rng.normal(inputs, 0.2).T
    data = {"x": x, "y": y, "z": rng.normal(output, 0.2)}
    data.update(xerr=0.2, yerr=0.2, zerr=0.2)
    return Simulation(Planar2D(), data, {"intercept": 1, "slope_x": 2, "slope_y": -1})
