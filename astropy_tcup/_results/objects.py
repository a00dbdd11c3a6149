"""The table of each object's true values."""

from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from .._inference.objects.correlated import with_offsets
from .._inference.objects.true_values import summarise_true_values
from .._inference.objects.true_vectors import summarise_true_vectors
from .._inference.runtime.progress import Progress
from .._inference.runtime.shield import float64
from .._inputs.data.conversions import plain_unit
from .._model.arrays import Array
from .._record.digits import digits_format
from .._record.multivariate import OutputRecord
from .._record.record import Record
from .groups import without_groups

_EFFORT = 4e6  # components x draws, for the default number of draws


@float64()
def object_table(record: Record, count: int | None) -> Table:
    """See `Posterior.objects`."""
    regression, observations = record.fitted_together, record.all_observations
    data, scaling = observations.data, record.template.scaling
    if count is None:
        components = data.size * regression.n_terms
        count = int(np.clip(_EFFORT / components, 100, 2000))
    draws = record.single_draws(record.spaced(count))
    rng = record.rng("objects")
    with Progress(False if record.settings["progress"] is False else None) as progress:
        progress.stage("Estimating the true values")
        if isinstance(record, OutputRecord):
            objects = summarise_true_vectors(
                regression, record.number, draws, rng, progress
            )
        else:
            given = with_offsets(regression, draws, rng)
            objects = summarise_true_values(*given, rng, progress)

    if not record.draws["sigma_68"].any():  # so no member is off the relation
        members = objects.background_probability < 0.01
        objects.median[-1, members] = objects.error[-1, members] = 0.0
        objects.outlier_probability[:] = objects.background_probability

    drawn = slice(1 - len(objects.median), None)  # exact inputs are left out
    true, error = data.values.copy(), np.zeros_like(data.values)
    true[drawn] = (objects.median[:-1].T * scaling.spread[drawn] + scaling.centre[drawn]).T
    error[drawn] = (objects.error[:-1].T * scaling.spread[drawn]).T
    listed = record.observations.used[observations.used]
    exact = data.plus == 0
    exact[-1] &= listed
    # A slice may reach a little way across a limit.
    exact &= (data.limits == 0) | (data.limits * (true - data.values) > 0)
    true[exact], error[exact & (data.limits == 0)] = data.values[exact], 0.0

    table = Table()

    def add(name: str, values: Array, unit: Any, used: Array = observations.used) -> None:
        column = np.full(len(used), np.nan)
        column[used] = values
        style = digits_format(values, np.ptp(values) / 100)
        table[name] = MaskedColumn(column, mask=~used, unit=unit, format=style)

    for index, (name, unit) in enumerate(
        zip(observations.names, observations.units, strict=True)
    ):
        difference = unit and plain_unit(unit)
        add(f"{name}_true", true[index], unit)
        add(f"{name}_true_err", error[index], difference)
    with np.errstate(all="ignore"):
        fitted = record.template.function(record.central[None], data.inputs)[0]
    residual = without_groups(record).output - fitted[listed]
    add("residual", residual, difference, record.observations.used)
    add("offset", objects.median[-1] * scaling.spread[-1], difference)
    add("offset_err", objects.error[-1] * scaling.spread[-1], difference)
    chances = {"outlier_probability": objects.outlier_probability}
    if record.settings["background"]:
        chances["background_probability"] = objects.background_probability
    for name, chance in chances.items():
        add(name, chance, None)
        table[name].format = ".3f"
    return table
