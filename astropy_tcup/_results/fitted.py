"""Write a fit into an astropy model, as astropy's own fitters do."""

from functools import cache
from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import Covariance, StandardDeviations
from astropy.uncertainty import Distribution

from .._inputs.data.observations import Observations
from .._inputs.model.astropy_internals import set_covariance
from .._inputs.model.template import adapt
from .._model.arrays import Array
from .._record.record import Record
from .posterior import Posterior
from .staleness import attach_draws


def fitted_model(record: Record) -> Model:
    """A copy of the record's model, at the posterior medians."""
    return _write(record.model.copy(), record)


def write_into(model: Model, record: Record, observations: Observations) -> Model:
    """As `fitted_model`, but change the caller's own model."""
    return _write(adapt(model, observations), record)


def _write(model: Model, record: Record) -> Model:
    for name, fitted in record.fitted_values.items():
        attach_draws(getattr(model, name), _distribution(record.quantity(name)), fitted)

    cov, free = record.covariance(), record.free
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
