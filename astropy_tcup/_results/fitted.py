"""Write a fit into an astropy model, as astropy's own fitters do."""

from __future__ import annotations  # astropy reads Model | None as a compound model

from functools import cache
from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import Covariance, StandardDeviations
from astropy.uncertainty import Distribution

from .._core.data import Array
from .._inputs.model.astropy_internals import set_covariance
from .posterior import Posterior
from .record import Record
from .staleness import attach_draws

__all__ = ["fitted_model"]


def fitted_model(record: Record, into: Model | None = None) -> Model:
    """A copy of the record's model, or ``into`` itself, at the posterior medians."""
    model = record.model.copy() if into is None else into
    posterior = Posterior(record)
    for name, fitted in record.fitted_values.items():
        attach_draws(getattr(model, name), _distribution(posterior[name]), fitted)

    cov, free = record.covariance()
    set_covariance(model, Covariance(cov, free))
    model.stds = StandardDeviations(cov, free)
    for name, variance in zip(free, np.diag(cov), strict=True):
        getattr(model, name).std = np.sqrt(variance)
    model.posterior = Posterior(record, model)
    return model


class _Picklable:
    """astropy makes Distribution classes on the fly, and those cannot be pickled."""

    distribution: Any

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _distribution, (self.distribution.copy(),)

    def __deepcopy__(self, memo: object) -> Any:
        return _distribution(self.distribution.copy())


@cache
def _picklable(kind: type) -> type:
    return type(kind.__name__, (_Picklable, kind), {})


def _distribution(draws: Array) -> Distribution:
    distribution = Distribution(draws)
    distribution.__class__ = _picklable(distribution.__class__)
    return distribution
