"""The intrinsic scatter about the relation. A kind is one subclass of `Scatter`."""

from . import normal, student  # noqa: F401  (each enters itself in FAMILIES)
from .base import FAMILIES, Scatter
from .form import Form

__all__ = ["FAMILIES", "Form", "Scatter"]
