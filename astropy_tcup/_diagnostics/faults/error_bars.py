"""The error bars on the output are far too large, or are missing where they are needed."""

import numpy as np
from scipy.special import bdtrc, chdtr, erf, ndtri

from ..._model.scatter.sigma_68 import SIGMA_68
from ..finding import Finding, Fit, rows_text

# Errors are often overstated by up to about this much, and that is no sign of a mistake.
_MAX_EXCESS = 2.5
_FALSE_ALARMS = 1e-4  # so that a loop of many fits stays quiet


def overstated(fit: Fit) -> Finding | None:
    """astropy's fitters take relative weights, but we read them as 1 / error."""
    record, data = fit.record, fit.record.regression.data
    # The residuals of a sample with object_weights are not those of its parent.
    if not fit.call.observations.weighted or data.weights is not None:
        return None
    residuals = data.output - record.regression.relation.at_data(record.central[None])[0]
    rows = (data.limit == 0) & (data.plus[-1] > 0) & np.isfinite(residuals)
    sizes = np.sort(np.abs(residuals[rows]) / data.plus[-1, rows])
    # The fit can take as many residuals to zero as it has free parameters.
    if (spare := len(sizes) - len(record.free)) < 1:
        return None
    # Each is a typical residual, and the chance of one so small. The second, from the
    # median, ignores outliers.
    chi_square, rank = np.sum(sizes**2), (spare + 1) // 2
    median = sizes[rank - 1 - spare]
    for typical, p_value in (
        (np.sqrt(chi_square / spare), chdtr(spare, chi_square)),
        (median / ndtri(3 / 4), bdtrc(rank - 1, spare, erf(median / np.sqrt(2)))),
    ):
        if typical < 1 / _MAX_EXCESS and p_value < _FALSE_ALARMS:
            return Finding(
                "weights are read as 1 / error, and those errors are "
                f"{1 / max(typical, np.finfo(float).eps):.3g} times the residuals, so the "
                "intervals are too wide. If the weights are only relative, scale them to "
                "true errors, or leave them out if they are all equal."
            )
    return None


def exact_points(fit: Fit) -> Finding | None:
    """The scatter has shrunk to the floor that rounding sets."""
    width, observations = fit.regression.parts.sigma_68, fit.record.observations
    if width.fixed is not None or np.median(fit.run.values[width.site]) > 3 * width.floor:
        return None
    cause = "Most points lie exactly on the relation and have no errors"
    if 0 < np.mean(exact := observations.data.errors[-1] == 0) < 1:
        cause = (
            f"{observations.names[-1]} has zero error in "
            f"{rows_text(fit.record, exact, 30)}, and the relation has been forced "
            "through such points"
        )
    return Finding(
        f"{cause}, so {SIGMA_68.name} and the intervals show only the limit of the "
        "arithmetic. Give the errors."
    )
