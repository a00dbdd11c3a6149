"""The correlation of a line's true input and output, and the pivot of a line or plane."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._inference.objects.vectors import GivenSelected
from .._inputs.model.adapter import attach_unit
from .._inputs.settings import is_fitted_here
from .._model.arrays import Array
from .._model.measurement.components import single_gaussians
from .._model.measurement.moments import merged
from .._model.part import Values
from .._model.population.gaussians import Mixture
from .._model.population.joint import mixture_in
from .._model.population.tabulated import Tabulated
from .._model.shared.groups import SIGMA_GROUP
from .._model.shared.inputs import POPULATION_FACTOR
from .._record.record import Record
from .groups import population_for

_NORMAL_COUNT = 20  # objects' worth of belief that the inputs' kurtosis is a normal's
_PLACES = 200  # inputs, over which a varying scatter is averaged


def line_coefficients(record: Record, caller: str) -> Array:
    """(S, K + 1): the height and the slopes, in scaled units."""
    template = record.template
    plane = template.linear or replace(template, fold_ties=True).linear
    if plane is None or not plane.flat:
        raise ValueError(
            f"{caller} is for a straight relation, and this "
            f"{type(record.model).__name__} is curved."
        )
    return np.asarray(record.parameters @ plane.matrix.T + plane.base)


def pivot(record: Record) -> Any:
    """See `Posterior.pivot`."""
    coefficients = line_coefficients(record, "pivot()")
    moves = coefficients - coefficients[0]
    moves -= moves.mean(axis=0)
    if not (sizes := np.linalg.norm(moves[:, 1:], axis=0)).any():
        raise ValueError("pivot() needs a free slope, and this fit has none.")
    sizes = np.where(sizes > 0, sizes, 1.0)
    place = -np.linalg.lstsq(moves[:, 1:] / sizes, moves[:, 0], rcond=1e-9)[0] / sizes
    inputs = record.template.scaling.restore_inputs(place).tolist()
    values = tuple(map(attach_unit, inputs, record.observations.units))
    return values[0] if len(values) == 1 else values


def correlation(record: Record, rng: np.random.Generator) -> Array:
    """See `Posterior.correlation`."""
    if (count := record.model.n_inputs) != 1:
        raise ValueError(f"correlation() is for a line, and this model has {count} inputs.")
    if (groups := record.observations.groups) and groups.differing:
        raise ValueError(
            "correlation() is for one line, and with vary or pool each group has its own. "
            "Use for_group(label).posterior.correlation()."
        )
    slope = line_coefficients(record, "correlation()")[:, 1]
    spread = record.template.scaling.spread[-1]
    scatter = (record.draws["sigma_68"] / spread) ** 2
    if record.settings["scatter"] == "orthogonal":
        return _orthogonal(record, slope, scatter, rng)
    if record.settings["scatter"] == "varying":
        inputs = np.quantile(record.observations.data.inputs, _middles(), axis=1).T
        scatter = np.mean(
            (record.widths(record.spaced(None), inputs) / spread) ** 2, axis=1
        )
    if groups:
        known = groups.errors
        between = (
            record.draws[SIGMA_GROUP.name] ** 2 if known is None else np.mean(known**2)
        )
        scatter = scatter + between / spread**2
    trend = slope * np.sqrt(_input_variance(record, rng))
    return _ratio(trend, np.sqrt(trend**2 + scatter))


def _middles() -> Array:
    return (np.arange(_PLACES) + 0.5) / _PLACES


def _ratio(covariance: Array, product: Array) -> Array:
    """An output that never varies has no correlation."""
    return np.asarray(np.clip(covariance / np.where(product > 0, product, np.inf), -1, 1))


def _input_variance(record: Record, rng: np.random.Generator) -> Array | float:
    """Of the scaled true inputs' population, for each draw."""
    data, known = record.regression.data, record.regression.parts.population.distribution
    population = record.regression.parts.population
    if mixture_in(record.draws) is not None:
        some = population.take(slice(None, None, 1 + data.size // _PLACES))
        draws = record.single_draws(record.spaced(None))
        return np.array([_sampled_variance(record, some, draw) for draw in draws])
    if isinstance(known, Mixture):
        known = population_for(record, known.for_all_objects(), {}).combined()
    elif POPULATION_FACTOR in record.draws:
        return np.asarray(record.draws[POPULATION_FACTOR][:, 0, 0] ** 2)
    if known is not None and not is_fitted_here(record.settings["x_prior"]):
        return _variance(record, known)
    if data.selected or isinstance(record.regression, GivenSelected):
        name = record.observations.names[0]
        raise ValueError(
            f"correlation() needs the spread of {name} in the parent population, which "
            f'selection has hidden. Fit with x_prior="joint", or give the parent as '
            f"x_prior. Either needs {name}err."
        )
    values, errors = data.inputs[0], single_gaussians(data).cov[0, 0, 0]
    variance = (
        np.cov(values, aweights=data.weights) if known is None else _variance(record, known)
    )
    seen = data.limits[0] == 0
    shares = variance / (variance + errors[seen])
    return np.asarray(variance * _doubt(values[seen], shares, record, rng))


def _sampled_variance(record: Record, population: Any, draw: Values) -> float:
    """The whole is a mixture of the populations of all the objects."""
    typical, scaling = mixture_in(draw), record.regression.scaling
    assert typical is not None
    each = population.for_objects(typical.scaled(scaling), draw, scaling)
    return _variance(record, population_for(record, each, draw).combined())


def _variance(record: Record, population: Mixture | Tabulated) -> float:
    if isinstance(population, Mixture):
        if edges := record.regression.edges:
            return merged(edges.of_population(population.for_all_objects())).cov.item()
        return float(population.moments()[1][0])
    grid, log_density = population
    weights = np.exp(log_density - log_density.max()) * np.gradient(grid)
    return float(np.cov(grid, aweights=weights, ddof=0))


def _doubt(values: Array, shares: Array, record: Record, rng: np.random.Generator) -> Array:
    """Draws of a population's variance over that of a sample from it.

    ``shares`` are of each value's variance that is not its error. The draws are inverse
    chi-squared, with the degrees of freedom that the sample's kurtosis leaves.
    """
    squares, size = (values - values.mean()) ** 2, len(values)
    excess = np.mean(squares**2) / (np.mean(squares) ** 2 or 1.0) - 3
    excess *= size / (size + _NORMAL_COUNT)
    weights = record.observations.data.weights  # whose mean is an object's effective worth
    count = np.sum(shares**2) * (1 if weights is None else weights.mean())
    freedom = max(2 * (count - 1) / (2 + excess), 1.0)
    return freedom / rng.chisquare(freedom, record.size)


def _orthogonal(
    record: Record, slope: Array, scatter: Array, rng: np.random.Generator
) -> Array:
    """The objects spread along the line and across it, in the data's own proportions."""
    data = record.regression.data
    spread = record.regression.scaling.spread
    stretch = spread / spread[-1]
    values, slope = data.values * stretch[:, None], slope / stretch[0]
    errors = single_gaussians(data).cov[:, :, 0] * np.outer(stretch, stretch)[..., None]
    along = np.stack([np.ones_like(slope), slope]) / np.hypot(1, slope)
    measured, noise = (
        np.einsum("is,ij,js->s", along, cov, along)
        for cov in (
            np.cov(values, aweights=data.weights),
            np.average(errors, -1, data.weights),
        )
    )
    length = np.maximum(measured - noise, 0.0)
    shares = np.full(data.size, np.median(length / measured))
    length *= _doubt(np.median(along, axis=1) @ values, shares, record, rng)
    across = scatter / (1 + slope**2)
    product = (length + across * slope**2) * (length * slope**2 + across)
    return _ratio(slope * (length - across), np.sqrt(product))
