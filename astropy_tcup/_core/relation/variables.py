"""The relation's unknowns: well-scaled variables for its free parameters."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..data import AnyArray, Array
from ..part import RoughFit, Unknown, Values
from ..runtime.trees import compiled_in, host_only
from ..transforms import UNBOUNDED, confine
from ..user_prior import UserPrior
from .curve import Function
from .parameters import Parameters

__all__ = ["Affine", "Variables"]

_NAME = "relation.variables"


class Affine(NamedTuple):
    """The map ``base + matrix @ variables``, for variables on the last axis."""

    base: AnyArray
    matrix: AnyArray

    def __call__(self, variables: AnyArray) -> AnyArray:
        return self.base + (self.matrix * variables[..., None, :]).sum(axis=-1)


@dataclass(frozen=True)
class Variables(Unknown):
    """D variables, one for each free parameter."""

    to_parameters: Affine  # to all P, in the data's units
    to_coefficients: Affine | None  # of a linear relation, with no loss of digits
    to_standard: Affine  # to the numbers that have the default prior
    bounds: AnyArray | None  # (2, D), or None if there are none
    user_priors: tuple[tuple[int, UserPrior], ...] = compiled_in()  # by parameter
    parameters: Parameters = host_only()
    owners: Array = host_only()  # (D,), the index of each one's parameter
    standard_owners: Array = host_only()  # the same for the standard numbers
    starts: list[Array] = host_only()  # each (D,), the most promising first
    widths: Array = host_only()  # (D,), a rough posterior width for unit noise
    curve: Function | None = host_only(default=None)
    degenerate: tuple[str, ...] = host_only(default=())  # whose effects cancel exactly

    @property
    def size(self) -> int:
        return int(self.to_parameters.matrix.shape[1])

    @property
    def diagnosed(self) -> tuple[str, ...]:
        return tuple(np.array(self.parameters.names)[self.parameters.free].tolist())

    def prior(self, values: Values) -> None:
        """For a plane, the standard numbers are the paper's intercept and slopes."""
        from numpyro import distributions as dist
        from numpyro import sample

        variables = values[_NAME]
        sample("coefficients", dist.Normal(0.0, 2.0), obs=self.to_standard(variables))
        for index, prior in self.user_priors:
            value = self.to_parameters(variables)[index]
            sample(f"parameter {index}", prior.distribution, obs=value)

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        if self.bounds is None:
            return {_NAME: raw}, 0.0
        variables, log_jacobian = confine(raw, self.bounds, xp)
        return {_NAME: variables}, log_jacobian

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        return rough.variables, np.hypot(rough.scatter, rough.error) * self.widths

    def line(self, values: Values) -> AnyArray:
        """The coefficients of a linear relation."""
        assert self.to_coefficients is not None
        return self.to_coefficients(values[_NAME])

    def all_parameters(self, values: Values) -> Array:
        """(..., P), in the data's units, with the tied ones not yet filled in."""
        parameters, free = self.to_parameters(values[_NAME]), self.parameters.free
        bounds = self.parameters.bounds[:, free]
        parameters[..., free] = np.clip(parameters[..., free], *bounds)
        return parameters

    def restore(self, values: Values) -> Values:
        """Draws of every parameter by its name, in the data's units."""
        parameters = self.all_parameters(values)
        if self.curve is not None:
            parameters = self.curve.tie(parameters)
        return dict(zip(self.parameters.names, parameters.T, strict=True))

    def named(self, variables: Array) -> Values:
        """As `restore`, for one set of variables (D,)."""
        return {k: v[0] for k, v in self.restore({_NAME: variables[None]}).items()}

    def typical(self, values: Values) -> Values:
        """As `named`, for the median of some draws."""
        return self.named(np.median(values[_NAME], axis=0))

    def diagnose(self, values: Values) -> dict[str, Any]:
        draws, standard = values[_NAME], self.to_standard
        # To first order, the prior's force shifts the mean by this many posterior sigmas.
        force = standard(draws.mean(axis=0)) @ standard.matrix / 2**2
        return {
            "prior_pull": float(np.std(draws @ force)),
            "unconstrained": self._unconstrained(draws),
        }

    def _unconstrained(self, draws: Array) -> tuple[str, ...]:
        """Parameters whose posterior is not much narrower than their default prior."""
        share = (draws @ self.to_standard.matrix.T).std(axis=0) / 2
        # A curve's default prior is far wider than any measured parameter could be.
        loose = set(self.standard_owners[share > (0.8 if self.curve is None else 0.2)])
        if self.curve is not None and self.bounds is not None:
            span = np.ptp(self.bounds, axis=0)
            flat = (draws.std(axis=0) > 0.8 * span / np.sqrt(12)) & (span < UNBOUNDED)
            loose |= {i for i in self.owners[flat] if self.parameters.priors[i] is None}
        return tuple(
            name
            for index, name in enumerate(self.parameters.names)
            if index in loose or name in self.degenerate
        )
