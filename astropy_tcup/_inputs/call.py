"""Put a model, observations and settings together as a question for the core."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError

from .._core.data import Array, Scaling
from .._core.likelihood.pointwise import Analysis
from .._core.population.fixed import Population, scale_population
from .._core.relation.linear import Curve, Linear, Parameters
from .._core.sampling.options import Sampling, Scatter
from .._core.scatter.quadrature import MAX_NU, MIN_NU
from .._extras import require
from ..exceptions import DataWarning
from .data.observations import Observations
from .data.screening import check_amount, check_inputs, check_range, suspicions
from .model.function import ModelFunction
from .model.parameters import read_parameters
from .model.priors import in_double_precision, support
from .model.relation import adapt, make_relation
from .settings import Settings, is_distribution
from .x_prior import make_population

__all__ = ["Question", "pose"]


@dataclass(frozen=True)
class Question:
    """All that a fit needs, checked."""

    model: Model  # our own copy, in the data's units
    function: ModelFunction
    observations: Observations
    settings: Settings  # with the seed filled in
    population: Population | None  # in the data's units
    analysis: Analysis
    parameters: Parameters
    scatter: Scatter
    sampling: Sampling
    warnings: list[DataWarning]


def pose(model: Model, observations: Observations, settings: Settings) -> Question:
    """Raise here, before any compilation, if the fit cannot be done.

    ``model`` must be our own copy: it is changed to suit the data.
    """
    data = observations.data
    check_amount(observations, int(read_parameters(model).free.sum()))
    check_range(observations)
    template = adapt(model, observations)
    parameters = read_parameters(template)
    scaling = Scaling.of(data)
    function = ModelFunction(template, data.inputs, observations.units)
    relation = make_relation(template, function, observations, scaling)
    flat = isinstance(relation, Linear) and relation.flat
    if flat:
        assert isinstance(relation, Linear)
        check_inputs(observations, _measured_slopes(relation, parameters))

    priors = ("nu", "sigma_prior", "x_prior")
    precise = {name: in_double_precision(getattr(settings, name)) for name in priors}
    settings = replace(settings, **precise).seeded()
    sampling = _sampling(settings, isinstance(relation, Curve), type(model).__name__)
    scatter = _scatter(settings)

    population = scaled = None
    if data.noisy_inputs.size:
        population = make_population(settings, observations, scaling)
        scaled = scale_population(population, scaling)
    joint = scaled is not None and settings.x_prior == "joint"
    return Question(
        template,
        function,
        observations,
        settings,
        population,
        Analysis(scaling.apply(data), scaling, relation, scaled, joint),
        parameters,
        scatter,
        sampling,
        suspicions(observations, scaling, flat),
    )


def _measured_slopes(relation: Linear, parameters: Parameters) -> Array:
    """The inputs with a free slope, if the intercept is free too."""
    moves = relation.matrix[:, parameters.free] != 0
    has_intercept = (moves[0] & ~moves[1:].any(axis=0)).any()
    return moves[1:].any(axis=1) & has_intercept


def _sampling(settings: Settings, curved: bool, name: str) -> Sampling:
    if curved and settings.sampler == "nuts":
        raise ModelsError(
            f"sampler='nuts' cannot fit this {name}: NUTS needs a line or a plane, or "
            "exact inputs and a model that is linear in its parameters, with none "
            "tied. Use sampler='auto' or 'emcee'."
        )
    sampler = "emcee" if curved or settings.sampler == "emcee" else "nuts"
    if sampler == "emcee":
        require("emcee", "emcee", f"Fitting this {name}" if curved else "sampler='emcee'")
    assert isinstance(settings.seed, int | np.integer)
    return Sampling(
        sampler,
        int(settings.chains),
        int(settings.draws),
        None if settings.warmup is None else int(settings.warmup),
        int(settings.seed),
        settings.progress,
    )


def _scatter(settings: Settings) -> Scatter:
    scatter = Scatter(settings.normal)
    if settings.sigma_prior is not None:
        low, high = support("sigma_prior", settings.sigma_prior)
        if high <= 0:
            raise ValueError("sigma_prior allows no positive scatter.")
        ends = (max(low, 0.0), high)
        scatter = replace(scatter, sigma_prior=settings.sigma_prior, sigma_support=ends)
    if is_distribution(settings.nu):
        ends = support("nu", settings.nu)
        if np.ptp(np.clip(ends, MIN_NU, MAX_NU)) == 0:
            raise ValueError(f"The prior on nu must reach between {MIN_NU} and {MAX_NU:g}.")
        return replace(scatter, nu_prior=settings.nu, nu_support=ends)
    return replace(scatter, nu=None if settings.nu is None else float(settings.nu))
