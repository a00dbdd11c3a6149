"""Parameters whose values in the groups come from one distribution (partial pooling).

    (parameters of a group, ln of its sigma_68) ~ Normal(means, covariance)

The means have the priors of a fit with no groups. For sigma_68, that prior is on the
median. The covariance is a spread for each effect (see spread.py), and a correlation matrix
with a uniform prior. These are for combinations of the parameters that are orthonormal over
the data, such as a line's height at the mean input and its slope. So the result does not
depend on where the inputs have their zero.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

from ..arrays import AnyArray, namespace
from ..data import Scaling
from ..part import Declaration, Part, RoughFit, Values
from ..scatter.correlation import correlation_factor
from ..scatter.sigma_68 import SIGMA_68
from ..sites import SoftClip, finite, log_width, sample
from ..stated_prior import StatedPrior
from ..trees import compiled_in, per_group
from .effects import BY_GROUP, NormalPrior
from .groups import SIGMA_GROUP
from .means import mean_offsets
from .parameters import GROUP_SIGMA_68, GroupParameters, with_corner
from .spread import GENEROSITY, SpreadPrior

MEDIAN_SIGMA_68 = "pool.median_sigma_68"
#: Square roots of the covariance: of the parameters and ln sigma_68, and of the effects.
FACTOR, _WHITENED_FACTOR = "pool.factor", "pool.whitened_factor"
#: How far each group's relation lies above the mean one, on average over the data.
POOLED_OFFSETS = BY_GROUP + "pool.offsets"
_LOG_SCATTER_PRIOR = 1.0  # a half-normal's scale, for the spread of ln sigma_68


def _spread_site(row: int) -> str:
    return f"pool.spread_{row}"


@dataclass(frozen=True, kw_only=True)
class Pooled(GroupParameters):
    """Its effects are the distances from the means, and then the scaled ln sigma_68."""

    # A value that would cross a bound is bent back, within about one unit of it.
    centres: AnyArray = None  # (J, 1)
    units: AnyArray = None  # (J, 1)
    bounds_in_units: AnyArray = None  # (2, J, 1), from those centres
    level: AnyArray = None  # (J, 1); see `RoughGroups`
    trend: AnyArray = per_group(default=None)  # see means.py
    as_offsets: bool = compiled_in(default=False)  # whether to report `POOLED_OFFSETS`

    @property
    def sites(self) -> tuple[str, ...]:
        size = len(self.names) + self.with_scatter
        return tuple(f"pool.standard_{row}" for row in range(size))

    @property
    def spreads(self) -> tuple[str, ...]:
        return tuple(map(_spread_site, range(len(self.names))))

    def prior(self, values: Values, scaling: Scaling) -> NormalPrior:
        mean = np.zeros((len(self.sites), 1))
        if self.with_scatter:
            median = values[MEDIAN_SIGMA_68] / scaling.spread[-1]
            mean = np.eye(len(mean))[:, -1:] * namespace(median).log(median)
        if self.trend is not None:
            mean = mean + self.level * mean_offsets(self.trend, values)
        return NormalPrior(mean, values[_WHITENED_FACTOR][..., None])

    def outcome(self, effects: AnyArray, values: Values, scaling: Scaling) -> Values:
        xp, own = namespace(effects), {}
        if self.names:
            means = xp.stack([values[name] for name in self.names])[:, None]
            change = (means - self.centres + self.unwhitened(effects)) / self.units
            rows = self.centres + self.units * SoftClip(*self.bounds_in_units)(change)
            own = {BY_GROUP + name: row for name, row in zip(self.names, rows, strict=True)}
        if self.with_scatter:
            own[GROUP_SIGMA_68] = scaling.spread[-1] * xp.exp(effects[-1])
        if self.as_offsets:
            own[POOLED_OFFSETS] = scaling.spread[-1] * (self.level * effects).sum(axis=0)
        return own

    def with_priors(self, rough: RoughFit) -> Self:
        groups, columns = rough.groups, self.columns(rough)
        assert groups is not None
        centres = groups.parameters.values[columns, None]
        bounds = groups.parameters.bounds[:, columns, None]
        # Well below the error of a mean, so that the bend hardly changes the distribution.
        units = groups.errors[columns].min(axis=1, keepdims=True) / np.sqrt(self.count)
        effects = groups.effects[columns]
        if self.with_scatter:
            effects = np.vstack([effects, np.log(groups.scatter[0])])
        return replace(
            self,
            n_sampled=int(self.count),
            whitening=groups.whitening[np.ix_(columns, columns)],
            centres=centres,
            units=units,
            bounds_in_units=finite((bounds - centres) / units),
            level=np.append(groups.level[columns], [0.0] * self.with_scatter)[:, None],
            rough_effects=effects,
        )


@dataclass(frozen=True)
class PooledCovariance(Part):
    """The covariance of a `Pooled` part's effects, and the spreads that it reports."""

    names: tuple[str, ...] = compiled_in()
    with_scatter: bool = compiled_in()
    whitening: AnyArray = None  # as in `GroupParameters`
    priors: tuple[SpreadPrior, ...] = ()  # for each effect
    level: AnyArray = None  # this and the next are as in `Pooled`
    as_offsets: bool = compiled_in(default=False)

    def declarations(self) -> tuple[Declaration, ...]:
        own = (Declaration(f"{name}_spread", difference_of=name) for name in self.names)
        scatter = Declaration("sigma_68_spread", r"$\sigma_{68}$ spread", output_power=1)
        return (*[SIGMA_GROUP] * self.as_offsets, *own, *[scatter] * self.with_scatter)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        sites = list(map(_spread_site, range(len(self.priors))))
        own = {s: self.priors[j].sample(s) for j, s in enumerate(sites[: len(self.names)])}
        whitening = self.whitening
        if self.with_scatter:
            prior = dist.HalfNormal(self.priors[-1].scale)
            coordinates = [*log_width(*self.priors[-1][1:]), ExpTransform()]
            own[sites[-1]] = sample(sites[-1], prior, coordinates, (0, np.inf))
            whitening = with_corner(whitening[..., None], 1.0)[..., 0]

        whitened = jnp.stack(list(own.values()))[:, None] * correlation_factor(
            "pool", len(own)
        )
        factor = (whitening[..., None] * whitened).sum(axis=1)
        derived = {_WHITENED_FACTOR: whitened, FACTOR: factor}
        for name, row in zip(self.names, factor, strict=False):
            derived[f"{name}_spread"] = jnp.sqrt((row**2).sum())
        if self.as_offsets:
            heights = scaling.spread[-1] * (self.level * whitened).sum(axis=0)
            derived[SIGMA_GROUP.name] = jnp.sqrt((heights**2).sum())
        if self.with_scatter:  # the mean and standard deviation of a log-normal
            variance = own[sites[-1]] ** 2
            mean = derived[SIGMA_68.name] = values[MEDIAN_SIGMA_68] * jnp.exp(variance / 2)
            derived["sigma_68_spread"] = mean * jnp.sqrt(jnp.expm1(variance))
        return own | {k: numpyro.deterministic(k, a) for k, a in derived.items()}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        unit = scaling.spread[-1]
        stated = [
            prior.stated(f"rms spread of the relation due to {name}", unit)
            for name, prior in zip(self.names, self.priors, strict=False)
        ]
        if self.with_scatter:
            name = "spread of the log of sigma_68"
            stated.append(
                StatedPrior.of(name, None, "HalfNormal", scale=_LOG_SCATTER_PRIOR)
            )
        if len(stated) > 1:
            name = "correlations of the pooled parameters"
            stated.append(StatedPrior.of(name, None, "LKJ", concentration=1))
        return stated

    def with_priors(self, rough: RoughFit) -> Self:
        groups, scale = rough.groups, GENEROSITY * rough.prior_scale
        assert groups is not None
        columns = [groups.parameters.names.index(name) for name in self.names]
        priors = [
            SpreadPrior.of(scale, groups.effects[i], np.median(groups.effect_errors[i]))
            for i in columns
        ]
        if self.with_scatter:  # n objects measure the log of a width to 1 / sqrt(2 n)
            logs = np.log(groups.scatter[0])
            error = np.sqrt(len(logs) / (2 * rough.data.size))
            priors.append(SpreadPrior.of(_LOG_SCATTER_PRIOR, logs - logs.mean(), error))
        whitening = groups.whitening[np.ix_(columns, columns)]
        level = groups.level[columns, None]
        return replace(self, whitening=whitening, priors=tuple(priors), level=level)

    def start(self, rough: RoughFit) -> Values:
        return {_spread_site(row): prior.guess for row, prior in enumerate(self.priors)}
