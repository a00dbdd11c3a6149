"""The inputs as extreme deconvolution takes them, when some are censored or cut.

An object with a limit, a noisy flux or samples is a sum of several Gaussian components, so
its likelihood in the population is a sum over those.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import IMPOSSIBLE, Array
from ..data import Cuts, Data
from ..measurement.components import Components
from ..measurement.inputs import all_components, passing_components, sliced_objects
from ..measurement.split_normal import split_normal_moments
from .edges import HardEdges


class InputComponents(NamedTuple):
    """P Gaussians. Without ``log_weight`` and ``sizes``, each is one object.

    A cut is allowed for by dividing by each object's chance of passing it. That is the
    likelihood of an object that is known only to have passed, so it is one with a count of
    -1.
    """

    inputs: Array  # (K, P)
    noise: Array  # (K, K, P)
    log_weight: Array | None = None  # (P,)
    sizes: Array | None = None  # the number of components of each object, in order
    counts: Array | None = None  # how many times each object counts
    edges: HardEdges | None = None  # every object has passed these too

    def subsample(self, kept: Array) -> "InputComponents":
        """For the objects that are marked, with their share of any chances of passing."""
        if self.sizes is None or self.counts is None or self.log_weight is None:
            counts = None if self.counts is None else self.counts[kept]
            return InputComponents(
                self.inputs[:, kept], self.noise[..., kept], counts=counts
            )
        counts = self.counts * np.where(self.counts < 0, kept.mean(), 1)
        kept = np.pad(kept, (0, len(counts) - len(kept)), constant_values=True)
        fields = (self.inputs, self.noise, self.log_weight)
        inputs, noise, log_weight = (a[..., kept.repeat(self.sizes)] for a in fields)
        return InputComponents(
            inputs, noise, log_weight, self.sizes[kept], counts[kept], self.edges
        )

    def shares(self, log_share: Array) -> tuple[Array, float, float]:
        """The share of each component that belongs to each Gaussian: EM's E step.

        ``log_share`` (M, P) is each Gaussian's log density there. The other results are the
        log likelihood, and the size of the parent of the objects that were subject to a
        cut.
        """
        if self.sizes is None or self.counts is None:
            peak = log_share.max(axis=0)
            share = np.exp(log_share - peak)
            total = share.sum(axis=0)
            log_p = peak + np.log(total)
            if self.counts is None:
                return share / total, float(log_p.sum()), 0.0
            return share * (self.counts / total), float(self.counts @ log_p), 0.0
        log_share, first = log_share + self.log_weight, self.sizes.cumsum() - self.sizes
        peak = np.maximum.reduceat(log_share.max(axis=0), first)
        share = np.exp(log_share - peak.repeat(self.sizes))
        total = np.add.reduceat(share.sum(axis=0), first)
        share *= (self.counts / total).repeat(self.sizes)
        log_p, cut = peak + np.log(total), self.counts < 0
        inverse = np.exp(
            np.minimum(len(self.inputs) * np.log(2 * np.pi) / 2 - log_p[cut], 100)
        )
        return share, float(self.counts @ log_p), float(-self.counts[cut] @ inverse)


def censored_components(
    data: Data, extent: Array, edges: HardEdges | None = None
) -> InputComponents | None:
    """For scaled data with limits, fluxes, samples or cuts in the inputs, or else None."""
    cut = (
        np.zeros(data.size, bool) if data.cuts is None else data.cuts.made[:-1].any(axis=0)
    )
    if not (sliced_objects(data).any() or cut.any() or data.sampled[:-1].any()):
        return None
    shift, width = split_normal_moments(data.minus, data.plus)
    data = replace(data, values=data.values + shift, minus=width, plus=width)
    weights = np.ones(data.size) if data.weights is None else data.weights
    components = all_components(data, data.inputs, True, extent)
    if edges is not None:
        none, zeros = np.full(data.values.shape, np.inf), np.zeros(data.size)
        data = replace(data, cuts=data.cuts or Cuts(-none, none, zeros, zeros))
        components, cut = edges.reweighted(components), np.ones(data.size, bool)
    parts = [_flat(components, weights)]
    if cut.any():
        kinds, counts = _distinct(
            replace(data, samples=None).take(np.flatnonzero(cut)), weights[cut]
        )
        parts.append(_flat(passing_components(kinds, kinds.inputs, extent, False), -counts))
    fields: Any = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
    return InputComponents(*fields)._replace(edges=edges)


def _distinct(data: Data, weights: Array) -> tuple[Data, Array]:
    """One object for each chance of passing, and the weight of those that share it."""
    assert data.cuts is not None
    rows = [
        *data.cuts.above[:-1],
        *data.cuts.below[:-1],
        *(data.plus[:-1] * data.cuts.made[:-1]),
    ]
    if data.log_scale is not None or data.correlation is not None:
        return data, weights
    _, first, kind = np.unique(rows, axis=1, return_index=True, return_inverse=True)
    return data.take(first), np.bincount(kind.ravel(), weights)


def _flat(components: Components, counts: Array) -> tuple[Array, ...]:
    log_weight, values, cov = components
    objects, parts = np.nonzero(log_weight.T > IMPOSSIBLE / 2)
    censored = values[:-1, parts, objects], cov[:-1, :-1, parts, objects]
    return *censored, log_weight[parts, objects], np.bincount(objects), counts
