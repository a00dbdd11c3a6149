"""The scatter is nearly normal, but the paper's prior on nu insists on heavier tails.

Those tails take up part of the variance, which leaves sigma_68 too low. That shows only in
a large sample, where sigma_68 is measured well but nu is not. To first order, a change of
prior moves a mean by its covariance with the log of the ratio of the priors.
"""

import numpy as np

from ..._model.scatter.sigma_68 import SIGMA_68
from ..._model.scatter.student import NU_PRIOR, TYPICAL_NU, WIDE_NU_SCALE
from ...exceptions import PriorWarning
from ..finding import Finding, Fit

# Sigmas, to first order. The whole shift is about twice that; see docs/calibration.rst.
_MAX_SHIFT = 0.25


def warning(fit: Fit) -> Finding | None:
    record, (shape, rate) = fit.record, NU_PRIOR
    default = record.info["priors"] == "paper" and record.settings.get("nu") is None
    if not (default and {"nu", SIGMA_68.name} <= set(fit.run.diagnosed)):
        return None
    inverse, widths = 1 / record.draws["nu"], record.draws[SIGMA_68.name]
    wide = -((inverse / WIDE_NU_SCALE) ** 2) / 2
    paper = (shape - 1) * np.log(inverse) - rate * inverse
    shift = np.cov(widths, wide - paper)[0, 1] / widths.std()
    if not (shift > _MAX_SHIFT and np.median(inverse) < 1 / TYPICAL_NU):
        return None
    return Finding(
        "These data have lighter tails than the paper's prior on nu allows, which lowers "
        f'{SIGMA_68.name} by half a sigma or more. Use priors="wide", or NcupFitter.',
        PriorWarning,
    )
