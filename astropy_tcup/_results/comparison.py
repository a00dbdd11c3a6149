"""Compare fits by leave-one-out cross-validation."""

import warnings
from collections.abc import Mapping

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.table import Table

from .._extras import require
from .._inference.runtime.shield import shielded
from .._inputs.data.columns import first_rows
from .._inputs.data.conversions import plain_unit
from .._inputs.data.observations import Observations
from .._model.arrays import Array
from .._record.multivariate import OutputRecord
from .._record.record import Record
from .._warn import warn
from ..exceptions import ComparisonWarning
from .export import from_groups, log_likelihoods, thinned
from .posterior import records_of

_LARGE = 5000  # points, above which 1,000 draws are plenty
_SCALES = {"log": 1, "negative_log": -1, "deviance": -2}  # that ArviZ's settings may choose


@shielded()
def compare(fits: Mapping[str, Model]) -> Table:
    """Rank fits of the same output by how well they predict a point left out.

    The score is the expected log density of the measured output, given the measured
    inputs, by Pareto-smoothed importance sampling (Vehtari, Gelman & Gabry 2017).
    The fits may differ in scatter, model, inputs and any option. A fit of several
    outputs is scored on all of them together, by leaving out whole objects. This needs
    ArviZ.

    Parameters
    ----------
    fits : dict
        Two or more fitted models, or lists of them for several outputs, by name.

    Returns
    -------
    `~astropy.table.Table`
        The best fit first. ``elpd`` and ``se`` are the score and its standard error,
        for densities in the first fit's output unit. ``elpd_diff`` and ``se_diff`` are
        for the difference from the best. ``p_loo`` is the effective number of
        parameters. ``pareto_k`` is the largest Pareto k, and ``n_high_k`` counts the
        points for which it is too high; a `ComparisonWarning` names them.
    """
    if not isinstance(fits, Mapping):
        raise TypeError('fits must be a dict, such as {"t": fit_t, "normal": fit_n}.')
    if len(fits) < 2:
        raise ValueError(f"fits must hold at least two fits to compare, not {len(fits)}.")
    records = {name: records_of(fit, f"fits[{name!r}]")[0] for name, fit in fits.items()}
    first, reference = next(iter(records.items()))
    for name, record in records.items():
        if (count := len(_outputs(record))) != (wanted := len(_outputs(reference))):
            raise ValueError(
                f"The fits {first!r} and {name!r} cannot be compared, since their "
                f"likelihoods are not of the same data: one is of {wanted} outputs, and "
                f"the other of {count}."
            )
    shifts = {
        name: sum(
            _unit_shift(own, wanted, name, first)
            for own, wanted in zip(_outputs(record), _outputs(reference), strict=True)
        )
        for name, record in records.items()
    }

    scores, rows = {}, []
    for name, record in records.items():
        score, within, pareto_k, high = _leave_one_out(record)
        scores[name] = score + shifts[name]
        rows.append((str(name), np.sum(within - score), pareto_k.max(), high.sum()))
        if high.any():
            message = (
                f"In the fit {name!r}, Pareto k is up to {pareto_k.max():.2f} in "
                f"{first_rows(record.all_observations.rows(high))}. The fit depends so "
                "much on those points that its score is unreliable, and probably too high."
            )
            warn(ComparisonWarning(message))

    table = Table(rows=rows, names=["name", "p_loo", "pareto_k", "n_high_k"])
    pointwise = np.array(list(scores.values()))
    difference = pointwise - pointwise[pointwise.sum(axis=1).argmax()]
    root = np.sqrt(pointwise.shape[1])
    sums = {
        "elpd": pointwise.sum(axis=1),
        "se": root * pointwise.std(axis=1),
        "elpd_diff": difference.sum(axis=1),
        "se_diff": root * difference.std(axis=1),
    }
    table.add_columns(list(sums.values()), indexes=[1] * len(sums), names=list(sums))
    for column in table.colnames[1:-1]:
        table[column].format = ".2f"
    return table[np.argsort(-table["elpd"], kind="stable")]


def _outputs(record: Record) -> list[Observations]:
    records = record.whole.outputs if isinstance(record, OutputRecord) else [record]
    return [own.observations for own in records]


def _unit_shift(own: Observations, reference: Observations, name: str, first: str) -> Array:
    """The change in each log density on going to the reference's output unit."""
    refusal = f"The fits {first!r} and {name!r} are of different outputs"
    if own.data.size != reference.data.size:
        raise ValueError(
            f"{refusal}: they have {reference.data.size} and {own.data.size} points."
        )
    unit, target = own.units[-1] or u.one, reference.units[-1] or u.one
    if not (
        unit.is_equivalent(target) and plain_unit(unit).is_equivalent(plain_unit(target))
    ):
        raise ValueError(f"{refusal}: their units are '{target}' and '{unit}'.")
    output = reference.data.output
    tolerance = 1e-6 * np.median(np.abs(output - np.median(output)))
    differs = ~np.isclose(unit.to(target, own.data.output), output, 1e-14, tolerance)
    differs |= own.data.limit != reference.data.limit
    listed, wanted = (
        np.True_ if a.measured is None else a.measured for a in (own, reference)
    )
    differs = differs & listed | (listed != wanted)
    if differs.any():
        raise ValueError(
            f"{refusal}: they differ in {first_rows(reference.rows(differs))}."
        )
    factor = abs(plain_unit(unit).to(plain_unit(target)))
    weights = [1.0 if a.data.weights is None else a.data.weights for a in (own, reference)]
    if not np.allclose(weights[0], weights[1]):
        raise ValueError(f"The fits {first!r} and {name!r} have different object_weights.")
    return -np.log(factor) * weights[0] * (listed & (own.data.limit == 0))


def _leave_one_out(record: Record) -> tuple[Array, ...]:
    """Each point's score when left out and when left in, its k, and if that is high."""
    arviz = require("arviz", "arviz", "compare()")
    large = record.all_observations.data.size > _LARGE
    indices = thinned(record, max(1, record.size // 1000) if large else 1)
    efficiency = min(1.0, np.mean(list(record.info["ess_bulk"].values())) / indices.size)
    pieces = []
    for block in log_likelihoods(record, indices):
        within = np.logaddexp.reduce(block.reshape(indices.size, -1)) - np.log(indices.size)
        score, pareto_k = within.copy(), np.zeros_like(within)
        # A limit that every draw clears has no weights to smooth.
        if (varies := np.ptp(block, axis=(0, 1)) > 1e-3).any():
            groups = {
                "posterior": {"index": indices},
                "log_likelihood": {"output": block[..., varies]},
            }
            with warnings.catch_warnings():
                # ArviZ's warning names neither the fit nor the rows; ours does.
                warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
                loo = arviz.loo(from_groups(groups), pointwise=True, reff=efficiency)
            scaled = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
            score[varies] = scaled / _SCALES[loo.scale]
            pareto_k[varies] = loo.pareto_k
        pieces.append((score, within, pareto_k))
    score, within, pareto_k = map(np.concatenate, zip(*pieces, strict=True))
    return score, within, pareto_k, pareto_k > min(1 - 1 / np.log10(indices.size), 0.7)
