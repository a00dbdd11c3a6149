"""Write a fit into an astropy model, as astropy's own fitters do."""

from __future__ import annotations  # astropy reads Model | None as a compound model

from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.modeling.fitting import Covariance, StandardDeviations
from astropy.uncertainty import Distribution

from .._core.data import Array
from .._inputs.model.relation import adapt
from .central import central_values
from .posterior import Posterior
from .record import Record

__all__ = ["fitted_model"]


def fitted_model(record: Record, into: Model | None = None) -> Model:
    """A copy of the record's model, or ``into`` itself, at the posterior medians."""
    model = record.model.copy() if into is None else adapt(into, record.observations)
    posterior, draws = Posterior(record), record.draws.parameters
    for name, value in zip(model.param_names, central_values(record), strict=True):
        parameter = getattr(model, name)
        parameter.value = value
        parameter.posterior = _distribution(posterior[name])

    free = [name for name in model.param_names if name in record.info["rhat"]]
    columns = draws[:, [model.param_names.index(name) for name in free]]
    columns = columns - columns.mean(axis=0)
    cov = columns.T @ columns / (len(columns) - 1)
    # The public setter assigns each parameter to itself, which fails with units.
    model._cov_matrix = Covariance(cov, free)
    model.stds = StandardDeviations(cov, free)
    for name, variance in zip(free, np.diag(cov), strict=True):
        getattr(model, name).std = np.sqrt(variance)
    model.posterior = posterior
    return model


class _Picklable:
    """astropy makes Distribution classes on the fly, and those cannot be pickled."""

    distribution: Any

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _distribution, (self.distribution.copy(),)

    def __deepcopy__(self, memo: object) -> Any:
        return _distribution(self.distribution.copy())


def _picklable(example: Array) -> type:
    kind = type(Distribution(example))
    return type(kind.__name__, (_Picklable, kind), {})


_BARE, _WITH_UNIT = _picklable(np.zeros(2)), _picklable(np.zeros(2) << u.one)


def _distribution(draws: Array) -> Distribution:
    distribution = Distribution(draws)
    distribution.__class__ = _WITH_UNIT if isinstance(draws, u.Quantity) else _BARE
    return distribution
