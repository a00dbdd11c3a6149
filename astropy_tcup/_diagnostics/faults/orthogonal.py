"""A fit with orthogonal scatter may be vertical, or biased by errors oblique to it."""

import numpy as np

from ..._model.arrays import TINY, Array
from ..._model.measurement.components import single_gaussians
from ..._model.relation.prior import COEFFICIENTS
from ..._model.scatter.orthogonal import aspect
from ..._model.scatter.sigma_68 import SIGMA_68
from ..finding import Finding, Fit

_MAX_OVERTURNED = 0.05  # the share of the draws that may lie beyond the vertical
_MAX_BIAS = 0.5  # sigmas, at which a 95 % interval holds the truth 92 % of the time


def warning(fit: Fit) -> Finding | None:
    if fit.record.settings["scatter"] != "orthogonal":
        return None
    slopes = fit.run.values[COEFFICIENTS][:, 1:]
    normals = np.column_stack(
        [-slopes * aspect(fit.regression.scaling), np.ones(len(slopes))]
    )
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sides = np.mean(normals @ np.linalg.eigh(normals.T @ normals)[1][:, -1] > 0)
    if (overturned := min(sides, 1 - sides)) > _MAX_OVERTURNED:
        return Finding(
            f"The relation may be vertical: {overturned:.0%} of the draws lie beyond it, "
            "where a slope jumps from one infinity to the other. So the slope's median "
            "and interval mislead. Swap the output with an input, or use the draws."
        )
    if (bias := _bias(fit, slopes)) > _MAX_BIAS:
        return Finding(
            "The errors are oblique to the relation, which biases the slope of "
            f"scatter='orthogonal' by about {bias:.1f} sigma here. Compare it with the "
            "default fit, which allows for that."
        )
    return None


def _bias(fit: Fit, slopes: Array) -> float:
    """How far errors that are oblique to the plane have turned it, in sigmas.

    Such errors move objects along the plane and across it together. With no population to
    say so, the likelihood's gradient has a mean that is not zero, which we sum here.
    """
    scaling, centre = fit.regression.scaling, np.median(slopes, axis=0)
    normal = np.append(-centre, 1.0)
    shared = np.einsum(
        "ijn,j->in", single_gaussians(fit.regression.data).cov[:, :, 0], normal
    )
    known, turned = normal @ shared, centre * aspect(scaling) ** 2
    mean = shared[:-1] + known * (turned / (1 + turned @ centre))[:, None]
    terms = mean / (known + (fit.central[SIGMA_68.name] / scaling.spread[-1]) ** 2)
    weights = fit.regression.data.weights
    gradient = terms.sum(axis=1) if weights is None else terms @ weights
    # The likelihood's own curvature sets the shift, though weights may widen the errors.
    own, reported = (
        np.ptp(np.percentile(draws @ gradient, [16, 84])) / 2
        for draws in (fit.run.unstretched[COEFFICIENTS][:, 1:], slopes)
    )
    return float(own**2 / (reported + TINY))
