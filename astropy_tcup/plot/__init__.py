"""Figures of a fit, drawn with matplotlib.

Each function takes a fitted model, or a dict of them by label to overlay. In place of
a model, it takes the list from a fit of several outputs.
"""

from ._check import check
from ._draws import corner, trace
from ._relation import edge_on, fit, residuals

__all__ = ["check", "corner", "edge_on", "fit", "residuals", "trace"]
