"""Draws of the relation, and of new objects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u

from .._inputs.data.arguments import bind
from .._inputs.data.groups import find_groups
from .._inputs.data.observations import Observations, read_axes
from .._inputs.model.signature import read_signature
from .._model.arrays import Array, choose
from .._model.data import Data, SampleShapes
from .._model.measurement.components import Components
from .._model.measurement.inputs import all_components
from .._model.part import Values
from .._model.population.conditional import trend_in
from .._model.population.deconvolution import fit_population
from .._model.population.error_trend import covariates
from .._model.population.fixed import apply_population
from .._model.population.gaussians import Mixture
from .._model.population.joint import mixture_in
from .._record.groups import GroupRecord
from .._record.multivariate import OutputRecord
from .._record.record import Record
from .groups import groups_of, population_for
from .multivariate import scatter_correlation
from .new_groups import groups_for

MAX_VALUES = 100_000_000  # draws x points in one array


def predict(
    record: Record,
    positional: Sequence[Any],
    keywords: dict[str, Any],
    scatter: bool,
    population: bool,
    labels: Any,
    count: int | None,
    rng: np.random.Generator,
) -> Array:
    """See `Posterior.predict`."""
    axes, (*units, output_unit) = record.observations.names[:-1], record.observations.units
    options = ["cov_x", "equivalencies", "sample_log_prior", *["corr"] * (len(axes) > 1)]
    given = bind(axes, positional, keywords, options)
    wanted, near = [unit or u.one for unit in units], record.observations.middles[:-1]
    new = read_axes(read_signature(record.model), given, axes, wanted, near=near)
    indices, index = record.spaced(count), None
    if labels is not None:
        new, index = with_groups(record, new, labels)
    check_size(len(indices), len(new.used))

    inputs = new.data.values
    if new.data.plus.any():
        inputs = _true_inputs(record, new.data, index, indices, population, rng)
    values = np.full((len(indices), len(new.used)), np.nan)
    if new.data.size:
        own = groups_for(record, index, indices, new.data.size, rng if scatter else None)
        values[:, new.used] = own.relation(record, inputs)
    if scatter and new.data.size:
        offsets = _offsets(record, indices, len(new.used), rng)[:, new.used]
        values[:, new.used] += offsets * record.widths(indices, inputs) * own.scatter
    return values if output_unit is None else values << output_unit


def check_size(n_draws: int, n_points: int) -> None:
    """Of a result."""
    if n_draws * n_points > MAX_VALUES:
        raise ValueError(
            f"{n_draws:,} draws at {n_points:,} points is too many to hold. "
            f"Pass draws={max(1, MAX_VALUES // n_points)}, or predict in parts."
        )


def _offsets(record: Record, indices: Array, size: int, rng: np.random.Generator) -> Array:
    """(S, size): the intrinsic scatter, over its sigma_68."""
    draws = {name: a[indices] for name, a in record.draws.items() if a.ndim == 1}
    shape, scatter = (len(indices), size), record.scatter.shape(draws)
    if not isinstance(record, OutputRecord):
        return scatter.draw(shape, rng)
    # Every output takes the same random numbers in the same order, so they stay correlated.
    widths = scatter.draw_widths(shape, rng)
    row = np.linalg.cholesky(scatter_correlation(record)[indices])[:, record.number]
    return np.asarray(widths * sum(own[:, None] * rng.normal(size=shape) for own in row.T))


def with_groups(
    record: Record, new: Observations, labels: Any
) -> tuple[Observations, Array]:
    """The index of each new object's group. One object serves for any number of labels."""
    index = find_groups("groups", labels, groups_of(record)).ravel()
    if len(new.used) == 1:
        data = new.data.take(np.zeros(new.data.size * len(index), int))
        new = replace(new, data=data, used=new.used.repeat(len(index)))
    if len(index) not in (1, len(new.used)):
        raise ValueError(
            f"groups has {len(index)} labels, for {len(new.used)} objects. Give one label, "
            "or one for each object."
        )
    return new, np.broadcast_to(index, new.used.shape)[new.used]


def as_inputs(new: Data, with_fluxes: bool) -> Data:
    """New measurements, as the inputs of data whose output is blank."""
    correlation, scales = new.correlation, new.log_scale if with_fluxes else None
    if correlation is not None:
        correlation = np.pad(correlation, [(0, 1), (0, 1), (0, 0)])
    values, minus, plus = (
        np.pad(a, [(0, 1), (0, 0)]) for a in (new.values, new.minus, new.plus)
    )
    scales = None if scales is None else np.pad(scales, [(0, 1), (0, 0)])
    data = Data(values, minus, plus, correlation, new.limit, log_scale=scales)
    if new.samples is None:
        return data
    shapes = SampleShapes.plain(len(data.values), new.size)
    return replace(data, samples=shapes.times(list(range(len(new.values))), *new.samples))


def _true_inputs(
    record: Record,
    new: Data,
    index: Array | None,
    indices: Array,
    informed: bool,
    rng: np.random.Generator,
) -> Array:
    """Draws (K, S, M) of the true inputs of newly measured objects, of any known groups."""
    scaling = record.regression.scaling
    population = record.regression.parts.population
    orthogonal = record.settings["scatter"] == "orthogonal"
    # With no population to bound it, a flux's plateau would reach without end.
    data = scaling.apply(as_inputs(new, with_fluxes=informed and not orthogonal))
    components = all_components(data, data.inputs, True, record.regression.extent)

    edges = record.regression.edges
    needless = population.distribution is None and not orthogonal
    if informed and needless:  # the fit's inputs were exact
        fitted = fit_population(record.all_observations.data, scaling, None)
        components = apply_population(components, fitted.scaled(scaling))
    elif informed and population.fixed is not None:
        fixed = population.distribution
        if isinstance(fixed, Mixture):
            fixed = population_for(record, fixed.for_all_objects(), {}, index)
        assert fixed is not None
        components = apply_population(components, fixed, edges=edges)

    whole = record.whole if isinstance(record, GroupRecord) else record
    features = covariates(whole.fitted_together.data, data) if record.conditional else None

    def one(components: Components, draw: Values) -> Array:
        if informed and (sampled := mixture_in(draw)) is not None:
            sampled = sampled.scaled(scaling).for_all_objects()
            if trend := trend_in(draw, scaling):
                sampled = sampled.moved(*trend.shift_and_factor(features))
            sampled = population_for(record, sampled, draw, index)
            components = apply_population(components, sampled, edges=edges)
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
