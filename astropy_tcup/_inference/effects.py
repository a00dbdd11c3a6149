"""Coordinates in which random effects are nearly independent unit normals.

To sample effects as they are fails when the data hardly measure them, and to sample them in
units of their prior fails when the data measure them well. This serves for both. It takes
each group's likelihood as normal in its J effects. With their normal prior, that gives a
mean and a covariance, given all the other parameters. We sample the distance from that
mean, whitened by that covariance. centring.py finds the likelihoods.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._model.arrays import AnyArray, namespace, padded, padded_length
from .._model.model import Parts
from .._model.part import Values
from .._model.population.gaussians import whiten
from .._model.regression import random_effects
from .._model.relation.prior import VARIABLES
from .._model.scatter.sigma_68 import MeanSigma68
from .._model.shared.effects import Information, NormalPrior
from .._model.trees import Tree, host_only


class Leverage(NamedTuple):
    """How far an effect moves the outputs, where that depends on the relation.

    A group's true input moves them in proportion to the slope. So each effect counts as
    ``reference + factor (effect - reference)``, where the factor is linear in the
    relation's variables.
    """

    reference: AnyArray  # (J, G)
    base: AnyArray  # (J, G), the factor if the variables were zero
    slopes: AnyArray  # (D, J, G)

    def __call__(self, information: Information, variables: AnyArray) -> Information:
        precision, pull = information
        factor = sum(map(namespace(variables).multiply, variables, self.slopes), self.base)
        pull = pull - (precision * (1 - factor) * self.reference).sum(axis=1)
        return Information(precision * factor * factor[:, None], pull * factor)


@dataclass(frozen=True)
class EffectCoordinates(Tree):
    """The last axis of each array runs over the groups, and is padded."""

    # From the outputs, if the relation's variables were zero. It falls as the scatter
    # grows, by a factor of ``rest + scatter * sigma_68**2``.
    outputs: Information
    cross: AnyArray  # (D, J, G), what each variable adds to that pull
    rest: AnyArray
    scatter: AnyArray
    others: Information  # from all else
    leverage: Leverage | None
    count: int = host_only()  # G, without the padding
    #: How many groups are left to measure each spread, once the relation is fitted to them.
    spare_groups: tuple[float, ...] = host_only(default=())

    @classmethod
    def padded(
        cls,
        outputs: Information,
        cross: AnyArray,
        rest: AnyArray,
        scatter: AnyArray,
        others: Information,
        leverage: Leverage | None,
    ) -> Self:
        """From arrays with no padding."""
        size, count = others.pull.shape
        length = padded_length(size * count) // size
        outputs, cross, scatter, others, leverage = jax.tree.map(
            lambda array: padded(array, length), (outputs, cross, scatter, others, leverage)
        )
        return cls(
            outputs, cross, padded(rest, length, 1.0), scatter, others, leverage, count
        )

    @property
    def shape(self) -> tuple[int, int]:
        """J, and G with its padding."""
        return self.others.pull.shape

    def __call__(
        self, coordinates: AnyArray, earlier: Values, parts: Parts
    ) -> tuple[Values, AnyArray]:
        """The unconstrained value of each site, and the log Jacobian up to a constant."""
        prior = joint_prior(parts, earlier)
        mean, root, log_jacobian = self.conditional(prior, earlier, parts)
        standard = mean + (root * coordinates.reshape(self.shape[::-1]).T).sum(axis=1)
        effects = prior(standard)
        sites: Values = {}
        for part, rows in with_rows(random_effects(parts)):
            own = part.coordinates(standard[rows], effects[rows])
            sites |= dict(zip(part.sites, own, strict=True))
        return sites, log_jacobian

    def conditional(
        self, prior: NormalPrior, values: Values, parts: Parts
    ) -> tuple[AnyArray, AnyArray, AnyArray]:
        """For the prior's unit normals: a mean, a root of a covariance and its log det."""
        xp, factor = namespace(values[VARIABLES], *prior), prior.factor
        share = 1 / (self.rest + self.scatter * common_scatter(values, parts) ** 2)
        pull = sum(map(xp.multiply, values[VARIABLES], self.cross), self.outputs.pull)
        outputs = self.outputs._replace(pull=pull)
        if self.leverage is not None:
            outputs = self.leverage(outputs, values[VARIABLES])
        precision = share * outputs.precision + self.others.precision
        pull = (
            share * outputs.pull + self.others.pull - (precision * prior.mean).sum(axis=1)
        )

        identity = xp.broadcast_to(np.eye(len(pull))[..., None], precision.shape)
        precision = (precision[:, :, None] * factor).sum(axis=1)
        precision = identity + (factor[:, :, None] * precision[:, None]).sum(axis=0)
        pull = (factor * pull[:, None]).sum(axis=0)
        white, log_det = whiten(
            precision, xp.concatenate([pull[:, None], identity], axis=1)
        )
        root = white[:, 1:].swapaxes(0, 1)
        return (root * white[:, 0]).sum(axis=1), root, -log_det.sum() / 2


def common_scatter(values: Values, parts: Parts) -> AnyArray:
    """Scaled, if all the groups have it or are pooled about it. Otherwise it is 0."""
    if isinstance(parts.sigma_68, MeanSigma68):
        return 0.0
    return values[parts.sigma_68.site] / parts.scaling.spread[-1]


def with_rows(effects: list[Any]) -> list[tuple[Any, slice]]:
    """Each part, and the place of its effects among those of all the parts."""
    ends = np.cumsum([0, *(len(part.sites) for part in effects)]).tolist()
    return list(zip(effects, map(slice, ends[:-1], ends[1:]), strict=True))


def joint_prior(parts: Parts, values: Values) -> NormalPrior:
    """Those of different parts are independent."""
    placed = with_rows(random_effects(parts))
    mean, factor, size = 0.0, 0.0, placed[-1][1].stop
    for part, rows in placed:
        own, ends = part.prior(values, parts.scaling), (rows.start, size - rows.stop)
        mean = mean + namespace(own.mean).pad(own.mean, [ends, (0, 0)])
        factor = factor + namespace(own.factor).pad(own.factor, [ends, ends, (0, 0)])
    return NormalPrior(mean, factor)


def with_padding(part: Any, length: int) -> Any:
    """A part with this many groups. Those that are added repeat its last one."""
    rows = np.minimum(np.arange(length), part.n_sampled - 1)
    arrays = {
        f.name: getattr(part, f.name) for f in fields(part) if "per group" in f.metadata
    }
    return replace(part, n_sampled=length, **jax.tree.map(lambda a: a[..., rows], arrays))
