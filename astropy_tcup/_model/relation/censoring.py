"""How large some residuals would be, if limits did not hide part of them."""

import numpy as np
from scipy.special import log_ndtr

from ..data import Array

__all__ = ["uncensored_rms"]

_MAX_GROWTH = 1e3


def uncensored_rms(residuals: Array, limit: Array) -> float:
    """Their rms, or if it is larger, that of the normal which fits them as limits.

    This is Tobin's likelihood, which is concave in mean / sd and 1 / sd (Olsen 1978).
    """
    plain = float(np.sqrt(np.mean(residuals**2)))
    censored = limit != 0
    if not (plain and censored.any()):
        return plain
    design = np.stack([-np.ones(len(residuals)), residuals / plain])
    seen, hidden = design[:, ~censored], design[:, censored] * limit[censored]
    point = np.array([0.0, 1.0])
    for _ in range(30):
        margin = point @ hidden
        hazard = np.exp(-(margin**2) / 2 - log_ndtr(margin)) / np.sqrt(2 * np.pi)
        slope = hidden @ hazard - seen @ (point @ seen)
        curvature = seen @ seen.T + (hidden * hazard * (margin + hazard)) @ hidden.T
        slope[1] += seen.shape[1] / point[1]
        curvature[1, 1] += seen.shape[1] / point[1] ** 2
        step = np.linalg.solve(curvature + 1e-9 * np.eye(2), slope)
        point += step / max(1.0, 2 * abs(step[1]) / point[1])
        if step @ slope < 1e-6:
            break
    return plain * float(np.clip(np.hypot(point[0], 1) / point[1], 1, _MAX_GROWTH))
