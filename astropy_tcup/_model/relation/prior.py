"""The relation's free parameters as NumPyro sites, with their own names and units.

The default prior is a correlated normal. We write it as a chain of normals, each given the
parameters before it. For the paper's line, that is::

    slope     ~ Normal(0, 2 std(y) / std(x))
    intercept ~ Normal(mean(y) - slope mean(x), 2 std(y))
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform
from scipy.linalg import solve_triangular

from ..arrays import TINY, AnyArray, Array
from ..part import Values
from ..sites import SoftClip, finite, sample
from ..stated_prior import StatedPrior, rounded
from ..trees import Tree, compiled_in
from ..user_prior import UserPrior
from .default_prior import DefaultPrior
from .isotropy import Isotropy
from .linear import Coefficients
from .traced import TracedCurve
from .variables import Affine, Variables

VARIABLES = "relation.variables"
#: The scaled coefficients of a linear relation, or all the parameters of a curve.
COEFFICIENTS = "relation.coefficients"
_ROUNDING = 1e-9  # a share of a prior's width that is only the error of the arithmetic


@dataclass(frozen=True)
class RelationPrior(Tree):
    """It stands for the relation in the model. Arrays follow the order of the variables."""

    bounds: AnyArray  # (2, D)
    rough: AnyArray  # (D,), the parameters of a rough fit
    errors: AnyArray  # (D,), roughly, the widths of their posterior
    bounds_in_errors: AnyArray  # (2, D), from the rough fit
    # Each of the next two acts on the parameters less their rough values.
    means: Affine  # of the normal priors
    to_variables: Affine
    to_coefficients: Affine  # from the variables
    widths: AnyArray  # (D,), of the normal priors
    names: tuple[str, ...] = compiled_in()
    #: For each, the user's prior, or "normal", "uniform" or "isotropic".
    priors: tuple[UserPrior | str, ...] = compiled_in()
    skew: AnyArray = None  # (D,), see `curve_prior`
    isotropy: Isotropy | None = None
    curve: TracedCurve | None = None
    #: The names of each pair of neighbouring knots, if both are free.
    rising: tuple[tuple[str, str], ...] = compiled_in(default=())

    def sample(self) -> Values:
        """The free parameters, and the `VARIABLES` and `COEFFICIENTS` that follow."""
        values: Values = {}
        means = self.means.base
        joint = self.rising or self.skew is not None or self.isotropy is not None

        for index, name in reversed(list(enumerate(self.names))):
            rough = self.rough[index]
            coordinates = (
                SoftClip(*self.bounds_in_errors[:, index]),
                AffineTransform(rough, self.errors[index]),
            )
            prior, bounds = self._prior(index, means[index], values), self.bounds[:, index]
            factor = partial(self._log_factor, values) if joint and index == 0 else None
            values[name] = sample(name, prior, coordinates, bounds, factor)
            means = means + self.means.matrix[:, index] * (values[name] - rough)

        variables = numpyro.deterministic(VARIABLES, self._variables(values))
        return values | {
            VARIABLES: variables,
            COEFFICIENTS: self.to_coefficients(variables),
        }

    def _variables(self, values: Values) -> AnyArray:
        return self.to_variables(jnp.array([values[n] for n in self.names]) - self.rough)

    def _log_factor(self, earlier: Values, last: AnyArray) -> AnyArray:
        """What depends on several parameters. It goes with the last to be sampled."""
        values = earlier | {self.names[0]: last}
        variables, log_p = self._variables(values), jnp.zeros(())
        for first, second in self.rising:
            log_p += jnp.where(values[first] <= values[second], 0.0, -np.inf)
        if self.skew is not None:
            tilt = (self.skew * variables).sum()
            log_p += jnp.arcsinh(tilt) - jnp.log1p(tilt**2) / 2
        if self.isotropy is not None:
            log_p += self.isotropy.log_density(variables)
        return log_p

    def _prior(self, index: int, mean: AnyArray, earlier: Values) -> Any:
        if isinstance(prior := self.priors[index], UserPrior):
            return prior.distribution
        if prior == "uniform":
            return dist.Uniform(*self.bounds[:, index])
        if prior == "isotropic":
            # The density is all in `_log_factor`, so this serves only for random draws. A
            # chain of these gives slopes whose direction is uniform.
            assert self.isotropy is not None
            so_far, freedom = dict.fromkeys(self.names, 0) | earlier, 1.0 + len(earlier)
            slopes = self.isotropy.slopes(self._variables(so_far))
            width = self.widths[index] * jnp.sqrt((1 + (slopes**2).sum()) / freedom)
            return dist.StudentT(freedom, 0.0, width).mask(False)
        return dist.Normal(mean, self.widths[index])

    def stated_priors(self) -> list[StatedPrior]:
        """The default priors of `sample`, for the methods section of a paper."""
        stated, isotropic = [], []
        for index, name in reversed(list(enumerate(self.names))):
            if self.priors[index] == "normal":
                stated.append(self._stated_normal(index))
            elif self.priors[index] == "uniform":
                stated.append(StatedPrior.uniform(name, name, self.bounds[:, index]))
            elif self.priors[index] == "isotropic":
                isotropic.append(name)
        remarks = {
            f"for {' and '.join(isotropic)}, uniform in the direction of the relation and "
            "in its distance from the origin": isotropic,
            "with the knots in rising order": self.rising,
            "with a skew that follows Jeffreys' prior": np.any(self.skew),
        }
        return stated + [StatedPrior.words(text) for text, used in remarks.items() if used]

    def _stated_normal(self, index: int) -> StatedPrior:
        name, width = self.names[index], self.widths[index]
        factors = self.means.matrix[index]
        mean = self.means.base[index] - factors @ self.rough
        # A change of this much in a factor could move the mean by one width.
        normal = [prior == "normal" for prior in self.priors]
        steps = width / (np.abs(self.rough) + np.where(normal, self.widths, self.errors))
        terms = {
            other: rounded(factor, min(step, abs(factor)))
            for other, factor, step in zip(self.names, factors, steps, strict=True)
            if abs(factor) > _ROUNDING * step
        }
        stated = StatedPrior.normal(name, name, mean, width, self.bounds[:, index])
        return stated._replace(terms=terms)

    def at(self, values: Values) -> Any:
        """The likelihood's ingredient."""
        own = values[COEFFICIENTS][:, None]
        return (
            Coefficients(own) if self.curve is None else replace(self.curve, parameters=own)
        )

    @classmethod
    def of(
        cls,
        variables: Variables,
        default: DefaultPrior,
        start: Array,
        errors: Array,
    ) -> Self:
        """``start`` is a rough fit, and ``errors`` are those of its variables."""
        owners, size = variables.owners, variables.size
        matrix, bounds = variables.to_parameters.matrix[owners], variables.parameters.bounds
        rough = variables.to_parameters(start)[owners]
        errors = np.linalg.norm(matrix * errors, axis=1)
        errors = np.minimum(errors, np.ptp(bounds[:, owners], axis=0) / 4)

        def per_parameter(per_variable: Array) -> Array:
            return solve_triangular(matrix, per_variable.T, trans="T").T

        kinds = np.full(size, "isotropic" if default.isotropy else "uniform", "O")
        means, widths = Affine(rough.copy(), np.zeros((size, size))), np.ones(size)
        # Each unit normal is solved for its own parameter.
        rows, slopes = default.rows, per_parameter(default.to_standard.matrix)
        own = slopes[np.arange(len(rows)), rows]
        means.base[rows] -= default.to_standard(start) / own
        means.matrix[rows] = np.eye(size)[rows] - slopes / own[:, None]
        kinds[rows], widths[rows] = "normal", 1 / np.abs(own)
        if default.isotropy:  # a slope has a width of 1, and a constant term is far wider
            tilts = np.linalg.norm(per_parameter(default.isotropy.slopes.matrix), axis=0)
            is_slope = tilts * errors > _ROUNDING * np.max(tilts * errors, initial=0)
            widths = np.where(
                is_slope, 1 / (tilts + TINY), 10 * np.abs(rough) + 1e3 * errors
            )
        users = (variables.parameters.priors[owner] for owner in owners)
        return cls(
            bounds[:, owners],
            rough,
            errors,
            finite((bounds[:, owners] - rough) / errors),
            means,
            Affine(start, per_parameter(np.eye(size))),
            variables.to_coefficients or variables.to_parameters,
            widths,
            variables.names,
            tuple(user or kind for user, kind in zip(users, kinds, strict=True)),
            default.skew,
            default.isotropy,
            rising=tuple(
                (variables.names[i], variables.names[j]) for i, j in variables.rising
            ),
        )
