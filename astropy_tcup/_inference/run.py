"""Choose a sampler, find the modes, and sample from them.

NUTS is the default. A curve that JAX cannot differentiate needs emcee. For a large sample,
whose posterior is usually near normal, a quicker Metropolis sampler is tried first.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._extras import require
from .._model.arrays import Array
from .._model.multivariate.model import of_output, prefix
from .._model.part import Values
from .._model.relation.formula import UntraceableError
from .._model.relation.prior import COEFFICIENTS, VARIABLES
from .._model.shared.inputs import GroupInputs
from .._model.shared.parameters import GroupParameters, parameters_of_groups
from .centring import centre_effects
from .convergence import diagnose_chains
from .density import LOG_PRIOR, BaseDensity, ModelDensity
from .ensemble import Emcee
from .knots import spare_knots
from .metropolis import Metropolis
from .modes import find_modes, nearest_mode
from .multivariate import MultivariateDensity, MultivariateSetup
from .nuts import Nuts
from .reduction import reduced
from .runtime.progress import Progress
from .runtime.threads import Workers
from .sampler import Chains, Convergence, Mode, Sampler, SamplerOptions
from .sandwich import widened
from .setup import Setup
from .tracing import trace_curves

_LARGE = 5000  # objects. Below this, only exact samplers run.
_NEAR_NORMAL = (
    "the sample is large and the posterior is near normal, so a fitted approximation to "
    "the log density decided most acceptances"
)
_FAR_FROM_NORMAL = "the posterior is too far from normal for the Metropolis sampler"


@dataclass(frozen=True)
class Run:
    """The outcome of sampling."""

    setup: Any  # a `Setup`, or a `MultivariateSetup`
    density: Any  # its `BaseDensity`
    options: SamplerOptions
    sampler: type[Sampler]
    reason: str  # why it was the one to run
    modes: list[Mode]
    chains: Chains
    values: Values  # all that the model returns, flat, chain after chain
    # The quantities in the chains' `Convergence`: single numbers, and then some of those
    # that each group has, with the index of the group.
    diagnosed: tuple[str, ...]
    diagnosed_by_group: tuple[tuple[str, int], ...]
    rivals: list[Values]  # the parameters at each mode, if the chains stayed apart in them

    @property
    def draws(self) -> Values:
        """The values that a fit keeps."""
        working = VARIABLES, COEFFICIENTS, LOG_PRIOR
        return {k: own for k, own in self.values.items() if not k.endswith(working)}

    def of_output(self, number: int) -> "Run":
        """As if it were the run of one output, whose parameters lose their prefix."""
        return replace(
            self,
            setup=self.setup.marginal(number),
            values=of_output(self.values, number),
            diagnosed=tuple(name.removeprefix(prefix(number)) for name in self.diagnosed),
        )

    def again(self, setup: Setup, draws: int) -> "Run":
        """One brief chain of an exact sampler, for a setup with other priors."""
        kind: type[Sampler] = Emcee if self.sampler is Emcee else Nuts
        options = replace(self.options, sampler=kind.name, chains=1, draws=draws)
        return _sample(setup, replace(options, retry=False), Progress(False), kind, "")


def sample_posterior(
    setup: Setup | MultivariateSetup, options: SamplerOptions, progress: Progress
) -> Run:
    """If only NUTS will do and it cannot run, this raises `UntraceableError`."""
    asked = options.sampler != "auto"
    reason = "it was asked for" if asked else "the model has a gradient"
    if options.sampler == "emcee":
        return _sample(setup, options, progress, Emcee, reason)
    if not any(own.curved for own in setup.outputs):
        return _sample(setup, options, progress, Nuts, reason)
    try:
        traced, tracings = trace_curves(setup)
        run = _sample(traced, options, progress, Nuts, reason)
        # The draws that went furthest are the likeliest to have met other branches of code.
        for number, tracing in tracings.items():
            own = run if traced is tracing.setup else run.of_output(number)
            values, names = own.values, tracing.setup.names
            parameters = parameters_of_groups(values, names).reshape(-1, len(names))
            furthest = np.unique([*parameters.argmin(axis=0), *parameters.argmax(axis=0)])
            tracing.check_values(parameters[furthest])
        return run
    except UntraceableError as error:
        if asked or setup.outputs[0].regression.parts.find(GroupParameters | GroupInputs):
            raise
        reason = str(error)
    require("emcee", "emcee", f"NUTS cannot be used, since {reason}. This fit")
    return _sample(setup, options, progress, Emcee, reason)


def _sample(
    setup: Any,
    options: SamplerOptions,
    progress: Progress,
    kind: type[Sampler],
    reason: str,
) -> Run:
    progress.stage("Compiling, and finding the modes")
    several = isinstance(setup, MultivariateSetup)
    density: Any = (MultivariateDensity if several else ModelDensity).of(setup)
    workers, modes, values = Workers(progress), None, {}

    def modes_of(
        sampler: Sampler, density: BaseDensity, starts: list[Mode] | None
    ) -> list[Mode]:
        starts = starts or density.starting_points(setup)
        return find_modes(sampler.gradient, starts, density.n_relation)

    def diagnose(positions: Array, walkers: int) -> Convergence:
        values.update(density.values_at(setup, positions.reshape(-1, positions.shape[-1])))
        columns = [values[name] for name in diagnosed]
        table = np.column_stack(columns + [values[name][:, g] for name, g in by_group])
        found = diagnose_chains(table.reshape(*positions.shape[:2], -1), walkers)
        return found._replace(futile=not several and _has_spare_knot(setup, values))

    def draw(sampler: Sampler, modes: list[Mode]) -> Chains | None:
        progress.stage("Sampling")
        rngs = np.random.default_rng(options.seed).spawn(options.chains)
        return sampler.sample(modes, rngs, diagnose)

    if setup.regression.effects:
        density, modes = centre_effects(
            setup,
            density,
            lambda own, starts: modes_of(kind(own, options, workers), own, starts),
        )
    density = density.with_sites()
    diagnosed = density.diagnosed(setup)
    by_group = tuple(pair for part in setup.regression.effects for pair in part.diagnosed())
    large = options.sampler == "auto" and setup.regression.data.size >= _LARGE
    if kind is Nuts and large and Metropolis.can_try(density):
        kind, reason = Metropolis, _NEAR_NORMAL
    sampler = kind(density, options, workers)
    modes = modes or modes_of(sampler, density, None)

    if len(setup.observed[1].measurement.components.log_weight) > 1:
        progress.stage("Simplifying the likelihood")
        density = reduced(
            setup, density, modes, sampler, lambda own: kind(own, options, workers)
        )
        sampler = kind(density, options, workers)

    if not (chains := draw(sampler, modes)):  # only the Metropolis sampler may decline
        kind, reason = Nuts, _FAR_FROM_NORMAL
        chains = draw(Nuts(density, options, workers), modes)
    assert chains is not None
    # A sampler's last act is to diagnose the positions that it returns.
    rivals = _rivals(setup, density, modes, chains)
    if setup.regression.data.weights is not None:
        wider = widened(setup, density, chains.positions)
        log_density = sampler.gradient(np.concatenate(wider))[0].reshape(wider.shape[:2])
        # The energy was that of a trajectory which did not lead to these draws.
        stats = {name: own for name, own in chains.stats.items() if name != "energy"}
        chains = chains._replace(positions=wider, stats=stats | {"lp": log_density})
        values = density.values_at(setup, np.concatenate(wider))
    outcome = modes, chains, values, diagnosed, by_group
    return Run(setup, density, options, kind, reason, *outcome, rivals)


def _has_spare_knot(setup: Setup, values: Values) -> bool:
    """It makes the sampling very slow, and the user will be told to leave it out."""
    parameters = setup.relation.variables.parameters
    return bool(spare_knots(parameters, setup.regression.parts, values))


def _rivals(
    setup: Any, density: BaseDensity, modes: list[Mode], chains: Chains
) -> list[Values]:
    if len(modes) == 1:
        return []
    visited = nearest_mode(modes, chains.positions[..., : density.n_relation])
    if all(len(np.unique(chain)) == len(modes) for chain in visited):
        return []
    centres = density.values_at(setup, np.array([mode.centre for mode in modes]))
    return [{name: centres[name][row] for name in setup.names} for row in range(len(modes))]
