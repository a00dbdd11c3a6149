"""Errors that objects share: an offset for each group, or a covariance of the outputs.

Given the shared offsets, objects are independent again, and the usual likelihood applies.
"""

from .base import OFFSETS, Shared
from .covariance import Correlated, Integrated
from .groups import Grouped

__all__ = ["OFFSETS", "Correlated", "Grouped", "Integrated", "Shared"]
