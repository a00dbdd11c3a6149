"""What the search for starting points yields."""

from dataclasses import dataclass

from ..._model.arrays import Array
from ..._model.relation.default_prior import DefaultPrior
from ..._model.relation.variables import Variables
from .ridge import Ridge


@dataclass(frozen=True)
class RoughRelation:
    """Rough fits of a relation, and the default priors that they size.

    Each fit is a set of variables (D,).
    """

    variables: Variables
    fits: list[Array]  # the most promising first
    errors: Array  # (D,), roughly, of the variables if every residual had an error of 1
    prior_scale: float  # of the wide priors, along the scaled output
    wide_prior: DefaultPrior
    paper_prior: DefaultPrior | None = None  # if it is the one in use
    trend: Array | None = None  # of a linear relation: a fit of the detections alone
    passed_over: Array | None = None  # a better fit, of another feature than the guess
    degenerate: tuple[str, ...] = ()  # parameters whose effects on a curve cancel exactly
    ridge: Ridge | None = None  # between a curve's amplitudes and its shape

    @property
    def prior(self) -> DefaultPrior:
        """The default prior that is in use."""
        return self.paper_prior or self.wide_prior
