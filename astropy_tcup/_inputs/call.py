"""A call to a fitter, checked and put in the terms of the core."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError
from astropy.nddata import NDData

from .._extras import require
from .._inference.sampler import SamplerOptions
from .._model.arrays import Array
from .._model.relation import Linear
from .._model.relation.parameters import Parameters
from ..exceptions import DataWarning
from .data.arguments import Signature
from .data.observations import Observations, read_observations
from .data.screening import check_amount, check_inputs, check_range, suspicions
from .groups import differences_in_use, read_differences
from .model.callers import ParallelFit, undo_masking, undo_stripping, warn_if_smoothed
from .model.knots import with_knots
from .model.parameters import read_parameters
from .model.periodic import with_waves
from .model.priors import in_double_precision
from .model.signature import read_signature, refuse_reserved
from .model.template import Template, adapt
from .scatter import (
    check_fixed_scatter,
    check_orthogonal,
    check_segments,
    fixed_scatter,
)
from .settings import Settings, is_auto, is_fitted_here
from .shared import settle_shared
from .survey import check_survey
from .x_prior import default_population, read_group_populations, settle_population

if TYPE_CHECKING:
    from .._model.regression import Regression


class Request(NamedTuple):
    """What was asked for. To add something to a fit, we change this and prepare it anew."""

    model: Model
    signature: Signature
    observations: Observations
    keywords: dict[str, Any]
    settings: Settings
    auto: tuple[str, ...]  # the settings that the user left to the fit
    added: tuple[str, ...] = ()  # see `Posterior.fit_info`


@dataclass(frozen=True)
class Call:
    """All that a fit needs."""

    request: Request
    template: Template
    observations: Observations  # with the inputs as they were given
    settings: dict[str, Any]  # the fitter's arguments, with the seed and "auto" filled in
    kinds: tuple[str, ...]  # see `make_regression`
    population: Any  # of the true inputs, in the data's units; None for exact inputs
    by_group: Any  # the `GroupPopulations`, if each group has its own
    regression: "Regression"
    parameters: Parameters
    wide: bool  # the wide priors, and not the paper's
    options: SamplerOptions
    doubts: list[DataWarning]  # about data that are probably not what the user meant
    # Whether the result has units that its caller had taken away.
    units_restored: bool = False
    setup: Any = None  # its `Setup`, once any additions have been made

    @property
    def outputs(self) -> tuple["Call", ...]:
        """As in `MultivariateCall`."""
        return (self,)


def read_call(
    model: Model,
    positional: tuple[Any, ...],
    keywords: dict[str, Any],
    settings: Settings,
    parallel: ParallelFit | None,
) -> Call:
    """Raise here, before any compilation, if the fit cannot be done."""
    signature, copy = read_signature(model), model.copy()
    (settings,) = settings.for_outputs(1)
    positional, keywords = undo_masking(positional, keywords, parallel)
    warn_if_smoothed()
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
    given = copy, signature, observations, keywords, settings.seeded(), settings.auto
    call = prepare_call(Request(*given))
    return replace(call, units_restored=bool(stripped and stripped.needed))


def prepare_call(request: Request, like: Call | None = None) -> Call:
    """The rest of `read_call`.

    The population is not fitted again if the call is ``like`` one of the same inputs.
    """
    model, signature, observations, keywords, settings, *_ = request
    model, settings = model.copy(), settings.without_additions()
    listed = observations.without_missing()
    free = [not (model.fixed[name] or model.tied[name]) for name in model.param_names]
    check_amount(listed, sum(free), settings.sigma_68 is None)
    check_range(observations)
    observations = settle_shared(observations, settings)
    observations = read_differences(model, signature, observations, keywords, settings)

    orthogonal = settings.scatter == "orthogonal"
    template = Template(adapt(model, observations), observations.kept(), orthogonal)
    parameters = with_knots(read_parameters(model), model, observations)
    parameters = with_waves(parameters, template)
    if is_auto(settings.x_prior):
        settings = replace(settings, x_prior=default_population(template, settings))
    check_survey(template, settings)
    if (option := differences_in_use(observations)) and not template.function.pointwise:
        raise ModelsError(
            f"{option} cannot be used with this {type(model).__name__}, whose value at one "
            "input depends on the other inputs."
        )
    if orthogonal:
        check_orthogonal(template)
    if settings.scatter == "segments":
        check_segments(template)
    relation = template.relation
    if isinstance(relation, Linear) and relation.flat:
        check_inputs(listed, _measured_slopes(relation, parameters))

    precise = {name: in_double_precision(value) for name, value in vars(settings).items()}
    settings = replace(settings, **precise)
    options, fixed = _sampler_options(settings), fixed_scatter(settings, observations)
    check_fixed_scatter(fixed, listed, relation, parameters, settings)
    population = by_group = None
    noisy = observations.own_data.noisy_inputs.size
    if like and like.population and is_fitted_here(settings.x_prior):
        scaled = like.population.scaled(like.template.scaling)
        population = scaled.restored(template.scaling)
        settings = replace(settings, x_prior=like.settings["x_prior"])
    elif settings.background or (noisy and not orthogonal):
        by_group = read_group_populations(settings, observations, template.scaling)
        settings, population = settle_population(settings, template, by_group)

    # Bad input has been refused by now, without the second that it takes to import JAX.
    from .parts import make_regression, with_settings

    arguments = _arguments(settings, fixed) | {"auto": request.auto}
    kinds = settings.family, *settings.extensions
    inferred = is_fitted_here(settings.x_prior)
    regression = make_regression(template, arguments, kinds, population, by_group, inferred)
    regression = with_settings(regression, settings, fixed)
    # An option's own names are reserved only while it is in use.
    declared = (d.name for part in regression.parts.all for d in part.declarations())
    refuse_reserved(declared, regression.names)
    if groups := observations.groups:  # for ArviZ, and the table of groups
        own = (*groups.differing, *(f"{observations.names[k]}_true" for k in groups.inputs))
        reserved = "group", "group_offset", *(f"group_{name}" for name in own)
        refuse_reserved(reserved, regression.names)
    return Call(
        request,
        template,
        observations,
        arguments,
        kinds,
        population,
        by_group,
        regression,
        parameters,
        settings.priors != "paper",
        options,
        suspicions(listed),
    )


def _arguments(settings: Settings, fixed: float | None) -> dict[str, Any]:
    """The settings as the fitter took them, for the record."""
    hidden = ("family", "extensions", *["nu"] * (settings.family != "student"))
    arguments = {
        name: value for name, value in vars(settings).items() if name not in hidden
    }
    given = settings.sigma_68
    return arguments | {"sigma_68": given.copy() if hasattr(given, "unit") else fixed}


def _measured_slopes(relation: Linear, parameters: Parameters) -> Array:
    """The inputs with a free slope, if the intercept is free too."""
    moves = relation.matrix[:, parameters.free] != 0
    has_intercept = (moves[0] & ~moves[1:].any(axis=0)).any()
    return moves[1:].any(axis=1) & has_intercept


def _sampler_options(settings: Settings) -> SamplerOptions:
    if settings.sampler == "emcee":
        require("emcee", "emcee", "sampler='emcee'")
    assert isinstance(settings.seed, int | np.integer)
    return SamplerOptions(
        settings.sampler,
        int(settings.chains),
        int(settings.draws),
        None if settings.warmup is None else int(settings.warmup),
        int(settings.seed),
    )
