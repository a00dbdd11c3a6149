"""Inputs that were measured once for each group, such as the mass of a host galaxy.

A group's objects then share one error, which does not average away. So we sample the true
value, and given that, each object's input is exact::

    true input of a group ~ Normal(mean + slopes . its other inputs, covariance)
    its measurement       ~ Normal(true input, error)

The population is of the groups, and is always sampled since they are few. It has the priors
of population/joint.py, and the slopes are Normal(0, 1) in the paper's scaled units.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ..arrays import AnyArray, Array, log_sum, namespace
from ..data import Data, Scaling
from ..measurement.components import Components
from ..measurement.inputs import all_components
from ..measurement.moments import merged
from ..part import Part, RoughFit, Values
from ..population.gaussians import Mixture, condition, unknown_extent
from ..population.joint import CENTRE_SD, WIDTH_SHAPE, gaussian_priors
from ..products import gather
from ..stated_prior import StatedPrior
from ..trees import compiled_in, per_group
from .effects import BY_GROUP, Information, NormalPrior, RandomEffects

_MEAN, _SLOPES = "group_inputs.mean", "group_inputs.slopes"
#: A square root of the population's scaled covariance.
POPULATION_FACTOR = "group_inputs.factor"
_LEAST_ERROR = 1e-6  # scaled. It stands in for an error of zero, which has no density.


def true_input(axis: int) -> str:
    """The name of an input's true values (G,)."""
    return f"{BY_GROUP}true.{axis}"


@dataclass(frozen=True, kw_only=True)
class GroupInputs(RandomEffects):
    """Its effects are the scaled true values of J inputs."""

    axes: tuple[int, ...] = compiled_in()  # of those inputs
    listed: AnyArray = per_group()  # (J, G), the values in the data
    measured: Components = per_group()
    others: AnyArray = per_group()  # (K - J, G), each group's mean of the other inputs

    @classmethod
    def of_groups(cls, data: Data, index: Array, axes: tuple[int, ...]) -> Self:
        """``data`` is scaled, and still has these inputs' errors."""
        own = data.take(np.unique(index, return_index=True)[1]).with_inputs(list(axes))
        measured = all_components(own, own.inputs, True, unknown_extent(own))
        floor = _LEAST_ERROR**2 * np.eye(len(measured.cov))[..., None, None]
        others = np.delete(data.inputs, axes, axis=0)
        others = (others - others.mean(axis=1, keepdims=True)) / np.bincount(index)[index]
        return cls(
            np.int64(own.size),
            index,
            axes=axes,
            listed=own.inputs,
            measured=measured._replace(cov=measured.cov + floor),
            others=np.reshape([np.bincount(index, row) for row in others], (-1, own.size)),
        )

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(f"group_inputs.standard_{axis}" for axis in self.axes)

    def prior(self, values: Values, scaling: Scaling) -> NormalPrior:
        trend = (values[_SLOPES][..., None] * self.others).sum(axis=1)
        return NormalPrior(
            values[_MEAN][:, None] + trend, values[POPULATION_FACTOR][..., None]
        )

    def outcome(self, effects: AnyArray, values: Values, scaling: Scaling) -> Values:
        return {
            true_input(axis): scaling.centre[axis] + scaling.spread[axis] * row
            for axis, row in zip(self.axes, effects, strict=True)
        }

    def sample(self, values: Values, scaling: Scaling) -> Values:
        own, size = super().sample(values, scaling), len(self.axes)
        # A measurement's likelihood is its density in a population of no width.
        true = self._scaled(own, scaling)[:, None]
        points = Mixture(np.ones((1, 1)), true, np.zeros((size, size, 1, 1)))
        log_p = log_sum(condition(self.measured, points).log_weight)
        with self.plate():
            numpyro.factor("group_inputs.measured", self.counted(len(log_p)) * log_p)
        return own

    def _scaled(self, values: Values, scaling: Scaling) -> AnyArray:
        rows = [
            (values[true_input(axis)] - scaling.centre[axis]) / scaling.spread[axis]
            for axis in self.axes
        ]
        return namespace(*rows).stack(rows)

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        places = np.eye(len(scaling.spread) - 1)[list(self.axes), :, None]
        shifts = zip(places, self._scaled(values, scaling) - self.listed, strict=True)
        return ingredients._replace(
            input_shift=sum(place * gather(row, self.index) for place, row in shifts)
        )

    def diagnosed(self) -> list[tuple[str, int]]:
        return [
            (true_input(axis), group) for axis in self.axes for group in range(self.count)
        ]

    def with_priors(self, rough: RoughFit) -> Self:
        # A limit alone has no mean, so take each within a population of twice the spread.
        size = len(self.axes)
        broad = Mixture(np.ones(1), np.zeros((size, 1)), 2**2 * np.eye(size)[..., None])
        own = merged(condition(self.measured, broad))
        means, variances = own.inputs[:, 0], np.einsum("kkg->kg", own.cov[:-1, :-1, 0])
        known = Information.of_estimates(means, 1 / variances)
        known = known._replace(precision=known.precision - np.eye(size)[..., None] / 2**2)
        return replace(self, n_sampled=int(self.count), rough_effects=means, known=known)


@dataclass(frozen=True)
class GroupInputPopulation(Part):
    """One Gaussian, in scaled units. It is kept with the posterior, but is not reported."""

    axes: tuple[int, ...] = compiled_in()

    def sample(self, values: Values, scaling: Scaling) -> Values:
        def standard(name: str, prior: Any, *shape: int) -> AnyArray:
            if not all(shape):
                return jnp.zeros(shape)
            return numpyro.sample(f"group_inputs.{name}", prior.expand(shape).to_event())

        size, identity = len(self.axes), np.eye(len(scaling.std))
        mean, std = (
            (identity[list(self.axes)] * a).sum(1) for a in (scaling.mean, scaling.std)
        )
        others = (np.delete(identity[:-1], self.axes, axis=0) * scaling.std).sum(axis=1)
        centres = standard("centres", dist.Normal(0.0, CENTRE_SD), size)
        slopes = standard("trends", dist.Normal(), size, len(others)) / others
        factor = np.eye(size) * standard("widths", dist.Gamma(WIDTH_SHAPE, 1.0), size)
        below = np.eye(size**2)[np.tri(size, k=-1).ravel() > 0].reshape(-1, size, size)
        factor += (below * standard("tilts", dist.Normal(), len(below))[:, None, None]).sum(
            0
        )
        own = {
            _MEAN: mean + std * centres,
            _SLOPES: std[:, None] * slopes,
            POPULATION_FACTOR: std[:, None] * factor,
        }
        return {name: numpyro.deterministic(name, value) for name, value in own.items()}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        stated = gaussian_priors("groups'", scaling, self.axes)
        for axis in self.axes if len(self.axes) < len(scaling.std) - 1 else ():
            name = "change in the groups' mean {} for one sigma of another input"
            stated.append(StatedPrior.normal(name, axis, 0, scaling.moments()[axis, 1]))
        return stated
