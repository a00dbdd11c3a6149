"""The inputs as deconvolution takes them, where an object may be several Gaussians."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import IMPOSSIBLE, Array
from ..data import Data
from ..measurement.components import Components
from ..measurement.inputs import all_components, passing_components, sliced_objects
from ..measurement.split_normal import split_normal_moments

__all__ = ["Pieces", "pieces_of"]


class Pieces(NamedTuple):
    """P Gaussians. Without the last three fields, each is one object.

    A cut is allowed for by dividing by each object's chance of passing it. That is the
    likelihood of an object that is known only to have passed, so it is one with a count of
    -1.
    """

    inputs: Array  # (K, P)
    noise: Array  # (K, K, P)
    log_weight: Array | None = None  # (P,)
    sizes: Array | None = None  # the number of pieces of each object, in order
    counts: Array | None = None  # how many times each object counts

    def shares(self, log_share: Array) -> tuple[Array, float, float]:
        """From each Gaussian's log density at each piece (M, P), how much it owns of each.

        The others are the log likelihood, and the size of the parent of the objects that
        were subject to a cut.
        """
        if self.sizes is None or self.counts is None:
            peak = log_share.max(axis=0)
            share = np.exp(log_share - peak)
            total = share.sum(axis=0)
            return share / total, float((peak + np.log(total)).sum()), 0.0
        log_share, first = log_share + self.log_weight, self.sizes.cumsum() - self.sizes
        peak = np.maximum.reduceat(log_share.max(axis=0), first)
        share = np.exp(log_share - peak.repeat(self.sizes))
        total = np.add.reduceat(share.sum(axis=0), first)
        share *= (self.counts / total).repeat(self.sizes)
        level, cut = peak + np.log(total), self.counts < 0
        inverse = np.exp(
            np.minimum(len(self.inputs) * np.log(2 * np.pi) / 2 - level[cut], 100)
        )
        return share, float(self.counts @ level), float(-self.counts[cut] @ inverse)


def pieces_of(data: Data, extent: Array) -> Pieces | None:
    """For scaled data with limits, fluxes or cuts among the inputs, and otherwise None."""
    cut = (
        np.zeros(data.size, bool) if data.cuts is None else data.cuts.made[:-1].any(axis=0)
    )
    if not (sliced_objects(data).any() or cut.any()):
        return None
    shift, width = split_normal_moments(data.minus, data.plus)
    data = replace(data, values=data.values + shift, minus=width, plus=width)
    parts = [_flat(all_components(data, data.inputs, True, extent), np.ones(data.size))]
    if cut.any():
        kinds, counts = _distinct(data.take(np.flatnonzero(cut)))
        parts.append(_flat(passing_components(kinds, kinds.inputs, extent, False), -counts))
    return Pieces(*(np.concatenate(a, axis=-1) for a in zip(*parts, strict=True)))


def _distinct(data: Data) -> tuple[Data, Array]:
    """One object for each chance of passing, and how many share it."""
    assert data.cuts is not None
    rows = [*data.cuts.above[:-1], *data.cuts.below[:-1], *data.plus[:-1]]
    if data.log_scale is not None or data.correlation is not None:
        return data, np.ones(data.size)
    _, first, counts = np.unique(rows, axis=1, return_index=True, return_counts=True)
    return data.take(first), counts


def _flat(components: Components, counts: Array) -> tuple[Array, ...]:
    log_weight, values, cov = components
    objects, parts = np.nonzero(log_weight.T > IMPOSSIBLE / 2)
    pieces = values[:-1, parts, objects], cov[:-1, :-1, parts, objects]
    return *pieces, log_weight[parts, objects], np.bincount(objects), counts
