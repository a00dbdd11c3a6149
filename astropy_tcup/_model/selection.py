"""A sample that holds only the objects whose measurements passed some cuts.

Each object's likelihood is divided by its chance of passing, which is the likelihood of a
limit at the cut. With a fixed population, that chance is given the object's measured
inputs, so the shape of the parent population hardly matters. A sampled population is the
parent itself, and the chance is that of any of its objects (Kelly 2007, section 5.1).
"""

import numpy as np
from scipy.special import exprel

from .arrays import Array
from .data import Data
from .measurement.components import Components
from .measurement.inputs import passing_components
from .measurement.truncated import log_between


def cut_distances(data: Data) -> Array:
    """(2, N): from each output to its two soft cuts, in units of their width."""
    assert data.cuts is not None
    ends = np.stack([data.cuts.above[-1], data.cuts.below[-1]]) - data.output
    # A width may be in the flux, of which the values are logarithms.
    ends *= exprel(data.cuts.log_scale * np.nan_to_num(ends, posinf=0, neginf=0))
    return np.asarray(ends / data.cuts.width)


def log_kept(data: Data) -> Array:
    """The log of the chance that a soft cut keeps each detection, given its value."""
    log_chance = np.zeros(data.size)
    if data.cuts is not None:
        rows = (data.cuts.width > 0) & (data.limit == 0)
        log_chance[rows] = log_between(*cut_distances(data.take(rows)))
    return log_chance


def passing_power(cut: Array, wide: bool, weights: Array | None = None) -> Array:
    """The power of each object's chance of passing, given which objects face a cut.

    Behind a cut, the relation could sink without end as its scatter grows. So the wide
    priors are multiplied by a typical object's chance of passing. We take that as the
    geometric mean of all the chances, which lowers each power from 1 by 1 / N.
    """
    count = cut.sum() if weights is None else weights[cut].sum()
    return np.asarray(cut * (1 - wide / max(count, 2)))


def parent_components(
    data: Data, features: Array, extent: Array, sliced: bool
) -> Components:
    """Objects whose true inputs may be anywhere, provided that they pass any cuts.

    A curve, a varying scatter or an error function needs that range ``sliced`` finely, so
    it is kept to within two standard deviations of the data.
    """
    if sliced:
        margin = 2 * data.inputs.std(axis=1)
        extent = np.stack(
            [data.inputs.min(axis=1) - margin, data.inputs.max(axis=1) + margin]
        )
    return passing_components(data, features, extent, sliced)
