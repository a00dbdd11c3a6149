"""The NumPyro model, with the objects integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer.util import log_density

from .coordinates import Layout, Ranges, constrain, population_of
from .data import AnyArray
from .likelihood.tiles import Group
from .likelihood.total import log_likelihood
from .measurement.components import Lines
from .user_prior import Prior

__all__ = ["Affine", "Problem", "Structure", "log_posterior"]


class Affine(NamedTuple):
    """The map ``base + matrix @ variables``, for variables on the last axis."""

    base: AnyArray
    matrix: AnyArray

    def __call__(self, variables: AnyArray) -> AnyArray:
        return self.base + (self.matrix * variables[..., None, :]).sum(axis=-1)


class Structure(NamedTuple):
    """The part of a fit that is compiled in."""

    layout: Layout
    normal: bool
    priors: tuple[Prior, ...] = ()  # of the relation's parameters
    sigma_prior: Prior | None = None
    nu_prior: Prior | None = None


class Problem(NamedTuple):
    """The part of a fit that is passed to the compiled code, in scaled units."""

    groups: tuple[Group, ...]
    ranges: Ranges
    coefficients: Affine | None  # None for a curve, whose lines come from outside
    default_prior: Affine  # to independent unit normals
    user_parameters: Affine  # to the parameters with a user's prior, in their units
    mean: AnyArray  # (K + 1,), the paper's origin
    std: AnyArray  # (K + 1,), the paper's units
    output_spread: AnyArray  # the scaled output's unit, in the data's unit
    nu: AnyArray  # used if nu is fixed


def model(structure: Structure, problem: Problem, lines: tuple[Lines, ...] | None) -> None:
    """Martin & Mortlock 2025, sections 2.3 and 2.4."""
    layout = structure.layout
    variables = numpyro.sample("variables", _flat((layout.n_variables,)))
    numpyro.factor("default prior", -(problem.default_prior(variables) ** 2).sum() / 2)
    for index, prior in enumerate(structure.priors):
        value = problem.user_parameters(variables)[index]
        numpyro.sample(f"parameter {index}", prior.distribution, obs=value)

    sigma_68: Any = numpyro.sample("sigma_68", _flat(()))
    if structure.sigma_prior is None:
        numpyro.factor("sigma_68 prior", _gamma(sigma_68, 1.1, 5 / problem.std[-1]))
    else:
        value = (sigma_68 - problem.ranges.sigma_floor) * problem.output_spread
        numpyro.sample("sigma_68 prior", structure.sigma_prior.distribution, obs=value)

    nu: Any = None if structure.normal else problem.nu
    if structure.nu_prior is not None:
        nu = numpyro.sample("nu", structure.nu_prior.distribution)
    elif layout.free_nu:
        nu = numpyro.sample("nu", _flat(()))
        numpyro.factor("nu prior", _gamma(1 / nu, 4.0, 15.0) - 2 * jnp.log(nu))

    population = _sample_population(layout, problem) if layout.n_gaussians else None
    line = None if problem.coefficients is None else problem.coefficients(variables)
    for index, group in enumerate(problem.groups):
        relation: Any = line if lines is None else lines[index]
        total = log_likelihood(group, relation, sigma_68, nu, population)
        numpyro.factor(f"data {index}", total)


def _flat(shape: tuple[int, ...]) -> Any:
    return dist.ImproperUniform(dist.constraints.real, (), shape, validate_args=False)


def _gamma(value: Any, shape: float, rate: Any) -> Any:
    """The log density without its constant, whose log gamma would slow the sampler."""
    return ((shape - 1) * jnp.log(value) - rate * value).sum()


def _sample_population(layout: Layout, problem: Problem) -> Any:
    """Weak priors, in the paper's units, that are the same for every Gaussian."""
    mean, std = problem.mean[:-1, None], problem.std[:-1, None]
    rows = np.tril_indices(layout.n_inputs, -1)[0]
    values = {
        "weights": numpyro.sample("weights", _flat((layout.n_gaussians,))),
        "means": numpyro.sample("means", dist.Normal(mean, 2 * std, validate_args=False)),
        "widths": numpyro.sample("widths", _flat((layout.n_inputs, layout.n_gaussians))),
        "tilts": numpyro.sample("tilts", dist.Normal(0, std[rows], validate_args=False)),
    }
    numpyro.factor("weights prior", _gamma(values["weights"], 2.0, 0.0))  # Dirichlet(2)
    # This has no density at zero width, where the slope would be undefined.
    numpyro.factor("widths prior", _gamma(values["widths"], 2.0, 1 / std))
    return population_of(values, jnp)


def log_posterior(
    structure: Structure,
    position: jax.Array,
    problem: Problem,
    lines: tuple[Lines, ...] | None = None,
) -> jax.Array:
    """The log density of an unbounded position, up to a constant."""
    values, log_jacobian = constrain(position, structure.layout, problem.ranges, jnp)
    return log_density(model, (structure, problem, lines), {}, values)[0] + log_jacobian
