"""The relation's unknowns: well-scaled variables for its free parameters."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from ..data import AnyArray, Array
from ..part import RoughFit, Unknown, Values
from ..transforms import UNBOUNDED, confine
from ..trees import compiled_in, host_only
from ..user_prior import UserPrior
from .curve import Function
from .default_prior import STANDARD_WIDTH, Affine, DefaultPrior
from .dilution import Dilution
from .isotropy import Isotropy, Turning
from .linear import Tie
from .parameters import Parameters

__all__ = ["Funnel", "Variables"]

_NAME = "relation.variables"


class Funnel(NamedTuple):
    """Variables are sampled as distances from an apex, in units of the total scatter.

    Where most points are limits, the line can sink as far as the scatter can grow. In
    these units that posterior is nearly normal (Olsen 1978).
    """

    apex: AnyArray  # (D,), about where the relation would be with no scatter
    error: AnyArray  # of a typical residual
    scatter: AnyArray  # at which the units are the plain ones
    power: AnyArray  # 0 under the paper's priors, which leave no funnel; otherwise 1

    def log_stretch(self, scatter: AnyArray, xp: ModuleType = np) -> AnyArray:
        ratio = (scatter**2 + self.error**2) / (self.scatter**2 + self.error**2)
        return self.power * xp.log(ratio) / 2

    def stretch(
        self, variables: AnyArray, log_stretch: AnyArray, xp: ModuleType
    ) -> AnyArray:
        return variables + (variables - self.apex) * xp.expm1(log_stretch)[..., None]


@dataclass(frozen=True)
class Variables(Unknown):
    """D variables, one for each free parameter."""

    to_parameters: Affine  # to all P, in the data's units
    to_coefficients: Affine | None  # of a linear relation, with no loss of digits
    default: DefaultPrior
    bounds: AnyArray | None  # (2, D), or None if there are none
    user_priors: tuple[tuple[int, UserPrior], ...] = compiled_in()  # by parameter
    parameters: Parameters = host_only()
    owners: Array = host_only()  # (D,), the index of each one's parameter
    standard_owners: Array = host_only()  # the same for the standard numbers
    starts: list[Array] = host_only()  # each (D,), the most promising first
    widths: Array = host_only()  # (D,), a rough posterior width for unit noise
    wider: DefaultPrior | None = host_only()  # the wide prior, unless it is the default
    output_reach: float = host_only()  # the scale of the wide prior on the scatter
    curve: Function | None = host_only(default=None)
    tie: Tie | None = host_only(default=None)  # of a linear relation
    degenerate: tuple[str, ...] = host_only(default=())  # whose effects cancel exactly
    passed_over: Array | None = host_only(default=None)  # (D,), see `search_curves`
    apex: Array | None = host_only(default=None)  # (D,), for a `Funnel`
    funnel: Funnel | None = None
    dilution: Dilution | None = None
    isotropy: Isotropy | None = None  # in place of the default prior
    turning: Turning | None = None

    @property
    def size(self) -> int:
        return int(self.to_parameters.matrix.shape[1])

    @property
    def diagnosed(self) -> tuple[str, ...]:
        return tuple(np.array(self.parameters.names)[self.parameters.free].tolist())

    def prior(self, values: Values) -> None:
        """For the paper's plane, the standard numbers are its intercept and slopes."""
        from jax import numpy as jnp
        from numpyro import distributions as dist
        from numpyro import factor, sample

        variables = values[_NAME]
        standard = self.default.to_standard(variables)
        sample("coefficients", dist.Normal(0.0, STANDARD_WIDTH), obs=standard)
        if self.default.lean is not None:
            factor("lean", self.default.log_lean(variables, jnp))
        if self.isotropy is not None:
            factor("isotropy", self.isotropy.log_density(variables, jnp))
        for index, prior in self.user_priors:
            value = self.to_parameters(variables)[index]
            sample(f"parameter {index}", prior.distribution, obs=value)

    def log_default(self, values: Values) -> Array:
        return self.default.log_density(values[_NAME])

    def widened(self) -> Self:
        if self.wider is None:
            return self
        funnel = self.funnel and self.funnel._replace(power=1.0)
        return replace(self, default=self.wider, wider=None, funnel=funnel)

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        variables, log_jacobian = raw, 0.0
        if self.turning is not None:
            variables, log_jacobian = self.turning.variables(raw, xp)
        elif self.bounds is not None:
            variables, log_jacobian = confine(raw, self.bounds, xp)
        return {_NAME: variables}, log_jacobian

    def leave_funnel(
        self, values: Values, scatter: AnyArray, xp: ModuleType
    ) -> tuple[Values, AnyArray]:
        """A further step of `constrain`, once the scatter is known."""
        if self.funnel is None:
            return values, 0.0
        log_stretch = self.funnel.log_stretch(scatter, xp)
        variables = self.funnel.stretch(values[_NAME], log_stretch, xp)
        return values | {_NAME: variables}, self.size * log_stretch

    def undilute(
        self, values: Values, mean: AnyArray, variance: AnyArray, xp: ModuleType
    ) -> tuple[Values, AnyArray]:
        """Another such step, once the population's moments are known."""
        if self.dilution is None:
            return values, 0.0
        variables, log_jacobian = self.dilution.undo(values[_NAME], mean, variance, xp)
        return values | {_NAME: variables}, log_jacobian

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        position, widths = (
            rough.variables,
            np.hypot(rough.scatter, rough.error) * self.widths,
        )
        if self.turning is not None:
            return self.turning.coordinates(position), widths
        if self.funnel is None:
            return position, widths
        shrink = -self.funnel.log_stretch(rough.scatter)
        return self.funnel.stretch(position, shrink, np), widths * np.exp(shrink)

    def locate(self, parameters: Array) -> Array:
        """The variables of one set of parameters (P,)."""
        base, matrix = self.to_parameters
        return solve_triangular(matrix[self.owners], (parameters - base)[self.owners])

    def of(self, values: Values) -> AnyArray:
        """The variables among some values."""
        return values[_NAME]

    def terms(self, values: Values) -> AnyArray:
        """A linear relation's coefficients, or a curve's parameters."""
        return (self.to_coefficients or self.to_parameters)(values[_NAME])

    def all_parameters(self, values: Values) -> Array:
        """(..., P), in the data's units, with the tied ones not yet filled in."""
        parameters, free = self.to_parameters(values[_NAME]), self.parameters.free
        bounds = self.parameters.bounds[:, free]
        parameters[..., free] = np.clip(parameters[..., free], *bounds)
        return parameters

    def restore(self, values: Values) -> Values:
        """Draws of every parameter by its name, in the data's units."""
        parameters = self.all_parameters(values)
        if tie := self.tie if self.curve is None else self.curve.tie:
            parameters = tie(parameters)
        return dict(zip(self.parameters.names, parameters.T, strict=True))

    def named(self, variables: Array) -> Values:
        """As `restore`, for one set of variables (D,)."""
        return {k: v[0] for k, v in self.restore({_NAME: variables[None]}).items()}

    def centre(self, values: Values) -> Array:
        """The median (D,) of some draws."""
        return np.asarray(np.median(values[_NAME], axis=0))

    def typical(self, values: Values) -> Values:
        """As `named`, for the median of some draws."""
        return self.named(self.centre(values))

    def diagnose(self, values: Values) -> dict[str, Any]:
        passed_over = None if self.passed_over is None else self.named(self.passed_over)
        return {
            "unconstrained": self._unconstrained(values[_NAME]),
            "passed_over": passed_over,
        }

    def pull(self, values: Values) -> Array:
        """For each draw, the log of what the default prior adds, to first order."""
        draws, standard = values[_NAME], self.default.to_standard
        force = standard(draws.mean(axis=0)) @ standard.matrix / STANDARD_WIDTH**2
        return -draws @ force

    def _unconstrained(self, draws: Array) -> tuple[str, ...]:
        """Parameters whose posterior is not much narrower than their default prior."""
        share = (draws @ self.default.to_standard.matrix.T).std(axis=0) / STANDARD_WIDTH
        # The wider a prior is, the less of it a measured parameter could fill.
        paper = 0.8 if self.curve is None else 0.2
        loose = set(self.standard_owners[share > (0.4 if self.wider is None else paper)])
        if self.curve is not None and self.bounds is not None:
            span = np.ptp(self.bounds, axis=0)
            flat = (draws.std(axis=0) > 0.8 * span / np.sqrt(12)) & (span < UNBOUNDED)
            loose |= {i for i in self.owners[flat] if self.parameters.priors[i] is None}
        return tuple(
            name
            for index, name in enumerate(self.parameters.names)
            if index in loose or name in self.degenerate
        )
