"""From ``x_prior`` to a population of true inputs, in the data's units."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u

from .._inference.runtime.shield import float64
from .._model.arrays import IMPOSSIBLE, TINY, Array
from .._model.data import Data, Scaling
from .._model.measurement.components import single_gaussians
from .._model.measurement.inputs import sliced_objects
from .._model.measurement.moments import merged
from .._model.population.by_group import GroupPopulations, fit_group_populations
from .._model.population.deconvolution import fit_population, fit_scaled_population
from .._model.population.edges import HardEdges
from .._model.population.error_trend import at_typical_errors, evident_strengths
from .._model.population.gaussians import Mixture, condition
from .._model.population.tabulated import Tabulated
from .data.columns import refuse_rows
from .data.observations import Observations
from .model.priors import in_double_precision, support
from .model.template import Template
from .settings import Settings, is_auto, is_conditional, is_fitted_here, is_xdgmm
from .survey import can_infer_parent

_GRID = 3000
_SAMPLE = 20_000
_SLIGHT = 0.15  # a `_reliance` below which a fixed population is as good as a sampled one


def default_population(template: Template, settings: Settings) -> str:
    """``"auto"``, or ``"xd"`` for a fit that cannot sample its population in that way."""
    data = template.observations.own_data
    if settings.scatter == "orthogonal":  # its population lies along the relation
        return "auto" if data.plus.any() else "xd"
    hidden = data.cuts and not can_infer_parent(template, settings.scatter)
    sampled = data.noisy_inputs.size and settings.priors != "paper" and not hidden
    return "auto" if sampled else "xd"


def settle_population(
    settings: Settings, template: Template, by_group: GroupPopulations | None
) -> tuple[Settings, Mixture | Tabulated]:
    """As `read_population`, with ``"xd"`` for ``"auto"`` where the two would agree.

    Sampling takes up to ten times as long if there are several Gaussians, or groups, or if
    the inputs must be sliced. That is wasted if the errors are so small that the population
    hardly matters. With a background, ``"xd"`` itself samples the mean and the width, and
    lacks only the trend.
    """
    observations, scaling = template.observations, template.scaling
    data = observations.own_data
    if not is_auto(settings.x_prior) or data.cuts is not None:
        return settings, read_population(settings, observations, scaling, by_group)
    held, data = replace(settings, x_prior="xd"), scaling.apply(data)
    population = read_population(held, observations, scaling, by_group)
    assert isinstance(population, Mixture)
    each = population.scaled(scaling).for_all_objects()
    strength = evident_strengths(data).max()
    if by_group and observations.groups:
        each = each.moved(*by_group.scaled(scaling).of_objects(observations.groups.codes))
    sliced = not template.linear or sliced_objects(data).any()
    costly = settings.background or by_group or sliced or len(population.weights) > 1
    # The bias from a trend, in sigmas, grows as the square root of the sample's size.
    importance = (not settings.background) + strength * np.sqrt(data.size)
    if costly and importance * _reliance(data, each) < _SLIGHT:
        return held, population
    if strength:
        population = read_population(settings, observations, scaling, by_group)
    return settings, population


def _reliance(data: Data, population: Mixture) -> float:
    """The share of an input's error variance that the population takes away, at most.

    Objects count by their leverage. All values are in the paper's scaled units.
    """
    measured, noisy = single_gaussians(data), data.noisy_inputs
    before = measured.cov[noisy, noisy, 0]
    after = merged(condition(measured, population)).cov[noisy, noisy, 0]
    shares = np.abs(before - after) / (np.maximum(before, after) + TINY)
    leverage = 1 + (data.inputs - data.inputs.mean(axis=1, keepdims=True))[noisy] ** 2
    return float(np.average(shares, axis=1, weights=leverage).max())


def read_group_populations(
    settings: Settings, observations: Observations, scaling: Scaling
) -> GroupPopulations | None:
    """How each group's population differs from a typical one, if they are fitted here."""
    groups = observations.groups
    if groups is None or len(groups.labels) == 1 or not is_fitted_here(settings.x_prior):
        return None
    data = scaling.apply(observations.own_data)
    return fit_group_populations(data, groups.codes).restored(scaling)


def read_population(
    settings: Settings,
    observations: Observations,
    scaling: Scaling,
    by_group: GroupPopulations | None = None,
) -> Mixture | Tabulated:
    """For "joint", this is where the sampler starts.

    For "conditional" it is too, and it is that of an object with typical errors. With
    groups, it is that of a typical group.
    """
    prior, data = settings.x_prior, observations.own_data
    if is_fitted_here(prior):
        size = settings.n_gaussians
        if size and size > data.size:
            raise ValueError(f"n_components is {size}, for only {data.size} points.")
        data = scaling.apply(data)
        edges = HardEdges.found_in(data)  # which the next two steps would move
        if by_group is not None and observations.groups:
            own = by_group.scaled(scaling).of_objects(observations.groups.codes)
            data, edges = data.standardised(*own), None
        if is_conditional(prior) and (strengths := trend_strengths(prior, data)).any():
            data, edges = at_typical_errors(data, strengths), None
        # The members of a fit with a background are not yet known.
        typical = fit_scaled_population(data, 1 if settings.has_background else size, edges)
        if by_group is not None:  # objects lie closer to a fitted mean than to the true one
            typical = typical._replace(covs=typical.covs + by_group.shift_cov[..., None])
        return typical.restored(scaling)
    known = known_population(prior, observations)
    if isinstance(known, Tabulated):
        _check_range(prior, observations)
    return known


