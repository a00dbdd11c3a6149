"""Choose a sampler, find the modes, and sample from them.

NUTS is the default. A curve that JAX cannot differentiate needs emcee. For a large sample,
whose posterior is usually near normal, a quicker Metropolis sampler is tried first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._extras import require
from .._model.arrays import Array
from .._model.part import Values
from .._model.relation import Curve
from .._model.relation.formula import UntraceableError
from .._model.relation.prior import COEFFICIENTS, VARIABLES
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.shared.inputs import GroupInputs
from .._model.shared.parameters import GroupParameters, parameters_of_groups
from .centring import centre_effects
from .convergence import diagnose_chains
from .density import LOG_PRIOR, ModelDensity, starting_points, values_at
from .ensemble import Emcee
from .metropolis import Metropolis
from .modes import find_modes, nearest_mode
from .nuts import Nuts
from .reduction import reduced
from .runtime.progress import Progress
from .runtime.threads import Workers
from .sampler import Chains, Convergence, Mode, Sampler, SamplerOptions
from .setup import Setup
from .tracing import Tracing

_LARGE = 5000  # objects. Below this, only exact samplers run.
_NEAR_NORMAL = (
    "the sample is large and the posterior is near normal, so a fitted approximation to "
    "the log density decided most acceptances"
)
_FAR_FROM_NORMAL = "the posterior is too far from normal for the Metropolis sampler"


@dataclass(frozen=True)
class Run:
    """The outcome of sampling."""

    setup: Setup
    density: ModelDensity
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

    @property
    def draws(self) -> Values:
        """The values that a fit keeps."""
        working = VARIABLES, COEFFICIENTS, LOG_PRIOR
        return {name: own for name, own in self.values.items() if name not in working}

    @cached_property
    def rivals(self) -> list[Values]:
        """The parameters at each mode, if the chains did not move between the modes."""
        variables = self.setup.relation.variables
        if len(self.modes) > 1:
            visited = nearest_mode(self.modes, self.chains.positions[..., : variables.size])
            if any(len(np.unique(chain)) < len(self.modes) for chain in visited):
                centres = self.density.values(
                    np.array([mode.centre for mode in self.modes])
                )
                return list(map(variables.named, centres[VARIABLES]))
        return []

    def again(self, setup: Setup, draws: int) -> "Run":
        """One brief chain of an exact sampler, for a setup with other priors."""
        kind: type[Sampler] = Emcee if self.sampler is Emcee else Nuts
        options = replace(self.options, sampler=kind.name, chains=1, draws=draws)
        return _sample(setup, replace(options, retry=False), Progress(False), kind, "")


def sample_posterior(setup: Setup, options: SamplerOptions, progress: Progress) -> Run:
    """If only NUTS will do and it cannot run, this raises `UntraceableError`."""
    asked = options.sampler != "auto"
    reason = "it was asked for" if asked else "the model has a gradient"
    if options.sampler == "emcee":
        return _sample(setup, options, progress, Emcee, reason)
    if not isinstance(setup.regression.relation, Curve):
        return _sample(setup, options, progress, Nuts, reason)
    try:
        tracing = Tracing(setup)
        run = _sample(tracing.setup, options, progress, Nuts, reason)
        # The draws that went furthest are the likeliest to have met other branches of code.
        names = setup.regression.names
        parameters = parameters_of_groups(run.values, names).reshape(-1, len(names))
        furthest = np.unique([*parameters.argmin(axis=0), *parameters.argmax(axis=0)])
        tracing.check_values(parameters[furthest])
        return run
    except UntraceableError as error:
        if asked or setup.regression.parts.find(GroupParameters | GroupInputs):
            raise
        reason = str(error)
    require("emcee", "emcee", f"NUTS cannot be used, since {reason}. This fit")
    return _sample(setup, options, progress, Emcee, reason)


def _sample(
    setup: Setup,
    options: SamplerOptions,
    progress: Progress,
    kind: type[Sampler],
    reason: str,
) -> Run:
    progress.stage("Compiling, and finding the modes")
    density, modes, values = ModelDensity.of(setup), None, {}
    workers, size = Workers(progress), setup.relation.variables.size

    def modes_of(
        sampler: Sampler, density: ModelDensity, starts: list[Mode] | None
    ) -> list[Mode]:
        return find_modes(sampler.gradient, starts or starting_points(setup, density), size)

    def diagnose(positions: Array, walkers: int) -> Convergence:
        values.update(values_at(setup, density, positions.reshape(-1, positions.shape[-1])))
        columns = [values[name] for name in diagnosed]
        table = np.column_stack(columns + [values[name][:, g] for name, g in by_group])
        return diagnose_chains(table.reshape(*positions.shape[:2], -1), walkers)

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
    diagnosed = _diagnosed(setup, density)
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
    outcome = modes, chains, values, diagnosed, by_group
    return Run(setup, density, options, kind, reason, *outcome)


def _diagnosed(setup: Setup, density: ModelDensity) -> tuple[str, ...]:
    """The reported quantities that are sampled."""
    parts, parameters = setup.regression.parts, setup.relation.variables.parameters
    sampled = {name for name, *_ in density.sites}
    sampled |= {SIGMA_68.name} if parts.sigma_68.fixed is None else set()
    sampled |= {one.name for part in parts.hyperpriors for one in part.declarations()}
    declared = (one.name for part in parts.all for one in part.declarations())
    free = parameters.free | np.isin(parameters.names, parameters.varied)
    names = np.array(parameters.names)[free].tolist()
    return (*names, *(name for name in declared if name in sampled))
