"""Draws of the relation, and of new objects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u

from .._inputs.data.arguments import bind
from .._inputs.data.observations import read_axes
from .._inputs.model.signature import read_signature
from .._model.arrays import Array, choose
from .._model.data import Data
from .._model.measurement.components import Components
from .._model.measurement.inputs import all_components
from .._model.part import Values
from .._model.population.conditional import trend_in
from .._model.population.deconvolution import fit_population
from .._model.population.error_trend import covariates
from .._model.population.fixed import apply_population
from .._model.population.joint import mixture_in
from .._model.shared.base import OFFSETS
from .._model.shared.groups import SIGMA_GROUP
from .._record.record import Record

MAX_VALUES = 100_000_000  # draws x points in one array


def predict(
    record: Record,
    positional: Sequence[Any],
    keywords: dict[str, Any],
    scatter: bool,
    population: bool,
    count: int | None,
    rng: np.random.Generator,
) -> Array:
    """See `Posterior.predict`."""
    axes, (*units, output_unit) = record.observations.names[:-1], record.observations.units
    options = ["cov_x", "equivalencies", *["corr"] * (len(axes) > 1)]
    given = bind(axes, positional, keywords, options)
    new = read_axes(
        read_signature(record.model), given, axes, [unit or u.one for unit in units]
    )
    indices = record.spaced(count)
    if len(indices) * len(new.used) > MAX_VALUES:
        raise ValueError(
            f"{len(indices):,} draws at {len(new.used):,} points is too many to hold. "
            f"Pass draws={max(1, MAX_VALUES // len(new.used))}, or predict in parts."
        )

    inputs = new.data.values
    if new.data.plus.any():
        inputs = _true_inputs(record, new.data, indices, population, rng)
    values = np.full((len(indices), len(new.used)), np.nan)
    if new.data.size:
        values[:, new.used] = record.template.function(record.parameters[indices], inputs)
    if scatter:
        draws = {
            name: own[indices] for name, own in record.draws.items() if name != OFFSETS
        }
        offsets = record.scatter.shape(draws).draw(values.shape, rng)
        values[:, new.used] += offsets[:, new.used] * record.widths(indices, inputs)
        if groups := record.observations.groups:
            # Of several known widths, a new group has the root mean square.
            known = groups.errors
            width = (
                draws[SIGMA_GROUP.name][:, None]
                if known is None
                else np.sqrt(np.mean(known**2))
            )
            values += width * rng.standard_normal(values.shape)
    return values if output_unit is None else values << output_unit


def _true_inputs(
    record: Record, new: Data, indices: Array, informed: bool, rng: np.random.Generator
) -> Array:
    """Draws (K, S, M) of the true inputs of newly measured objects."""
    scaling = record.regression.scaling
    correlation = new.correlation
    if correlation is not None:
        correlation = np.pad(correlation, [(0, 1), (0, 1), (0, 0)])
    blank_output = (np.pad(a, [(0, 1), (0, 0)]) for a in (new.values, new.minus, new.plus))
    values, minus, plus = blank_output
    population = record.regression.parts.population
    orthogonal = record.settings["scatter"] == "orthogonal"
    # With no population to bound it, a flux's plateau would reach without end.
    bounded = informed and not orthogonal and new.log_scale is not None
    scales = np.pad(np.asarray(new.log_scale), [(0, 1), (0, 0)]) if bounded else None
    data = scaling.apply(
        Data(values, minus, plus, correlation, new.limit, log_scale=scales)
    )
    components = all_components(data, data.inputs, True, record.regression.extent)

    needless = population.distribution is None and not orthogonal
    if informed and needless:  # the fit's inputs were exact
        fitted = fit_population(record.observations.data, scaling, None)
        components = apply_population(components, fitted.scaled(scaling))
    elif informed and population.fixed is not None:
        components = apply_population(components, population.fixed)

    features = covariates(record.regression.data, data) if record.conditional else None

    def one(components: Components, draw: Values) -> Array:
        if informed and (sampled := mixture_in(draw)) is not None:
            sampled = sampled.scaled(scaling)
            if trend := trend_in(draw, scaling):
                sampled = trend.apply(sampled, features)
            components = apply_population(components, sampled)
        at = choose(components.log_weight, rng.random(data.size)), np.arange(data.size)
        return components.values[:-1, *at] + _draw_normal(
            components.cov[:-1, :-1, *at], rng
        )

    drawn = [one(components, draw) for draw in record.single_draws(indices)]
    return scaling.restore_inputs(np.stack(drawn, axis=1))


def _draw_normal(cov: Array, rng: np.random.Generator) -> Array:
    """One draw (K, N) about zero for each covariance (K, K, N), singular or not."""
    result, variances = np.zeros(cov.shape[1:]), np.einsum("iin->in", cov)
    for row in range(len(cov)):
        pivot = cov[row, row]
        column = cov[row] / np.sqrt(np.where(pivot > 1e-12 * variances[row], pivot, np.inf))
        result += column * rng.standard_normal(len(pivot))
        cov = cov - column[:, None] * column
    return result
