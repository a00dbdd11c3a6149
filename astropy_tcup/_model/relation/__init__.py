"""The relation between the true inputs and the true output, and its priors.

A relation that is linear in its parameters is a `Linear`, and any other is a `Curve`. The
likelihood asks only one thing of either: a straight line through each component.
"""

from .curve import Curve
from .linear import Linear

__all__ = ["Curve", "Linear", "Relation"]

Relation = Linear | Curve
