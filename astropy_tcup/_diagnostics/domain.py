"""Refuse a fit whose relation lies where the function for its errors has no value.

The likelihood gives such a value the least error that it allows, and does not forbid it. So
a continuum that is zero within its errors is no obstacle to the sampler.
"""

import numpy as np

from .._inputs.data.error_function import refuse_outside
from .finding import Fit

_SIGMAS, _DRAWS = 3, 50


def check_domain(fit: Fit) -> None:
    """Raise an error if the relation is three sigma outside it, at any but an outlier."""
    observations, regression = fit.call.observations.without_missing(), fit.regression
    if observations.given_function is None or observations.error_function is None:
        return
    centre, spread = regression.scaling.centre[-1], regression.scaling.spread[-1]
    moments = fit.moments
    values = centre + spread * (regression.data.output - moments.residual)
    # The relation is uncertain, and so is the true input at which it is taken.
    draws = regression.relation.at_data(fit.record.parameters[fit.record.spaced(_DRAWS)])
    own = observations.error_function.variance(values[None])[0] / spread**2
    error = spread * np.sqrt(draws.var(axis=0) + np.maximum(moments.variance - own, 0))
    outside = moments.residual**2 < _SIGMAS**2 * (moments.variance + moments.scatter)
    outside &= moments.defined & np.isfinite(error)
    for side in (-_SIGMAS, 0, _SIGMAS):
        outside &= np.isnan(observations.given_function(values + side * error))
    name = f"{observations.names[-1]}err"
    refuse_outside(name, "The fitted relation", observations.rows(outside))
