"""Find the modes, run a sampler, and note what the run shows about the fit."""

import numpy as np

from .analysis import Analysis
from .components import Mixture
from .coordinates import UNBOUNDED
from .data import Array
from .diagnostics import diagnose
from .ensemble import sample_ensembles
from .modes import Mode, find_modes, nearest_mode
from .nuts import Nuts
from .options import Sampling, Scatter
from .outcome import Diagnostics, Findings, Inference
from .populations import noise_share
from .relations import Curve, Parameters
from .target import Target
from .threads import Workers

__all__ = ["infer"]


def infer(
    analysis: Analysis, parameters: Parameters, scatter: Scatter, sampling: Sampling
) -> Inference:
    """Draw from the posterior."""
    target = Target(analysis, parameters, scatter)
    n_variables = target.layout.n_variables
    varying = [*np.array(parameters.names)[parameters.free].tolist(), "sigma_68"]
    varying += ["nu"] * target.layout.free_nu

    def assess(positions: Array, walkers: int) -> Diagnostics:
        # The population is left out: its Gaussians may swap labels harmlessly.
        draws = target.draws(positions)
        nu = [draws.nu] if target.layout.free_nu else []
        table = np.array([*draws.parameters.T[parameters.free], draws.sigma_68, *nu]).T
        return diagnose(table.reshape(*positions.shape[:2], -1), walkers)

    rngs = np.random.default_rng(sampling.seed).spawn(sampling.chains)
    plan = (rngs, sampling.draws, sampling.warmup, assess)
    with Workers(sampling.progress) as workers:
        if sampling.sampler == "nuts":
            nuts = Nuts(target, workers)
            modes = find_modes(nuts.gradient, target.starts, n_variables)
            run = nuts.sample(modes, *plan)
        else:
            modes = find_modes(target.differences, target.starts, n_variables)
            run = sample_ensembles(target.log_density, modes, *plan, workers)

    return Inference(
        target.draws(run.positions),
        run.stats,
        tuple(varying),
        run.diagnostics,
        run.thinning,
        target.analysis.slices,
        _findings(target, modes, run.positions),
    )


def _findings(target: Target, modes: list[Mode], positions: Array) -> Findings:
    values = target.values(positions.reshape(-1, target.size))
    variables, analysis = values["variables"], target.analysis

    rivals = None
    if len(modes) > 1:
        visited = nearest_mode(modes, positions[..., : variables.shape[1]])
        if any(len(np.unique(chain)) < len(modes) for chain in visited):
            rivals = target.draws(np.array([mode.centre for mode in modes])).parameters

    prior = target.variables.default_prior
    force = prior(variables.mean(axis=0)) @ prior.matrix
    pull = float(np.std(variables @ force))

    fixed_mixture = isinstance(analysis.population, Mixture) and not analysis.joint
    return Findings(
        rivals,
        _unconstrained(target, variables) if isinstance(analysis.relation, Curve) else (),
        pull,
        bool(np.median(values["sigma_68"]) < 3 * target.ranges.sigma_floor),
        target.resolved,
        noise_share(target.components) if fixed_mixture else 0.0,
    )


def _unconstrained(target: Target, variables: Array) -> tuple[str, ...]:
    """A curve's parameters whose posterior is not much narrower than the default prior."""
    spread = variables.std(axis=0)
    normal = spread * np.abs(target.variables.default_prior.matrix).sum(axis=0) > 0.2
    low, high = target.variables.bounds
    uniform = (spread > 0.24 * (high - low)) & (high - low < UNBOUNDED)
    parameters = target.parameters
    loose = {
        parameters.names[index]
        for index in target.variables.owners[normal | uniform]
        if parameters.priors[index] is None
    }
    loose.update(target.variables.degenerate)
    return tuple(name for name in parameters.names if name in loose)
