"""Hand a fit to ArviZ, either side of its version 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

from .._core.data import Array
from .._core.likelihood.pointwise import Likelihood
from .._core.likelihood.true_values import choose
from .._core.measurement.components import Components, matched_components
from .._core.part import Values
from .._extras import require
from .prediction import MAX_VALUES
from .record import Record

__all__ = ["from_groups", "log_likelihoods", "thinned", "to_arviz"]


def from_groups(groups: dict[str, dict[str, Array]], **layout: Any) -> Any:
    """ArviZ's container for these groups of arrays."""
    arviz = require("arviz", "arviz", "This")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **layout)
    return arviz.from_dict(groups, **layout)


def thinned(record: Record, thin: int) -> Array:
    """The indices of every ``thin``-th draw, as (chains, draws)."""
    return np.arange(record.size).reshape(record.stats["lp"].shape)[:, ::thin]


def log_likelihoods(record: Record, indices: Array) -> Iterator[Array]:
    """Blocks (chains, draws, some objects) of the log likelihood, in the data's units."""
    likelihood, draws = record.likelihood, record.scaled_draws(indices.ravel())
    for rows, components in likelihood.chunks(MAX_VALUES // 20 // len(draws)):
        block = np.array(
            [likelihood.log_likelihood(draw, rows, components) for draw in draws]
        )
        # A density has a unit; the probability of a limit has none.
        block -= np.log(likelihood.scaling.spread[-1]) * (likelihood.data.limit[rows] == 0)
        if likelihood.background is not None:
            block -= np.log(likelihood.scaling.spread[:-1]).sum()
        yield block.reshape(*indices.shape, -1)


def _replicas(record: Record, indices: Array) -> Array:
    """New measurements of the output (chains, draws, objects), with none censored."""
    likelihood, rng = record.likelihood, record.rng("replicas")
    draws = record.scaled_draws(indices.ravel())
    values = np.empty((len(draws), likelihood.data.size))
    for rows, components in likelihood.chunks():
        for index, draw in enumerate(draws):
            finished, _, (log_weight, residual, variance) = likelihood.at(draw, components)
            stretch = np.broadcast_to(
                likelihood.stretch(draw, rows, finished), residual.shape
            )
            at = choose(log_weight, rng), np.arange(residual.shape[1])
            offset = record.scatter.draw(draw, at[1].shape, rng) * stretch[at]
            noise = rng.normal(0, np.sqrt(variance[at]))
            values[index, rows] = (
                likelihood.data.output[rows] - residual[at] + offset + noise
            )
            if likelihood.background is not None:
                strays, outputs = _strays(likelihood, draw, rows, components, rng)
                values[index, rows][strays] = outputs[strays]
    values = values * likelihood.scaling.spread[-1] + likelihood.scaling.centre[-1]
    return values.reshape(*indices.shape, -1)


def _strays(
    likelihood: Likelihood,
    draw: Values,
    rows: slice,
    components: Components,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Which new objects at these inputs are of the background, and their scaled outputs."""
    assert likelihood.background is not None
    member, other = likelihood.origins(draw, rows, components, None)
    data, cloud = likelihood.data.take(rows), likelihood.background.cloud(draw)
    _, (residual,), (variance,) = cloud.given_inputs(matched_components(data))
    strays = rng.random(data.size) < expit(other - member)
    return strays, rng.normal(data.output - residual, np.sqrt(variance))


def to_arviz(record: Record, thin: int) -> Any:
    """See `Posterior.to_arviz`."""
    require("arviz", "arviz", "to_arviz()")
    observations, indices = record.observations, thinned(record, thin)
    data, (*inputs, output) = observations.data, observations.names
    if indices.size * data.size > MAX_VALUES // 2:
        needed = -(-2 * record.size * data.size // MAX_VALUES)
        raise ValueError(
            f"{indices.size:,} draws of {data.size:,} points is too many to hold. Pass "
            f"thin={needed + 1}."
        )
    draws, constants = record.quantities(), dict(zip(inputs, data.inputs, strict=True))
    for name, error in zip(observations.names, data.errors, strict=True):
        constants[f"{name}err"] = error
    constants.update(upper_limit=data.limit > 0, lower_limit=data.limit < 0)
    result = from_groups(
        {
            "posterior": {name: np.asarray(a)[indices] for name, a in draws.items()},
            "sample_stats": {name: a.ravel()[indices] for name, a in record.stats.items()},
            "observed_data": {output: data.output.copy()},
            "constant_data": {name: a.copy() for name, a in constants.items()},
            "log_likelihood": {
                output: np.concatenate(list(log_likelihoods(record, indices)), axis=-1)
            },
            "posterior_predictive": {output: _replicas(record, indices)},
        },
        coords={"row": np.flatnonzero(observations.used)},
        dims={name: ["row"] for name in (output, *constants)},
    )
    result["posterior"].attrs["priors"] = record.info["priors"]
    for name, values in draws.items():
        if hasattr(values, "unit"):
            result["posterior"][name].attrs["units"] = str(values.unit)
    if (unit := observations.units[-1]) is not None:
        for group in ("observed_data", "posterior_predictive"):
            result[group][output].attrs["units"] = str(unit)
    return result
