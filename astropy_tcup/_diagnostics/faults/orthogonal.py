"""A fit with orthogonal scatter may be vertical."""

import numpy as np

from ..._model.relation.prior import COEFFICIENTS
from ..._model.scatter.orthogonal import aspect
from ..finding import Finding, Fit

_MAX_OVERTURNED = 0.05  # the share of the draws that may lie beyond the vertical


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
    return None
