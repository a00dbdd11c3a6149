"""The map from the samplers' unbounded position to the model's parameters.

A position holds the relation's variables, then sigma_68, then nu if it is free, then
the population if it is sampled. Each map is shaped to make the posterior nearly
normal; none of them changes it.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .data import AnyArray, Array
from .measurement.components import Mixture

__all__ = [
    "UNBOUNDED",
    "Layout",
    "Ranges",
    "constrain",
    "nu_position",
    "population_of",
    "population_position",
    "sigma_position",
]

UNBOUNDED = 1e300
_SQUEEZE = 0.3  # pulls in sigma_68's long tail towards zero


class Layout(NamedTuple):
    """What a position holds. Each layout needs its own compilation."""

    n_variables: int
    bounded: bool  # whether any of the relation's variables has a bound
    free_nu: bool
    limited_scatter: bool  # whether a user's prior limits sigma_68 or nu
    n_inputs: int  # of the sampled population
    n_gaussians: int  # of the sampled population; 0 for none


class Ranges(NamedTuple):
    """The numbers in the maps, in scaled units."""

    variables: AnyArray  # (2, n_variables), lower and upper bounds
    log_sigma: AnyArray  # (2,)
    log_nu: AnyArray  # (2,)
    sigma_floor: AnyArray  # keeps the posterior proper for points exactly on a line
    sigma_knee: AnyArray  # the typical error, below which sigma_68 hardly matters
    sigma_rate: AnyArray  # the expected precision of log(sigma_68**2 + knee**2)


def constrain(
    position: AnyArray, layout: Layout, ranges: Ranges, xp: ModuleType = np
) -> tuple[dict[str, Any], AnyArray]:
    """Parameters by name, and the log Jacobian up to a constant.

    Positions are on the last axis. The Jacobian is only for a single position.
    """

    def softplus(value: AnyArray) -> AnyArray:
        return xp.logaddexp(value, 0.0)

    def confine(value: AnyArray, bounds: AnyArray) -> tuple[AnyArray, AnyArray]:
        # The identity well inside the bounds, and exponential towards each of them.
        below, above = softplus(bounds[0] - value), softplus(value - bounds[1])
        return value + below - above, -(below + above).sum()

    size = layout.n_variables
    variables, log_jacobian = position[..., :size], 0.0
    if layout.bounded:
        variables, log_jacobian = confine(variables, ranges.variables)
    values = {"variables": variables}

    # The likelihood is near normal in log(1 + sigma_68**2 / knee**2), which is >= 0.
    raw = position[..., size]
    dip = softplus(-raw)
    squeezed = raw - _SQUEEZE * dip**2
    rise = softplus(squeezed)
    excess = xp.log(xp.expm1(ranges.sigma_rate * rise))
    log_sigma = xp.log(ranges.sigma_knee) + excess / 2
    log_jacobian += xp.log1p(-2 * _SQUEEZE * dip * xp.expm1(-dip))
    log_jacobian += squeezed + (ranges.sigma_rate - 1) * rise - excess
    if layout.limited_scatter:
        log_sigma, slope = confine(log_sigma, ranges.log_sigma)
        log_jacobian += slope
    values["sigma_68"] = ranges.sigma_floor + xp.exp(log_sigma)
    log_jacobian += log_sigma

    if layout.free_nu:
        # The cube root makes a gamma variable near normal (Wilson & Hilferty 1931).
        raw = position[..., size + 1]
        rise = softplus(raw)
        log_nu, slope = confine(-3 * xp.log(rise / 10), ranges.log_nu)
        values["nu"] = xp.exp(log_nu)
        log_jacobian += slope + log_nu + raw - rise - xp.log(rise)

    if count := layout.n_gaussians:
        raw = position[..., size + 1 + layout.free_nu :]
        logits = xp.concatenate([raw[..., : count - 1], 0 * raw[..., :1]], axis=-1)
        odds = xp.exp(logits)
        values["weights"] = odds / odds.sum(axis=-1, keepdims=True)
        rows = raw[..., count - 1 :].reshape(*raw.shape[:-1], -1, count)
        n_inputs = layout.n_inputs
        log_widths = rows[..., n_inputs : 2 * n_inputs, :]
        values["means"] = rows[..., :n_inputs, :]
        values["widths"] = xp.exp(log_widths)
        values["tilts"] = rows[..., 2 * n_inputs :, :]
        log_jacobian += xp.log(values["weights"]).sum() + log_widths.sum()
    return values, log_jacobian


def population_of(values: dict[str, Any], xp: ModuleType = np) -> Mixture:
    """Widths are the diagonal of each Cholesky factor; tilts lie below it."""
    widths, tilts = values["widths"], values["tilts"]
    n_inputs = widths.shape[-2]
    entries = xp.concatenate([widths, tilts], axis=-2)
    rows, columns = _triangle(n_inputs)
    slots = np.zeros((n_inputs, n_inputs, len(rows), 1))
    slots[rows, columns, np.arange(len(rows))] = 1
    factor = (slots * entries[..., None, None, :, :]).sum(axis=-2)
    covs = (factor[..., :, None, :, :] * factor[..., None, :, :, :]).sum(axis=-2)
    return Mixture(values["weights"], values["means"], covs)


def _triangle(size: int) -> tuple[Array, Array]:
    rows, columns = np.tril_indices(size, -1)
    return np.append(np.arange(size), rows), np.append(np.arange(size), columns)


def population_position(mixture: Mixture) -> Array:
    """A starting position near the mixture, with no Gaussian collapsed."""
    n_inputs = len(mixture.means)
    factor = np.linalg.cholesky(mixture.covs.T + 0.01 * np.eye(n_inputs))
    entries = factor[:, *_triangle(n_inputs)].T
    entries[:n_inputs] = np.log(entries[:n_inputs])
    logits = np.log(mixture.weights + 0.01)
    return np.concatenate([logits[:-1] - logits[-1], *mixture.means, *entries])


def sigma_position(sigma_68: float, ranges: Ranges) -> float:
    """A starting position for about this sigma_68."""
    sigma_68 = np.exp(np.clip(np.log(sigma_68), *ranges.log_sigma))
    return float(np.log1p((sigma_68 / ranges.sigma_knee) ** 2) / ranges.sigma_rate)


def nu_position(nu: float, ranges: Ranges) -> float:
    """A starting position for about this nu."""
    rise = 10 * np.exp(-np.clip(np.log(nu), *ranges.log_nu) / 3)
    return float(np.log(np.expm1(rise)))
