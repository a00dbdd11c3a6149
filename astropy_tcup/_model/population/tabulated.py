"""A known population of one input, of any shape.

There is no closed form for its product with a measurement. So we evaluate that product on a
fine grid for each object, and cut it into Gaussian slices with the same mean and variance.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import IMPOSSIBLE, TINY, Array
from ..data import Scaling
from ..measurement.components import Components
from ..measurement.ranges import OVERLAP
from ..measurement.slices import SPAN, cut


class Tabulated(NamedTuple):
    """A population of one input, as a log density on a grid. Zero outside it."""

    grid: Array
    log_density: Array

    def __call__(self, inputs: Array) -> Array:
        return np.interp(inputs, self.grid, self.log_density, IMPOSSIBLE, IMPOSSIBLE)

    def extent(self) -> Array:
        """(2, 1), the least and the greatest inputs that are not vanishingly rare."""
        return self.grid[self.log_density > self.log_density.max() - 30][[0, -1], None]

    def scaled(self, scaling: Scaling) -> "Tabulated":
        """From the data's units."""
        return self._replace(grid=(self.grid - scaling.centre[0]) / scaling.spread[0])


def slice_by_population(
    components: Components, population: Tabulated, count: int
) -> Components:
    """Slices of population x measurement, for components with one input."""
    measured, error = components.values[-2], np.sqrt(components.cov[0, 0])
    unit = np.where(error > 0, error, 1.0)

    def log_density(sigmas: Array) -> Array:
        return population(measured + error * sigmas) - sigmas**2 / 2

    # Work in units of the error, and close in twice on the range that holds the mass.
    first, last = ((end - measured) / unit for end in population.grid[[0, -1]])
    low = np.where(error > 0, np.maximum(first, np.minimum(last, 0) - 12), -12)
    high = np.where(error > 0, np.minimum(last, np.maximum(first, 0) + 12), 12)
    for _ in range(2):
        probe, step = _midpoints(low, high, 48)
        log_p = log_density(probe)
        holds_mass = log_p >= log_p.max(axis=0) - SPAN**2 / 2
        low = np.maximum(low, np.where(holds_mass, probe, np.inf).min(axis=0) - step)
        high = np.minimum(high, np.where(holds_mass, probe, -np.inf).max(axis=0) + step)

    fine, _ = _midpoints(low, high, 4 * count)
    log_p = log_density(fine)
    peak = log_p.max(axis=0)
    mass = np.exp(log_p - peak)
    total = mass.sum(axis=0)
    mean = (mass * fine).sum(axis=0) / total
    variance = (mass * (fine - mean) ** 2).sum(axis=0) / total

    centres, step = _midpoints(low, high, count)
    share = mass.reshape(count, 4, *low.shape).sum(axis=1) / total
    centres = centres - (share * centres).sum(axis=0)
    width = OVERLAP * step
    # The slices blur the density; shrinking them restores its mean and variance.
    shrink = np.sqrt(variance / ((share * centres**2).sum(axis=0) + width**2))
    log_weight = np.log(np.maximum(share * total * step, TINY)) + peak
    return cut(components, 0, log_weight, mean + shrink * centres, shrink * width)


def _midpoints(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    step = (high - low) / count
    return low + step * (np.arange(count) + 0.5)[:, None, None], step
