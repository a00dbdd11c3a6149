"""What a finished run shows about the fit, beyond its diagnostics."""

import numpy as np

from .components import Mixture
from .coordinates import UNBOUNDED
from .data import Array
from .modes import Mode, nearest_mode
from .outcome import Findings
from .populations import noise_share
from .relations import Curve
from .target import Target

__all__ = ["examine"]


def examine(target: Target, modes: list[Mode], positions: Array) -> Findings:
    """``positions`` is (chains, draws, D)."""
    values = target.values(positions.reshape(-1, target.size))
    variables, analysis = values["variables"], target.analysis

    rivals = None
    if len(modes) > 1:
        visited = nearest_mode(modes, positions[..., : variables.shape[1]])
        if any(len(np.unique(chain)) < len(modes) for chain in visited):
            rivals = target.draws(np.array([mode.centre for mode in modes])).parameters

    # To first order, the prior's force shifts the mean by this many posterior sigmas.
    prior = target.variables.default_prior
    force = prior(variables.mean(axis=0)) @ prior.matrix

    sloped = isinstance(analysis.relation, Curve) or analysis.relation.matrix[1:].any()
    trusted = isinstance(analysis.population, Mixture) and not analysis.joint
    return Findings(
        rivals,
        _unconstrained(target, variables),
        float(np.std(variables @ force)),
        bool(np.median(values["sigma_68"]) < 3 * target.ranges.sigma_floor),
        target.resolved,
        noise_share(target.components) if trusted and sloped else 0.0,
    )


def _unconstrained(target: Target, draws: Array) -> tuple[str, ...]:
    """Parameters whose posterior is not much narrower than their default prior."""
    variables, parameters = target.variables, target.parameters
    curved = isinstance(target.analysis.relation, Curve)
    # A curve's default prior is far wider than any measured parameter could be.
    share = (draws @ variables.default_prior.matrix.T).std(axis=0)
    loose = set(variables.default_owners[share > (0.2 if curved else 0.8)])
    if curved:
        span = np.ptp(variables.bounds, axis=0)
        flat = (draws.std(axis=0) > 0.8 * span / np.sqrt(12)) & (span < UNBOUNDED)
        loose |= {i for i in variables.owners[flat] if parameters.priors[i] is None}
    return tuple(
        name
        for index, name in enumerate(parameters.names)
        if index in loose or name in variables.degenerate
    )
