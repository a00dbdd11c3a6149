"""What the search for starting points yields."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._model.arrays import Array
from ..._model.data import Scaling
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
    alias: Array | None = None  # an equivalent fit, at a higher frequency within the bounds
    degenerate: tuple[str, ...] = ()  # parameters whose effects on a curve cancel exactly
    ridge: Ridge | None = None  # between a curve's amplitudes and its shape

    @property
    def prior(self) -> DefaultPrior:
        """The default prior that is in use."""
        return self.paper_prior or self.wide_prior


def scatter_and_error(
    residual: Array, variance: Array, robust: bool, scaling: Scaling
) -> tuple[float, float]:
    """As in `RoughFit`. Neither is zero, since each sets a unit for the sampler."""
    error = np.sqrt(np.percentile(variance, 25))
    if robust:
        scatter = (np.median(np.abs(residual)) / ndtri(3 / 4)) ** 2 - np.median(variance)
    else:
        scatter = np.mean(residual**2 - variance)
    # No scatter below error / N**(1/4) could be told from zero.
    scatter = max(
        np.sqrt(max(scatter, error**2 / np.sqrt(len(residual)))), scaling.resolution
    )
    return float(scatter), float(max(min(error, 10 * scaling.std[-1]), scatter / 100))
