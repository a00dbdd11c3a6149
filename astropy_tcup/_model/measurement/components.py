"""An object is a few weighted Gaussian components."""

from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..data import AnyArray, Array, Data
from .flux import as_normal
from .split_normal import split_normal_mixture, split_normal_moments

__all__ = [
    "IMPOSSIBLE",
    "Components",
    "Lines",
    "Offsets",
    "log_sum",
    "matched_components",
    "measured_components",
    "offsets",
]

#: The log of zero, kept finite so that gradients are too.
IMPOSSIBLE = -1e300


class Components(NamedTuple):
    """What is known of N objects' true values, before the relation is applied.

    The relation is linear in F features. The last K of them are the noisy inputs;
    K is 0 when every input is exact.
    """

    log_weight: AnyArray  # (C, N)
    values: AnyArray  # (F + 1, C, N), the features and then the output
    cov: AnyArray  # (K + 1, K + 1, C, N), of the last K + 1 values

    def normalised(self) -> "Components":
        total = logsumexp(self.log_weight, axis=0)
        return self._replace(log_weight=self.log_weight - total)


class Lines(NamedTuple):
    """The relation near each component. Every field broadcasts against (C, N)."""

    coefficients: AnyArray  # (F, C, N)
    variance: AnyArray = 0.0  # added by curvature within the component
    log_weight: AnyArray = 0.0  # IMPOSSIBLE where the relation is undefined


class Offsets(NamedTuple):
    """Each component's distance from the relation. Every field is (C, N)."""

    log_weight: AnyArray
    residual: AnyArray
    variance: AnyArray  # of the residual, without the intrinsic scatter


def log_sum(terms: AnyArray, xp: ModuleType = np) -> AnyArray:
    """log(sum(exp(terms))) over the first axis."""
    if len(terms) == 1:
        return terms[0]
    peak = terms.max(axis=0)
    return peak + xp.log(xp.exp(terms - peak).sum(axis=0))


def measured_components(data: Data, features: Array, noisy: bool) -> Components:
    """The measurements alone: one component, or several for asymmetric errors."""
    rows = slice(None) if noisy else slice(-1, None)
    minus, plus = data.minus[rows], data.plus[rows]
    log_weight = np.zeros((1, data.size))
    shift, width = np.zeros_like(plus)[:, None], plus[:, None]
    for row in np.flatnonzero((minus != plus).any(axis=1)):
        log_share, row_shift, row_width = split_normal_mixture(minus[row], plus[row])
        before, parts = len(log_weight), len(log_share)
        log_weight = (log_share[:, None] + log_weight).reshape(-1, data.size)
        shift, width = np.tile(shift, (parts, 1)), np.tile(width, (parts, 1))
        shift[row] = row_shift.repeat(before, axis=0)
        width[row] = row_width.repeat(before, axis=0)

    values = np.vstack([features, data.output])[:, None].repeat(len(log_weight), 1)
    values[-len(shift) :] += shift
    correlation = np.eye(len(width))[..., None]
    if data.correlation is not None:
        correlation = data.correlation[rows, rows]
    cov = correlation[:, :, None] * width[:, None] * width[None]
    return Components(np.maximum(log_weight, IMPOSSIBLE), values, cov)


def matched_components(data: Data) -> Components:
    """One Gaussian in all axes for each object, with a lopsided error's moments."""
    data = as_normal(data)
    shift, width = split_normal_moments(data.minus, data.plus)
    matched = replace(data, values=data.values + shift, minus=width, plus=width)
    return measured_components(matched, matched.inputs, noisy=True)


def offsets(components: Components, lines: Lines, xp: ModuleType = np) -> Offsets:
    """Apply the relation to the components."""
    values, cov = components.values, components.cov
    residual = values[-1] - (lines.coefficients * values[:-1]).sum(axis=0)
    variance = cov[-1, -1] + lines.variance
    if n_noisy := len(cov) - 1:
        slopes = lines.coefficients[-n_noisy:]
        lever = (cov[:-1, :-1] * slopes).sum(axis=1) - 2 * cov[:-1, -1]
        variance = xp.maximum(variance + (slopes * lever).sum(axis=0), 0.0)
    return Offsets(components.log_weight + lines.log_weight, residual, variance)