def trend_strengths(x_prior: Any, data: Data) -> Array:
    """The factors on the priors of a population's trend with the errors."""
    return evident_strengths(data) if is_auto(x_prior) else np.ones(2)


def known_population(prior: Any, observations: Observations) -> Mixture | Tabulated:
    """From a NumPyro distribution, or an XDGMM that has been fitted."""
    prior, factors = in_double_precision(prior), observations.factors[:-1]
    if np.isnan(factors).any():
        raise u.UnitsError(
            "x_prior is in the inputs' units, but the model needs them converted by an "
            "equivalency. Convert the inputs, and restate x_prior in the new unit."
        )
    if is_xdgmm(prior):
        mixture = Mixture(np.array(prior.alpha), np.array(prior.mu).T, np.array(prior.V).T)
        _check_size(len(mixture.means), len(factors))
    else:
        if prior.batch_shape:
            raise ValueError(
                f"x_prior has the batch shape {prior.batch_shape}. For independent "
                "inputs, pass x_prior.to_event(1)."
            )
        _check_size(int(np.prod(prior.event_shape)), len(factors))
        with float64():
            gaussians = _as_mixture(prior)
            if gaussians is None and not prior.event_shape:
                return _tabulate(prior, observations.data, factors[0])
            mixture = gaussians or _approximate(prior)
    means = mixture.means * factors[:, None]
    covs = mixture.covs.T * np.outer(factors, factors)
    return Mixture(mixture.weights, means, covs.T)


def _check_size(size: int, n_inputs: int) -> None:
    if size != n_inputs:
        raise ValueError(
            f"x_prior describes {size} input(s), but the model has {n_inputs}."
        )


def _as_mixture(prior: Any) -> Mixture | None:
    """The exact form of a normal distribution, or of a mixture of them."""
    import numpyro.distributions as dist

    weights, part = np.ones(1), prior
    if isinstance(prior, dist.MixtureSameFamily):
        weights = np.asarray(prior.mixing_distribution.probs, float)
        part = prior.component_distribution
    size = int(np.prod(part.event_shape))
    if type(part) is dist.MultivariateNormal:
        covs = np.asarray(part.covariance_matrix, float)
    elif type(getattr(part, "base_dist", part)) is dist.Normal and type(part) in (
        dist.Normal,
        dist.Independent,
    ):
        covs = np.asarray(part.variance, float).reshape(-1, size, 1) * np.eye(size)
    else:
        return None
    means = np.asarray(part.mean, float).reshape(-1, size)
    covs = np.broadcast_to(covs, (len(means), size, size))
    return Mixture(np.maximum(weights, 1e-300), means.T, covs.T)


def _approximate(prior: Any) -> Mixture:
    """Gaussians fitted to a large sample, for several inputs."""
    import jax

    sample = np.asarray(prior.sample(jax.random.key(0), (_SAMPLE,)), float).T
    values = np.vstack([sample, sample[:1]])
    exact = np.zeros_like(values)
    data = Data(values, exact, exact, None, np.zeros(_SAMPLE, np.int8))
    return fit_population(data, Scaling.of(data), None)


def _check_range(prior: Any, observations: Observations) -> None:
    data, factor = observations.data, observations.factors[0]
    inputs, errors = data.inputs[0] / factor, data.errors[0] / factor
    with float64():
        low, high = support("x_prior", prior)
    limit = data.limits[0]
    outside = (inputs + 10 * errors < low) & (limit >= 0)
    outside |= (inputs - 10 * errors > high) & (limit <= 0)
    refuse_rows(
        observations.rows(outside),
        f"{observations.names[0]} is far outside the range of x_prior "
        f"({low:g} to {high:g})",
        "Check that x_prior is in the same unit.",
    )


def _tabulate(prior: Any, data: Data, factor: float) -> Tabulated:
    """The log density on a grid that is fine wherever an object could be."""
    near = (data.inputs[0] + data.errors[0] * np.linspace(-8, 8, 33)[:, None]) / factor
    low, high = support("x_prior", prior)
    if low < near.max() and high > near.min():
        near = np.clip(near, low, high)
    first, last = near.min(), near.max()
    wings = (last - first) * np.geomspace(1e-9, 1e3, _GRID // 3)
    pieces: list[Array] = [
        np.quantile(near, np.linspace(0, 1, _GRID)),
        np.linspace(first, last, _GRID),
        *(end + sign * wings for end in (first, last) for sign in (-1, 1)),
    ]
    grid = np.unique(np.clip(np.concatenate(pieces), low, high))
    inner = np.clip(grid, np.nextafter(low, high), np.nextafter(high, low))
    log_density = np.asarray(prior.log_prob(inner), float)
    if not (finite := np.isfinite(log_density)).any():
        raise ValueError("x_prior has no finite density anywhere near the inputs.")
    log_density = np.where(finite, log_density, IMPOSSIBLE)
    return Tabulated(grid * factor, log_density)
