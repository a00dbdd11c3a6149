"""Scatter whose log width is linear in the true inputs."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..data import AnyArray, Array, Scaling
from ..measurement.components import Components
from ..part import Declaration, RoughFit, Unknown, Values
from ..trees import compiled_in
from .form import Form

__all__ = ["SigmaSlopes", "Varying"]

_MOST = 60.0  # the log of a stretch, beyond which its square could overflow
_WIDEST = 1.5  # in robust spreads: a few far inputs must not narrow the prior


@dataclass(frozen=True)
class Varying(Form):
    """ln width = ln sigma_68 + sigma_slope . (true inputs - their measured median)."""

    n_inputs: int = compiled_in()

    varies = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(d.name for d in self.declarations())

    def declarations(self) -> tuple[Declaration, ...]:
        if self.n_inputs == 1:
            return (Declaration("sigma_slope", r"$s_\sigma$", per_input=0),)
        return tuple(
            Declaration(f"sigma_slope_{k}", rf"$s_{{\sigma,{k}}}$", per_input=k)
            for k in range(self.n_inputs)
        )

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        return (SigmaSlopes(np.minimum(rough.scaling.std[:-1], _WIDEST), self.names),)

    def restore(self, values: Values, scaling: Scaling) -> Values:
        return {n: values[n] / s for n, s in zip(self.names, scaling.spread, strict=False)}

    def scale(self, draws: Values, scaling: Scaling) -> Values:
        return {n: draws[n] * s for n, s in zip(self.names, scaling.spread, strict=False)}

    def prepare(self, values: Values, xp: ModuleType = np) -> AnyArray:
        return xp.stack([values[name] for name in self.names])

    def log_stretch(
        self, own: AnyArray, components: Components, exact: AnyArray, xp: ModuleType = np
    ) -> AnyArray:
        """A noisy component gets the root mean square of the width over its true inputs."""
        slopes = own.reshape(self.n_inputs, 1, -1)
        if len(components.cov) == 1:
            return xp.clip((slopes * exact).sum(axis=0), -_MOST, _MOST)
        inputs = components.values[-len(components.cov) : -1]
        mean = (slopes * inputs).sum(axis=0)
        return xp.clip(mean + self.log_variance(own, components), -_MOST, _MOST)

    def log_variance(self, own: AnyArray, components: Components) -> AnyArray:
        """The variance of the log width within each noisy component."""
        slopes = own.reshape(self.n_inputs, 1, -1)
        return (slopes * (components.cov[:-1, :-1] * slopes).sum(axis=1)).sum(axis=0)

    def stretch_at(self, values: Values, inputs: Array) -> Array:
        total = (self.prepare(values)[..., None] * inputs).sum(axis=0)
        return np.exp(np.clip(total, -_MOST, _MOST))


@dataclass(frozen=True)
class SigmaSlopes(Unknown):
    """Each is Normal(0, 2) for a step of its input's spread."""

    steps: AnyArray  # (K,)
    names: tuple[str, ...] = compiled_in()

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def diagnosed(self) -> tuple[str, ...]:
        return self.names

    def prior(self, values: Values) -> None:
        from numpyro import distributions as dist
        from numpyro import sample

        for index, name in enumerate(self.names):
            sample(name, dist.Normal(0.0, 2.0), obs=values[name] * self.steps[index])

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        return {name: raw[..., index] for index, name in enumerate(self.names)}, 0.0

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        return np.zeros(self.size), 1 / (rough.scaling.std[:-1] * np.sqrt(rough.size))
