"""What is known of each object's true values, as a few weighted Gaussian components.

Ordinary errors need one component. An asymmetric error, posterior samples, a limit on an
input or a population with several Gaussians each multiply their number.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import IMPOSSIBLE, AnyArray, Array, namespace
from ..data import Data
from .flux import as_normal
from .split_normal import split_normal_mixture, split_normal_moments


class Components(NamedTuple):
    """C components for each of N objects. One that an object does not need has no weight.

    The relation is linear in F features, such as 1 and x for a line. The last K of them are
    the inputs, if any input has errors. Otherwise K is 0.
    """

    log_weight: AnyArray  # (C, N)
    values: AnyArray  # (F + 1, C, N), the features and then the output
    cov: AnyArray  # (K + 1, K + 1, C, N), of the last K + 1 values

    @property
    def exact(self) -> bool:
        """Whether the inputs are known exactly."""
        return len(self.cov) == 1

    @property
    def inputs(self) -> AnyArray:
        """(K, C, N)."""
        return self.values[-len(self.cov) : -1]

    def shifted(self, shift: AnyArray) -> "Components":
        """With this (K, N) added to the inputs, unless it is None."""
        if shift is None:
            return self
        rows = len(self.values) - len(self.cov), 1
        shift = namespace(shift).pad(shift, [rows, (0, 0)])
        return self._replace(values=self.values + shift[:, None])

    def take(self, rows: Array) -> "Components":
        """For some of the objects."""
        return Components(*(field[..., rows] for field in self))


class Linearisation(NamedTuple):
    """The relation near each component. Every field broadcasts against (C, N)."""

    coefficients: AnyArray  # (F, C, N)
    variance: AnyArray = 0.0  # added by any curvature within the component
    log_weight: AnyArray = 0.0  # IMPOSSIBLE where the relation is undefined
    # For a broken line, the coefficients are those of its first segment.
    knots: AnyArray = None  # (B, C, N)
    bends: AnyArray = None  # (B, C, N), the change of slope at each
    ends: AnyArray = None  # (2, C, N), of the segment, once each component has only one

    def map(self, change: Callable[[AnyArray], AnyArray]) -> "Linearisation":
        """With each of its arrays changed."""
        return Linearisation(*(a if a is None else change(a) for a in self))

    def repeated(self, times: int) -> "Linearisation":
        """For components that have each been split into this many."""
        if self.coefficients.shape[-2] == 1:
            return self
        return self.map(lambda own: namespace(own).tile(own, (times, 1)))


def compacted(mixture: Any) -> Any:
    """Components of any kind, with the heaviest first and no more than any object needs.

    An object that needs fewer repeats its first with no weight, which is sure to be
    harmless.
    """
    needed = mixture.log_weight > IMPOSSIBLE / 2
    most = needed.sum(axis=0).max()
    order = np.argsort(-mixture.log_weight, axis=0, kind="stable")[:most]
    objects = np.arange(order.shape[1])
    needed = needed[order, objects]
    kept = mixture._make(
        a[..., np.where(needed, order, order[0]), objects] for a in mixture
    )
    return kept._replace(log_weight=np.where(needed, kept.log_weight, IMPOSSIBLE))


def measured_components(data: Data, features: Array, noisy: bool) -> Components:
    """The measurements alone. Asymmetric errors and samples need several components."""
    rows = slice(None) if noisy else slice(-1, None)
    minus, plus = data.minus[rows], data.plus[rows]
    log_weight = np.zeros((1, data.size))
    shift, width = np.zeros_like(plus)[:, None], plus[:, None]
    if noisy and (slopes := data.error_slopes) is not None:
        # For an error g(true value), a measurement is likelier to have strayed from the
        # side where g is larger. That moves the likelihood's mean by 2 g g', and widens it.
        shift[:-1, 0] = 2 * plus[:-1] * slopes
        width = width * (1 + 4 * np.pad(slopes, [(0, 1), (0, 0)])[:, None] ** 2)
    for row in np.flatnonzero((minus != plus).any(axis=1)):
        log_share, row_shift, row_width = split_normal_mixture(minus[row], plus[row])
        before, count = len(log_weight), len(log_share)
        log_weight = (log_share[:, None] + log_weight).reshape(-1, data.size)
        shift, width = np.tile(shift, (count, 1)), np.tile(width, (count, 1))
        shift[row] = row_shift.repeat(before, axis=0)
        width[row] = row_width.repeat(before, axis=0)

    correlation = np.eye(len(width))[..., None, None]
    if data.correlation is not None:
        correlation = data.correlation[rows, rows, None]
    if (samples := data.samples) is not None:
        new, old = np.indices((len(samples.log_weight), len(log_weight))).reshape(2, -1)
        log_weight, width = samples.log_weight[new] + log_weight[old], width[:, old]
        shift = shift[:, old] + width * samples.shift[rows][:, new]
        correlation = correlation + samples.excess[rows, rows][:, :, new]

    values = np.vstack([features, data.output])[:, None].repeat(len(log_weight), 1)
    values[-len(shift) :] += shift
    cov = correlation * width[:, None] * width[None]
    return Components(np.maximum(log_weight, IMPOSSIBLE), values, cov)


def single_gaussians(data: Data) -> Components:
    """One Gaussian in all of the axes for each object, with the moments of its errors."""
    data = replace(as_normal(data), samples=None)
    shift, width = split_normal_moments(data.minus, data.plus)
    data = replace(data, values=data.values + shift, minus=width, plus=width)
    return measured_components(data, np.vstack([np.ones(data.size), data.inputs]), True)
