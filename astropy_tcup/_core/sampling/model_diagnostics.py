"""What a finished run shows about the fit, beyond its diagnostics."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..coordinates import UNBOUNDED
from ..data import Array
from ..likelihood.pointwise import Analysis, Draw
from ..measurement.components import Components, Mixture
from ..relation.linear import Curve
from .density import Target
from .modes import Mode, nearest_mode
from .samples import Findings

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

    share = 0.0
    sloped = isinstance(analysis.relation, Curve) or analysis.relation.matrix[1:].any()
    if sloped and isinstance(analysis.population, Mixture) and not analysis.joint:
        typical = target.variables.parameters(np.median(variables, axis=0))
        draw = Draw(typical, float(np.median(values["sigma_68"])), None)
        share = max(_unknown_share(target.components), _explained_share(analysis, draw))
    return Findings(
        rivals,
        _unconstrained(target, variables),
        float(np.std(variables @ force)),
        bool(np.median(values["sigma_68"]) < 3 * target.ranges.sigma_floor),
        target.resolved,
        share,
    )


def _unknown_share(components: Components) -> float:
    """The share of the true inputs' variance that the measurements leave unknown.

    With several inputs, it is for the direction in which that share is largest.
    """
    weight = np.exp(components.log_weight)
    inputs = components.values[-len(components.cov) : -1]
    expected = (weight * inputs).sum(axis=1)
    spread = inputs - expected[:, None]
    unknown = weight * (components.cov[:-1, :-1] + spread[:, None] * spread)
    within = unknown.sum(axis=2).mean(axis=-1)
    total = within + np.cov(expected, bias=True)
    return float(np.linalg.eigvals(np.linalg.pinv(total) @ within).real.max())


def _explained_share(analysis: Analysis, draw: Draw) -> float:
    """The share of a residual's variance that trusting the population takes away.

    This is large for clumps narrower than the errors, however far apart they are.
    """

    def variances(analysis: Analysis) -> Array:
        pieces = []
        for _, parts in analysis.chunks():
            log_weight, residual, variance = analysis.at(draw, parts)[2]
            weight = softmax(log_weight, axis=0)
            spread = residual - (weight * residual).sum(axis=0)
            pieces.append((weight * (variance + spread**2)).sum(axis=0))
        return np.concatenate(pieces) + draw.sigma_68**2

    # Until a draw supplies one, a joint analysis applies no population.
    return float(
        np.mean(1 - variances(analysis) / variances(replace(analysis, joint=True)))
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
