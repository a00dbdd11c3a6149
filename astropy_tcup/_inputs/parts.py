"""Choose the parts of the model that the settings ask for. This imports NumPyro."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._model.arrays import Array
from .._model.background import Background
from .._model.data import Covariance, Data, Groups, Scaling
from .._model.model import Parts
from .._model.multivariate.regression import MultivariateRegression
from .._model.part import KINDS, Part
from .._model.population.by_group import GroupPopulations, PopulationByGroup
from .._model.population.conditional import ConditionalPopulation
from .._model.population.depths import Depths
from .._model.population.edges import HardEdges
from .._model.population.error_trend import ErrorTrend
from .._model.population.fixed import Distribution, Population
from .._model.population.gaussians import LEAST_STD
from .._model.population.joint import JointPopulation, RigidPopulation
from .._model.regression import Regression
from .._model.relation import Linear
from .._model.scatter.normal import NormalScatter  # noqa: F401  (it enters itself in KINDS)
from .._model.scatter.orthogonal import SIGMA_ORTHOGONAL, Orthogonal
from .._model.scatter.quadrature import MAX_NU, MIN_NU
from .._model.scatter.segments import SegmentScatter
from .._model.scatter.sigma_68 import SIGMA_68, MeanSigma68, Sigma68
from .._model.scatter.student import StudentScatter
from .._model.scatter.varying import Varying
from .._model.shared.covariance import Correlated, Diagonalised
from .._model.shared.groups import Grouped, SigmaGroup
from .._model.shared.inputs import GroupInputPopulation, GroupInputs
from .._model.shared.means import GroupMeans
from .._model.shared.parameters import GROUP_SIGMA_68
from .._model.shared.pooled import MEDIAN_SIGMA_68, Pooled, PooledCovariance
from .._model.shared.population import SampledGroupPopulations
from .._model.shared.varied import Varied
from .data.observations import Observations
from .model.knots import knot_names
from .model.priors import read_prior
from .model.template import Template
from .settings import Settings, is_auto, is_conditional, is_distribution, is_sampled
from .x_prior import trend_strengths


def make_regression(
    template: Template,
    settings: dict[str, Any],
    kinds: tuple[str, ...],
    population: Distribution | None,
    by_group: GroupPopulations | None,
    inferred: bool,
    slices: int = 0,
) -> Regression:
    """For a new fit, or for one that was kept.

    ``kinds`` names the scatter and then any further parts. A population that is
    ``inferred`` comes from these data, and was not known beforehand.
    """
    scaling, shared = template.scaling, template.observations.shared
    whole, groups = scaling.apply(template.observations.data), template.observations.groups
    data = whole.with_exact_inputs(groups.inputs if groups else ())
    x_prior = settings["x_prior"]
    joint, true_inputs = is_sampled(x_prior), Population()
    if scaled := population and population.scaled(scaling):
        if is_conditional(x_prior):
            strengths, free = trend_strengths(x_prior, data), not is_auto(x_prior)
            trend = ConditionalPopulation.with_strengths(data, strengths)
            true_inputs = replace(trend, distribution=scaled, free_weights=free)
        elif joint or settings["background"]:
            true_inputs = (JointPopulation if joint else RigidPopulation)(scaled)
        else:
            true_inputs = Population(scaled)

    extensions: list[Part] = []
    if groups and by_group:
        true_inputs, own = _by_group(true_inputs, by_group.scaled(scaling), groups, data)
        extensions += own
    if settings["scatter"] == "segments":
        model, listed = template.model, template.observations.data
        knots = {name: getattr(model, name).value for name in knot_names(model)}
        extensions.append(SegmentScatter.between(knots, listed.inputs[0], listed.errors[0]))
    elif settings["scatter"] == "varying":
        extensions.append(Varying.of(whole))
    elif settings["scatter"] == "orthogonal":
        extensions.append(Orthogonal.along(data, scaling) if joint else Orthogonal())
    if settings["background"]:
        extensions.append(Background())
    # The chance of passing a cut is for a sampled parent that is not stretched.
    if inferred and data.input_limit is not None and not (joint and data.selected):
        extensions.append(Depths.of(data))
    if population and (edges := HardEdges.found_in(data)):
        extensions.append(edges)
    if (function := template.observations.error_function) is not None:
        extensions.append(function.scaled(scaling))
    extensions += _shared(shared, scaling)
    scatter, *more = (KINDS[name].of(data) for name in kinds)

    hyperpriors: tuple[Part, ...] = ()
    if groups:
        own, hyperpriors = _differences(template, groups, whole)
        extensions += own
    if isinstance(shared, Covariance) and shared.own is not None:
        data = data.with_output_errors(shared.own / scaling.spread[-1])
    parts = Parts(
        scaling, Sigma68(), scatter, true_inputs, (*extensions, *more), hyperpriors
    )
    names, extent = tuple(template.model.param_names), true_inputs.extent(data)
    return Regression(
        data, names, template.relation, parts, whole.noisy_inputs, extent, slices
    )


def make_multivariate(
    outputs: Sequence[Regression],
    observations: Sequence[Observations],
    correlation: Array | None,
) -> MultivariateRegression:
    """From each output's regression, and the correlation of all the errors."""
    measured = np.array([own.measured for own in observations])
    numbers = tuple(range(len(outputs)))
    return MultivariateRegression(tuple(outputs), measured, correlation, numbers)


