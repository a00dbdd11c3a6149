"""A sample that holds only the objects whose measurements passed some cuts.

Each object's likelihood is divided by its chance of passing, which is the likelihood of a
limit at the cut. With a fixed population, that chance is given the measured inputs, so the
parent's shape hardly matters. A sampled population is the parent's, and the chance is that
of any of its objects (Kelly 2007, section 5.1).
"""

import numpy as np
from scipy.special import exprel

from ..data import Array, Data
from ..measurement.truncated import log_between

__all__ = ["log_kept"]


def log_kept(data: Data) -> Array:
    """The log of the chance that a soft cut keeps each detection, given its value."""
    assert data.cuts is not None
    level, cuts = np.zeros(data.size), data.cuts
    rows = (cuts.width > 0) & (data.limit == 0)
    ends = np.stack([cuts.above[-1], cuts.below[-1]])[:, rows] - data.output[rows]
    # A width may be in the flux, of which the values are logarithms.
    stretch = exprel(cuts.log_scale[rows] * np.nan_to_num(ends, posinf=0, neginf=0))
    level[rows] = log_between(*(ends * stretch / cuts.width[rows]))
    return level
