"""Parameters of which each group has its own, independent value (fixed effects).

    value of a group ~ the user's prior, or a wide default, within the parameter's bounds

What the posterior reports by the parameter's own name is the mean over the groups.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform

from ..arrays import AnyArray, Array, namespace
from ..data import Scaling
from ..part import RoughFit, Values
from ..relation.prior import COEFFICIENTS
from ..scatter.sigma_68 import Sigma68
from ..sites import SoftClip, finite, sample, width_at
from ..stated_prior import StatedPrior
from ..trees import compiled_in, per_group
from ..user_prior import UserPrior
from .effects import BY_GROUP, Information, NormalPrior
from .parameters import GROUP_SIGMA_68, GroupParameters, with_corner

# These affect only the sampler's speed. It approximates each effect's prior by a normal
# that is this many times wider than the scale of the wide priors.
_VAGUE = 100
# Within this many errors of a bound, or for a scatter, a site's transform keeps its
# coordinate within about this distance of zero.
_NEAR, _HELD = 3, 2


@dataclass(frozen=True, kw_only=True)
class Varied(GroupParameters):
    """Its effects are the changes from a rough fit of each group."""

    #: For each parameter, the user's prior, or "normal" or "uniform".
    priors: tuple[UserPrior | str, ...] = compiled_in(default=())
    centres: AnyArray = None  # (J,), at which the rest of the model holds the parameters
    widths: AnyArray = None  # (J,), of the normal priors about those
    bounds: AnyArray = None  # (2, J)
    rough: AnyArray = per_group(default=None)  # (J, G)
    errors: AnyArray = per_group(default=None)  # (J, G), roughly
    bounds_in_errors: AnyArray = per_group(default=None)  # (2, J, G), from the rough fit
    sigma_68: Sigma68 | None = None  # which has the prior on each group's scatter
    rough_scatter: AnyArray = per_group(default=None)  # (3, G); see `log_width`
    scales: AnyArray = None  # of the effects, far beyond any that the data could allow

    @property
    def sites(self) -> tuple[str, ...]:
        own = (BY_GROUP + name for name in self.names)
        return (*own, *[GROUP_SIGMA_68] * self.with_scatter)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        own = {}
        with self.plate():
            for j, site in enumerate(self.sites[: len(self.names)]):
                coordinates = (
                    SoftClip(*self.bounds_in_errors[:, j]),
                    AffineTransform(self.rough[j], self.errors[j]),
                )
                own[site] = sample(site, self._prior(j), coordinates, self.bounds[:, j])
            if self.sigma_68 is not None:
                width = replace(self.sigma_68, rough=tuple(self.rough_scatter))
                own |= width.sample(values, scaling)
        means = {k: numpyro.deterministic(k, a) for k, a in self._means(own).items()}
        # The relation that stands for all of the groups has those means too.
        coefficients = values[COEFFICIENTS]
        for j, name in enumerate(self.names):
            coefficients += self.matrix[:, j] * (means[name] - self.centres[j])
        return own | means | {COEFFICIENTS: coefficients}

    def _prior(self, j: int) -> Any:
        if isinstance(prior := self.priors[j], UserPrior):
            return prior.distribution
        if prior == "uniform":
            return dist.Uniform(*self.bounds[:, j])
        return dist.Normal(self.centres[j], self.widths[j])

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        stated = []
        for j, name in enumerate(self.names):
            own, bounds = (f"{name} of each group", name), self.bounds[:, j]
            if self.priors[j] == "uniform":
                stated.append(StatedPrior.uniform(*own, bounds))
            elif self.priors[j] == "normal":
                moments = self.centres[j], self.widths[j]
                stated.append(StatedPrior.normal(*own, *moments, bounds))
        if self.sigma_68 is not None:
            stated += self.sigma_68.stated_priors(scaling, "sigma_68 of each group")
        return stated

    def _means(self, own: Values) -> Values:
        return {
            site.removeprefix(BY_GROUP): (self.counted(len(each)) * each).sum() / self.count
            for site, each in own.items()
        }

    # The rest serves the sampler.

    def prior(self, values: Values, scaling: Scaling) -> NormalPrior:
        size = len(self.sites)
        return NormalPrior(np.zeros((size, 1)), (np.eye(size) * self.scales)[..., None])

    def coordinates(self, standard: AnyArray, effects: AnyArray) -> AnyArray:
        own = self.unwhitened(effects) / self.errors
        return namespace(effects).concatenate([own, effects[len(self.names) :]])

    def outcome(self, effects: AnyArray, values: Values, scaling: Scaling) -> Values:
        clipped = SoftClip(*self.bounds_in_errors)(self.unwhitened(effects) / self.errors)
        own = dict(zip(self.sites, self.rough + self.errors * clipped, strict=False))
        if self.with_scatter:
            own[GROUP_SIGMA_68] = width_at(effects[-1], *self.rough_scatter)
        return own | self._means(own)

    def with_priors(self, rough: RoughFit) -> Self:
        groups, columns = rough.groups, self.columns(rough)
        assert groups is not None
        parameters, unit = groups.parameters, rough.scaling.spread[-1]
        centres, bounds = parameters.values[columns], parameters.bounds[:, columns]
        own, ranges = groups.values[columns], np.ptp(bounds, axis=0)
        errors = np.minimum(groups.errors[columns], ranges[:, None] / 4)
        kinds = np.where(np.isfinite(ranges), "uniform", "normal").tolist()
        scales = [rough.prior_scale] * len(columns) + [1.0] * self.with_scatter
        varied = replace(
            self,
            n_sampled=int(self.count),
            whitening=groups.whitening[np.ix_(columns, columns)],
            priors=tuple(
                parameters.priors[i] or kind for i, kind in zip(columns, kinds, strict=True)
            ),
            centres=centres,
            widths=groups.prior_widths[columns],
            bounds=bounds,
            rough=own,
            errors=errors,
            bounds_in_errors=finite((bounds[..., None] - own) / errors),
            sigma_68=self.sigma_68 and self.sigma_68.with_priors(rough),
            rough_scatter=np.vstack([unit * groups.scatter, np.bincount(self.index)]),
            scales=_VAGUE * np.array(scales),
            rough_effects=np.zeros((len(scales), self.count)),
        )
        return replace(varied, known=varied._approximate_priors())

    def _approximate_priors(self) -> Information:
        centres, widths = self._moments()[..., None]
        near = np.abs(self.bounds_in_errors).min(axis=0) < _NEAR
        weights = 1 / widths**2 + near / (_HELD * self.errors) ** 2
        precision = np.einsum("ij,ik,ig->jkg", self.whitening, self.whitening, weights)
        pull = self.whitening.T @ ((centres - self.rough) / widths**2)
        if not self.with_scatter:
            return Information(precision, pull)
        return Information(
            with_corner(precision, _HELD**-2), np.pad(pull, [(0, 1), (0, 0)])
        )

    def _moments(self) -> Array:
        """(2, J): the mean and the standard deviation of each prior, if it has them."""
        moments = np.stack([self.centres, self.widths])
        for j, prior in enumerate(self.priors):
            if isinstance(prior, UserPrior) and np.isfinite(prior.std()):
                moments[:, j] = prior.centre(), prior.std()
        return moments
