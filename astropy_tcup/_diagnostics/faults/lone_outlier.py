"""One far outlier among a few objects has inflated t-cup's scatter.

The prior on nu resists tails that are heavy enough for such an object, so sigma_68 grows to
meet it. That matters if the errors are too large for the other objects to hold sigma_68
down. So we find the scatter from those others alone, taking it as normal with a flat prior.
We warn if that scatter would seldom give so far an object, and could itself be far below
the fit's interval for sigma_68.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr, softmax, stdtr

from ..._model.arrays import log_normal
from ..._model.scatter.sigma_68 import SIGMA_68
from ..._model.scatter.student import TYPICAL_NU, StudentT
from ..finding import Finding, Fit, rows_text, use_background

# These give the rates of warnings in docs/calibration.rst.
_FEW = 30  # objects. More than that hold sigma_68 down.
_LEVEL = 0.02  # the p-value of the farthest object, with the tails that the prior expects
_BELOW = 0.025  # the chance of a scatter under half of the fit's lower 2-sigma bound
_WIDTHS = np.geomspace(1e-3, 10, 100)[:, None]  # as multiples of the fit's


def warning(fit: Fit) -> Finding | None:
    record, regression, data = fit.record, fit.regression, fit.regression.data
    free = record.scatter.heavy_tailed and regression.parts.sigma_68.fixed is None
    other = record.settings["background"] or data.selected or record.observations.shared
    spare = data.size - 1 - len(record.free)
    if not free or other or fit.call.suspect or not (spare > 1 and data.size <= _FEW):
        return None
    residual, known, scatter, _, defined = fit.moments
    sigmas = np.abs(residual) / np.sqrt(known + scatter)
    outlier = np.arange(data.size) == np.argmax(sigmas * (defined & (data.limit == 0)))

    variance = known + scatter * _WIDTHS**2
    # Bessel's correction, for the parameters that were fitted.
    whole = residual * np.sqrt((data.size - 1) / spare)
    log_p = np.where(
        data.limit == 0,
        log_normal(whole, variance),
        log_ndtr(data.limit * whole / np.sqrt(variance)),
    )
    # The last term makes the prior flat, on a grid that is even in the logarithm.
    posterior = softmax(log_p[:, defined & ~outlier].sum(axis=1) + np.log(_WIDTHS[:, 0]))

    # So far out, the tails of the scatter and of the error simply add.
    distance, scale = np.abs(residual[outlier]), StudentT.of(np.float64(TYPICAL_NU)).scale
    tail = stdtr(TYPICAL_NU, -distance / (scale * np.sqrt(scatter[outlier]) * _WIDTHS))
    tail += ndtr(-distance / np.sqrt(variance[:, outlier]))
    p_value = 2 * data.size * posterior @ tail[:, 0]
    least = np.quantile(record.draws[SIGMA_68.name], ndtr(-2)) / fit.central[SIGMA_68.name]
    below = posterior @ (least / 2 > _WIDTHS)
    if not (p_value < _LEVEL and below > _BELOW):
        return None
    return Finding(
        f"One far outlier has inflated {SIGMA_68.name}: {rows_text(record, outlier)}. The "
        "other objects allow a much smaller scatter. To measure that, "
        f"{use_background(record)}."
    )