def _shared(shared: Groups | Covariance | None, scaling: Scaling) -> Iterator[Part]:
    unit = scaling.spread[-1]
    if isinstance(shared, Groups):
        widths = None if shared.errors is None else shared.errors / unit
        if shared.has_offsets:
            count = np.int64(len(shared.labels))
            yield Grouped(count, shared.codes, widths=widths, trend=shared.trend)
    elif shared is not None:
        size = np.int64(len(shared.matrix))
        own = size, np.arange(size), shared.matrix / unit**2
        yield (
            Diagonalised(*own)
            if shared.own is None
            else Correlated(*own, shared.own / unit)
        )


def _by_group(
    population: Population, by_group: GroupPopulations, groups: Groups, data: Data
) -> tuple[Population, list[Part]]:
    """A typical group's population, and any part that samples the others."""
    shifts, factors = by_group.of_objects(groups.codes)
    if isinstance(population, ConditionalPopulation):
        trend = ErrorTrend.of(data.standardised(shifts, factors), population.strengths)
        population = replace(population, rough=trend)
    if isinstance(population, JointPopulation):
        sampled = SampledGroupPopulations.of_groups(population, by_group, groups.codes)
        # An exact input may be constant within each group.
        floor = LEAST_STD**2 * np.eye(len(shifts))[..., None]
        return replace(population, floor=floor), [sampled]
    return PopulationByGroup(population.distribution, shifts=shifts, factors=factors), []


def _differences(
    template: Template, groups: Groups, data: Data
) -> tuple[list[Part], tuple[Part, ...]]:
    """The parts for the groups' own parameters and inputs, and the hyperpriors of all."""
    parts: list[Part] = []
    hyperpriors: list[Part] = []
    if groups.has_offsets and groups.errors is None:
        hyperpriors.append(SigmaGroup(np.bincount(groups.codes)))
    if groups.trend is not None:
        hyperpriors.append(GroupMeans(groups.trend))
    relation, known = template.relation, template.model.param_names
    matrix = relation.matrix if isinstance(relation, Linear) else np.eye(len(known))
    for kind, given in ((Varied, groups.vary), (Pooled, groups.pool)):
        if not given:
            continue
        names = tuple(name for name in given if name != SIGMA_68.name)
        own: Any = {"names": names, "with_scatter": SIGMA_68.name in given}
        columns = matrix[:, [known.index(name) for name in names]]
        part = kind(np.int64(len(groups.labels)), groups.codes, matrix=columns, **own)
        if isinstance(part, Pooled):
            as_offsets = groups.offsets == "pooled"
            trend = None if groups.has_offsets else groups.trend
            part = replace(part, trend=trend, as_offsets=as_offsets)
            hyperpriors.append(PooledCovariance(**own, as_offsets=as_offsets))
        parts.append(part)
    if groups.inputs:
        parts.append(GroupInputs.of_groups(data, groups.codes, groups.inputs))
        hyperpriors.append(GroupInputPopulation(groups.inputs))
    return parts, tuple(hyperpriors)


def with_settings(
    regression: Regression, settings: Settings, fixed: float | None
) -> Regression:
    """With the user's fixed values and priors, which only a new fit needs."""
    parts, prior = regression.parts, settings.sigma_prior
    if prior is not None and (prior := read_prior("sigma_prior", prior)).support[1] <= 0:
        raise ValueError("sigma_prior allows no positive scatter.")
    # The user's sigma_68 and sigma_prior are along the output, whatever the scatter.
    perpendicular = settings.scatter == "orthogonal" and fixed is None and prior is None
    site = (SIGMA_ORTHOGONAL if perpendicular else SIGMA_68).name
    if (pooled := parts.find(Pooled)) and pooled.with_scatter:
        site = MEDIAN_SIGMA_68
    width = Sigma68(fixed if fixed is None else np.float64(fixed), prior, site)
    if (varied := parts.find(Varied)) and varied.with_scatter:
        each = replace(varied, sigma_68=replace(width, site=GROUP_SIGMA_68))
        parts = parts.map(lambda part: each if part is varied else part)
        width = MeanSigma68(None, prior)
    if segments := parts.find(SegmentScatter):
        each = replace(segments, sigma_68=width)
        parts = parts.map(lambda part: each if part is segments else part)
        width = MeanSigma68(None, prior)
    parts = parts._replace(sigma_68=width)
    if is_distribution(settings.nu):
        prior = read_prior("nu", settings.nu)
        if not np.ptp(np.clip(prior.support, MIN_NU, MAX_NU)):
            raise ValueError(f"The prior on nu must reach between {MIN_NU} and {MAX_NU:g}.")
        parts = parts._replace(scatter=StudentScatter(user_prior=prior))
    elif settings.nu is not None:
        parts = parts._replace(scatter=StudentScatter(np.float64(settings.nu)))
    if settings.background:
        own = Background(settings.n_gaussians)
        parts = parts.map(lambda part: own if isinstance(part, Background) else part)
    return replace(regression, parts=parts)
