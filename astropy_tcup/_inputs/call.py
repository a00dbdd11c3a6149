"""A call to a fitter, checked and put in the terms of the core."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.modeling import Model
from astropy.nddata import NDData

from .._extras import require
from .._inference.options import SamplerOptions
from .._model.background.cloud import Background
from .._model.data import Array, Groups
from .._model.likelihood.pointwise import Likelihood
from .._model.population.depths import Depths
from .._model.population.fixed import Distribution, Population
from .._model.population.joint import JointPopulation
from .._model.relation import Linear, Relation
from .._model.relation.parameters import Parameters
from .._model.scatter import Scatter
from .._warn import warn
from .cache import cache_folder
from .data.observations import Observations, read_observations
from .data.screening import check_amount, check_inputs, check_range, suspicions
from .model.callers import ParallelFit, undo_stripping
from .model.parameters import read_parameters
from .model.priors import in_double_precision
from .model.signature import read_signature, refuse_reserved
from .model.template import Template, adapt
from .scatter import (
    check_fixed_scatter,
    check_orthogonal,
    fixed_scatter,
    read_form,
    read_scatter,
)
from .settings import Settings, is_fitted_here
from .shared import make_shared, settle_shared
from .survey import check_survey
from .x_prior import read_population

__all__ = ["Call", "make_likelihood", "read_call"]


@dataclass(frozen=True)
class Call:
    """All that a fit needs."""

    template: Template
    observations: Observations  # with the inputs as they were given
    settings: dict[str, Any]  # the fitter's arguments, with the seed filled in
    population: Distribution | None  # in the data's units; None for exact inputs
    likelihood: Likelihood
    parameters: Parameters
    options: SamplerOptions
    suspect: bool  # whether the data have drawn a warning already
    units_restored: bool  # whether the result has units that its caller had taken away


def read_call(
    model: Model,
    positional: tuple[Any, ...],
    keywords: dict[str, Any],
    settings: Settings,
    parallel: ParallelFit | None,
) -> Call:
    """Raise here, before any compilation, if the fit cannot be done."""
    signature, copy = read_signature(model), model.copy()
    if stripped := undo_stripping(copy, positional, parallel):
        # The units go back on, so that any other argument that has one can be converted.
        positional = tuple(
            NDData(values, unit=unit)
            for values, unit in zip(positional, stripped.units, strict=True)
        )
    observations = read_observations(signature, positional, keywords)
    if stripped and not stripped.needed:
        settings = replace(settings, sigma_68=fixed_scatter(settings, observations))
        observations = observations.without_units()
    free = [not (model.fixed[name] or model.tied[name]) for name in model.param_names]
    check_amount(observations, sum(free), settings.sigma_68 is None)
    check_range(observations)
    observations = settle_shared(observations, settings)

    orthogonal = settings.scatter == "orthogonal"
    template = Template(adapt(copy, observations), observations.kept(), orthogonal)
    parameters = read_parameters(copy)
    check_survey(template, settings)
    if orthogonal:
        check_orthogonal(template)
    relation = template.relation
    flat = isinstance(relation, Linear) and relation.flat
    if flat:
        assert isinstance(relation, Linear)
        check_inputs(observations, _measured_slopes(relation, parameters))

    precise = {name: in_double_precision(value) for name, value in vars(settings).items()}
    settings = replace(settings, **precise).seeded()
    priors = settings.priors
    if priors == "auto":
        whole = not (observations.data.limits.any() or observations.data.selected)
        own_kind = whole and observations.shared is None and _is_free_plane(copy, relation)
        priors = "paper" if own_kind and not settings.extended else "wide"
    options = _sampler_options(settings, priors)
    scatter, arguments = read_scatter(settings, observations)
    check_fixed_scatter(scatter, observations, relation, parameters, settings)
    population = None
    if settings.background or (observations.data.noisy_inputs.size and not orthogonal):
        population = read_population(settings, observations, template.scaling)
    likelihood = make_likelihood(
        template, scatter, population, arguments, is_fitted_here(settings.x_prior)
    )
    if settings.background:
        likelihood = replace(likelihood, background=Background(settings.n_gaussians))
    # An option's own names are reserved only while it is in use.
    declared = (d.name for part in likelihood.parts for d in part.declarations())
    refuse_reserved(declared, likelihood.names)
    if isinstance(observations.shared, Groups):  # for ArviZ
        refuse_reserved(("group", "group_offset"), likelihood.names)
    doubts = suspicions(observations, template.scaling, flat and not settings.background)
    for warning in doubts:
        warn(warning)
    return Call(
        template,
        observations,
        arguments,
        population,
        likelihood,
        parameters,
        options,
        bool(doubts),
        bool(stripped and stripped.needed),
    )


def make_likelihood(
    template: Template,
    scatter: Scatter,
    population: Distribution | None,
    settings: dict[str, Any],
    inferred: bool,
    slices: int = 0,
) -> Likelihood:
    """Put the parts together, for a new fit or for one that was kept.

    A population that is ``inferred`` comes from these data, and was not known beforehand.
    """
    scaling, data = template.scaling, template.observations.data
    background = Background() if settings["background"] else None
    noisy, joint = bool(data.noisy_inputs.size), settings["x_prior"] == "joint"
    scaled = population and population.scaled(scaling)
    part = Population(scaled, noisy)
    if scaled and (joint or background):
        part = JointPopulation(scaled, noisy, rigid=not joint)
    # The chance of passing a cut is for a sampled parent that is not stretched.
    deep = inferred and data.input_limit is not None and not (joint and data.selected)
    own, shared = make_shared(template.observations, scaling)
    return Likelihood(
        own,
        scaling,
        tuple(template.model.param_names),
        template.relation,
        scatter,
        part,
        slices,
        read_form(settings, scaling),
        background,
        Depths.of(data) if deep else None,
        shared,
    )


def _measured_slopes(relation: Linear, parameters: Parameters) -> Array:
    """The inputs with a free slope, if the intercept is free too."""
    moves = relation.matrix[:, parameters.free] != 0
    has_intercept = (moves[0] & ~moves[1:].any(axis=0)).any()
    return moves[1:].any(axis=1) & has_intercept


def _is_free_plane(model: Model, relation: Relation) -> bool:
    """Whether the model can be any line or plane, and nothing else."""
    if not (isinstance(relation, Linear) and relation.flat):
        return False
    free = [name for name in model.param_names if not model.fixed[name]]
    ends = [end for name in free for end in model.bounds[name] if end is not None]
    return len(free) == len(relation.matrix) and not np.isfinite(ends).any()


def _sampler_options(settings: Settings, priors: str) -> SamplerOptions:
    if settings.sampler == "emcee":
        require("emcee", "emcee", "sampler='emcee'")
    assert isinstance(settings.seed, int | np.integer)
    return SamplerOptions(
        settings.sampler,
        priors,
        int(settings.chains),
        int(settings.draws),
        None if settings.warmup is None else int(settings.warmup),
        int(settings.seed),
        settings.progress,
        cache_folder(),
    )
