"""The relation between the true inputs and the true output.

Each kind turns parameter values into lines through an object's components.
"""

from .curve import Curve
from .linear import Linear

__all__ = ["Curve", "Linear", "Relation"]

Relation = Linear | Curve
