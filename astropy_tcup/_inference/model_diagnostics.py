"""What a finished run shows about the fit, beyond the chains' mixing."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.measurement.components import Components
from .._model.measurement.flux import as_normal
from .._model.part import Values
from .._model.population.fixed import Population
from .._model.population.gaussians import Mixture
from .._model.relation import Curve, Linear
from .._model.shared import Grouped
from .cut_diagnostics import diagnose_cuts
from .form_diagnostics import diagnose_form
from .group_diagnostics import diagnose_groups
from .leverage import find_leverage
from .modes import Mode, nearest_mode
from .samples import ModelDiagnostics, PriorShift
from .starts import Setup

__all__ = ["diagnose_model"]


def diagnose_model(
    setup: Setup, modes: list[Mode], positions: Array, shifts: list[PriorShift]
) -> ModelDiagnostics:
    """``positions`` is (chains, draws, D)."""
    regression, likelihood = setup.regression, setup.likelihood
    variables, relation = regression.variables, likelihood.relation
    values = regression.values(positions.reshape(-1, positions.shape[-1]))

    rivals = None
    if len(modes) > 1:
        visited = nearest_mode(modes, positions[..., : variables.size])
        if any(len(np.unique(chain)) < len(modes) for chain in visited):
            rivals = [variables.typical(regression.values(m.centre[None])) for m in modes]

    share = 0.0
    sloped = isinstance(relation, Curve) or relation.matrix[1:].any()
    if sloped and isinstance(likelihood.population.fixed, Mixture):
        width = float(np.median(likelihood.scatter.width(values)))
        share = _noise_share(setup, variables.typical(values), width)

    own = {k: v for u in regression.unknowns for k, v in u.diagnose(values).items()}
    if regression.latent is not None and isinstance(likelihood.shared, Grouped):
        own |= diagnose_groups(regression.latent, variables.centre(values))
    form = regression.form
    flat = isinstance(relation, Linear) and relation.flat
    selected = likelihood.data.selected
    # A cut bends the trend of the objects that pass it, which would look like leverage.
    levered = flat and not (likelihood.background or form.turns or selected)
    levered &= likelihood.shared is None  # its test is for independent objects
    if levered or form.varies or form.turns or selected:
        terms, centre = variables.terms(values), variables.centre(values)
        central = _central(form.finish(values, terms, np)) | variables.named(centre)
        own |= diagnose_form(likelihood, central, terms)
        if selected:
            own |= diagnose_cuts(setup, values, central)
        if levered:
            own["leverage"] = find_leverage(likelihood, variables, centre, central)
    return ModelDiagnostics(
        rivals=rivals,
        prior_shifts=shifts,
        resolved=setup.resolved,
        noise_share=share,
        **own,
    )


def _central(values: Values) -> Values:
    """The median of each number. A mixture's Gaussians swap labels, so it is one draw's."""
    return {
        name: draws[-1] if name.startswith("population.") else np.median(draws, axis=0)
        for name, draws in values.items()
    }


def _noise_share(setup: Setup, values: Values, width: float) -> float:
    """Among the objects whose inputs were detected. `Depths` looks after the others."""
    likelihood, components = setup.likelihood, setup.components
    if likelihood.data.input_limit is not None or likelihood.data.log_scale is not None:
        rows = np.flatnonzero(~likelihood.data.limits[:-1].any(axis=0))
        if len(rows) < 2:
            return 0.0
        likelihood = likelihood.take(rows)
        data = replace(as_normal(likelihood.data), input_limit=None)
        likelihood = replace(likelihood, data=data, depths=None)
        components = Components(*(field[..., rows] for field in components))
    return max(_unknown_share(components), _explained_share(likelihood, values, width))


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


def _explained_share(likelihood: Likelihood, values: Values, width: float) -> float:
    """The share of a residual's variance that trusting the population takes away.

    This is large for clumps narrower than the errors, however far apart they are.
    """

    def variances(likelihood: Likelihood) -> Array:
        pieces = []
        for rows, components in likelihood.chunks():
            log_weight, residual, variance = likelihood.at(values, rows, components)[2]
            weight = softmax(log_weight, axis=0)
            spread = residual - (weight * residual).sum(axis=0)
            pieces.append((weight * (variance + spread**2)).sum(axis=0))
        return np.concatenate(pieces) + width**2

    untrusting = replace(likelihood, population=Population(noisy=True))
    return float(np.mean(1 - variances(likelihood) / variances(untrusting)))
