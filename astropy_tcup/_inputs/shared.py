"""Check the errors that objects share against the fitter's settings."""

from dataclasses import replace

import numpy as np

from .._model.data import Groups
from .._model.shared.matrices import own_errors
from .data.covariance import is_definite
from .data.observations import Observations
from .settings import Settings

# Of the variances. Beyond it, the largest would round the smallest eigenvalues away.
_MAX_RANGE = 1e10
_SINGULAR = 1e-12  # an eigenvalue of the correlations


def settle_shared(observations: Observations, settings: Settings) -> Observations:
    """Refuse the pairs that do not work, and split a covariance that must be sampled."""
    shared, data = observations.shared, observations.data
    if shared is None:
        return observations
    option = "groups" if observations.groups else "cov_y"
    if settings.background:
        raise ValueError(f"background=True cannot be used with {option}.")
    if settings.scatter == "orthogonal":
        raise ValueError(
            "scatter='orthogonal' treats the axes alike, so it cannot be used with "
            f"{option}."
        )
    if isinstance(shared, Groups):
        return observations
    if data.cuts is not None:
        raise ValueError(
            "cov_y cannot be used with selected_above or selected_below, since it leaves "
            "out the objects that were cut. Describe what they share with groups."
        )
    fixed = settings.sigma_68
    if getattr(fixed, "value", fixed) == 0 and not is_definite(shared.matrix, -_SINGULAR):
        raise ValueError(
            "sigma_68 is 0, but cov_y is singular, so some combination of the points would "
            "have to lie exactly on the relation. Add each object's own variance to cov_y, "
            "or leave sigma_68 free."
        )
    variances = np.diag(shared.matrix)
    even = variances.max() <= _MAX_RANGE * variances.min(
        where=variances > 0, initial=np.inf
    )
    normal = settings.family == "normal" and settings.scatter == "constant"
    if (
        normal
        and even
        and not settings.extensions
        and not (data.noisy_inputs.size or data.limit.any())
    ):
        return observations
    return replace(observations, shared=shared._replace(own=own_errors(shared.matrix)))
