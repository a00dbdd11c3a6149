"""Hand a fit to ArviZ, either side of its version 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._extras import require
from .._inference.objects.correlated import leave_one_out, with_new_offsets
from .._inference.objects.evaluation import pointwise
from .._inference.objects.replicas import replicate
from .._inference.runtime.shield import float64
from .._inputs.data.groups import as_text
from .._inputs.data.observations import Observations
from .._model.arrays import Array
from .._model.data import Covariance, Groups
from .._model.shared.covariance import Diagonalised
from .._record.record import Record
from .groups import group_draws
from .prediction import MAX_VALUES


def from_groups(groups: dict[str, dict[str, Array]], **layout: Any) -> Any:
    """ArviZ's container for these groups of arrays."""
    arviz = require("arviz", "arviz", "This")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **layout)
    return arviz.from_dict(groups, **layout)


def exported_draws(record: Record) -> dict[str, Any]:
    """A parameter called chain or draw gains an underscore, since those index the draws."""
    draws, exported = record.quantities(), {}
    for name, values in draws.items():
        label = name
        while label in ("chain", "draw") or (label != name and label in draws):
            label += "_"
        exported[label] = values
    return exported


def thinned(record: Record, thin: int) -> Array:
    """The indices of every ``thin``-th draw, as (chains, draws)."""
    return np.arange(record.size).reshape(record.shape)[:, ::thin]


def log_likelihoods(record: Record, indices: Array) -> Iterator[Array]:
    """Blocks (chains, draws, some objects) of the log likelihood, in the data's units."""
    regression, draws = record.fitted_together, record.single_draws(indices.ravel())
    if isinstance(record.regression.shared, Diagonalised):
        yield leave_one_out(regression, draws).reshape(*indices.shape, -1)
        return
    for chunk in regression.chunks(MAX_VALUES // 20 // len(draws)):
        yield pointwise(chunk, draws).reshape(*indices.shape, -1)


@float64()
def _replicas(record: Record, indices: Array) -> Array:
    """New measurements of the output (chains, draws, objects), with none censored."""
    rng, draws = record.rng("replicas"), record.single_draws(indices.ravel())
    regression, draws = with_new_offsets(record.regression, draws, rng)
    pieces = (
        [replicate(own, own.predict(d), rng) for d in draws] for own in regression.chunks()
    )
    values = (
        np.hstack(list(pieces)) * regression.scaling.spread[-1]
        + regression.scaling.centre[-1]
    )
    return values.reshape(*indices.shape, -1)


def _with_gaps(values: Array, listed: Array) -> Array:
    """With NaN for each object that lacks this one of several outputs."""
    whole = np.full((*values.shape[:-1], len(listed)), np.nan)
    whole[..., listed] = values
    return whole


def _survey(observations: Observations) -> Iterator[tuple[str, Array]]:
    """Any limits on the inputs, and any cuts. The output's go by the arguments' names."""
    data = observations.data
    prefixes = [*(f"{name}_" for name in observations.names[:-1]), ""]
    for prefix, limit in zip(prefixes, data.limits[:-1], strict=False):
        if limit.any():
            yield from (
                (f"{prefix}upper_limit", limit > 0),
                (f"{prefix}lower_limit", limit < 0),
            )
    if data.cuts is None:
        return
    for name, ends in (("above", data.cuts.above), ("below", data.cuts.below)):
        for prefix, end in zip(prefixes, ends, strict=True):
            if np.isfinite(end).any():
                yield f"{prefix}selected_{name}", end
    if data.cuts.width.any():
        yield "selection_width", data.cuts.width


def to_arviz(record: Record, thin: int) -> Any:
    """See `Posterior.to_arviz`."""
    require("arviz", "arviz", "to_arviz()")
    observations, indices = record.all_observations, thinned(record, thin)
    data, (*inputs, output) = record.data, observations.names
    listed = record.observations.used[observations.used]
    data = data if listed.all() else observations.data
    if indices.size * data.size > MAX_VALUES // 2:
        needed = -(-2 * record.size * data.size // MAX_VALUES)
        raise ValueError(
            f"{indices.size:,} draws of {data.size:,} points is too many to hold. Pass "
            f"thin={needed + 1}."
        )
    draws, constants = exported_draws(record), dict(zip(inputs, data.inputs, strict=True))
    for name, error in zip(observations.names, data.errors, strict=True):
        constants[f"{name}err"] = error
    constants[f"{output}err"] = _with_gaps(record.data.errors[-1], listed)
    constants.update(upper_limit=data.limit > 0, lower_limit=data.limit < 0)
    constants.update(_survey(observations))
    constants.update({} if data.weights is None else {"object_weights": data.weights})
    coords = {"row": np.flatnonzero(observations.used)}
    dims = {name: ["row"] for name in (output, *constants)}
    if isinstance(shared := observations.shared, Groups):
        own = {f"group_{name}": values for name, values in group_draws(record).items()}
        draws, dims = draws | own, dims | {name: ["group"] for name in own}
        labels = shared.labels
        if labels.dtype.kind == "U":  # an older file may hold bytes that are not text
            labels = np.array(list(map(as_text, labels)))
        coords["group"], constants["groups"] = labels, labels[shared.codes]
        dims |= {"groups": ["row"], "group_err": ["group"]}
        constants |= {} if shared.errors is None else {"group_err": shared.errors}
    elif isinstance(shared, Covariance):
        coords["other_row"], constants["cov_y"] = coords["row"], shared.matrix
        dims["cov_y"] = ["row", "other_row"]
    # ArviZ would give a parameter the dimensions of any data that share its name.
    chains = {name: np.asarray(a)[indices] for name, a in draws.items()}
    shadowed = {name: chains.pop(name) for name in dims.keys() & record.model.param_names}
    result = from_groups(
        {
            "posterior": chains,
            "sample_stats": {name: a.ravel()[indices] for name, a in record.stats.items()},
            "observed_data": {output: _with_gaps(record.data.output, listed)},
            "constant_data": {name: a.copy() for name, a in constants.items()},
            "log_likelihood": {
                output: np.concatenate(list(log_likelihoods(record, indices)), axis=-1)
            },
            "posterior_predictive": {
                output: _with_gaps(_replicas(record, indices), listed)
            },
        },
        coords=coords,
        dims=dims,
    )
    for name, values in shadowed.items():
        result["posterior"][name] = ("chain", "draw"), values
    result["posterior"].attrs["priors"] = record.info["priors"]
    result["posterior"].attrs["added"] = ", ".join(record.info["added"])
    # netCDF has no booleans.
    options = record.dependence() | record.sampling()
    result["posterior"].attrs |= {name: str(value) for name, value in options.items()}
    for name, values in draws.items():
        if hasattr(values, "unit"):
            result["posterior"][name].attrs["units"] = str(values.unit)
    if (unit := observations.units[-1]) is not None:
        for group in ("observed_data", "posterior_predictive"):
            result[group][output].attrs["units"] = str(unit)
    return result
