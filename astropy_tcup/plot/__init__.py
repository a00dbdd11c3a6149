"""Figures of a fit, drawn with matplotlib.

Each function takes a fitted model, or a dict of them by label to overlay.
"""

from ._draws import corner, trace
from ._relation import edge_on, fit, residuals

__all__ = ["corner", "edge_on", "fit", "residuals", "trace"]
