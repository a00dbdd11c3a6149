"""Coordinates in which the relation's parameters are nearly independent normals.

Each site of the model has coordinates of its own, but these follow the other parameters
too. They leave the posterior as it is. A poor approximation only slows the sampler.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space
from scipy.special import lambertw

from .._model.arrays import AnyArray, Array
from .._model.data import Scaling
from .._model.part import Values
from .._model.population.gaussians import Mixture
from .._model.population.joint import JointPopulation, mixture_in
from .._model.relation.prior import VARIABLES
from .._model.relation.variables import Affine
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.sites import SoftClip, finite
from .._model.trees import Tree, compiled_in
from .knots import KnotCoordinates
from .ridge import RidgeCoordinates
from .setup import Setup


@dataclass(frozen=True)
class NonCentring(Tree):
    """Partial non-centring (Papaspiliopoulos, Roberts & Skold 2007, Stat. Sci. 22, 59).

    The errors of the relation may grow with a sampled width, which makes the posterior a
    funnel. With few groups, the intercept is only as sure as sigma_group is small. With
    many limits, the line can sink as far as sigma_68 can grow (Olsen 1978). So we measure
    each variable from a centre, in units that follow that width.
    """

    centre: AnyArray  # (D,)
    share: AnyArray  # (D,), of each variable's precision that depends on the width
    error: AnyArray  # to which the width adds in quadrature, in its own unit
    reference: AnyArray  # the width at which the units are the plain ones
    site: str = compiled_in()  # the name of the width

    def factor(self, earlier: Values) -> AnyArray:
        ratio = (self.reference**2 + self.error**2) / (
            earlier[self.site] ** 2 + self.error**2
        )
        return (1 - self.share + self.share * ratio) ** -0.5


class Dilution(NamedTuple):
    """With a sampled population, we sample a plane's slopes as the noise dilutes them.

    The observed slope is the true one times the reliability, V / (V + error**2), for a
    population of variance V. So the posterior is a curved ridge in the slope and V, which
    this straightens. The first four fields are (K,), in scaled units.
    """

    noise: AnyArray  # a typical error, squared
    mean: AnyArray  # of the first guess at the population
    variance: AnyArray
    between: AnyArray  # the variance of the objects' own means, which adds to that
    to_coefficients: Affine
    to_variables: AnyArray  # the inverse of that map's matrix

    def _reliability(self, variance: AnyArray) -> AnyArray:
        variance = variance + self.between
        variance = variance + self.noise / 20  # below which the slope's prior takes over
        return variance / (variance + self.noise)

    def __call__(
        self, variables: AnyArray, population: Mixture
    ) -> tuple[AnyArray, AnyArray]:
        """The undiluted variables, and the log Jacobian."""
        (mean, variance), slopes = population.moments(), self.to_coefficients(variables)[1:]
        reliability = self._reliability(variance)
        # Along the ridge, the slope goes as the reliability to the power -1 where the
        # data's covariance sets it, and -1/2 where the output's variance does. We take the
        # middle.
        log_gain = 3 / 4 * jnp.log(self._reliability(self.variance) / reliability)
        steeper = slopes * jnp.expm1(log_gain)
        # The plane turns about the mean of the true inputs, and not that of the measured
        # ones.
        lower = steeper * self.mean + (slopes + steeper) * (1 - reliability) * (
            mean - self.mean
        )
        change = jnp.append(-lower.sum(), steeper)
        return Affine(variables, self.to_variables)(change), log_gain.sum()


class Turning(NamedTuple):
    """Coordinates in which a plane with orthogonal scatter turns through the vertical.

    The plane is taken in homogeneous form, u = (variables, 1) times any number, where no
    direction is special. The coordinates reach every plane once, and a right angle from the
    rough fit is at infinity.
    """

    rough: AnyArray  # (D + 1,)
    steps: AnyArray  # (D + 1, D), each moving the plane by about its error
    angles: AnyArray  # (K + 1, D), by which each step turns the plane's normal

    @classmethod
    def about(cls, setup: Setup, slopes: Affine) -> Self:
        """``slopes`` gives the plane's slopes in the data's units."""
        regression, rough = setup.regression, np.append(setup.fits[0].variables, 1.0)
        assert setup.relation.variables.to_coefficients is not None
        # Each of these matrices acts on u.
        last = np.eye(len(rough))[-1]
        coefficients = setup.relation.variables.to_coefficients
        heights = regression.relation.features.T @ np.column_stack(coefficients[::-1])
        sigmas = (np.outer(regression.data.output, last) - heights) / setup.noise
        normal = np.vstack([-np.column_stack(slopes[::-1]), last])
        normal = normal / np.linalg.norm(normal @ rough)
        steps = null_space(((normal @ rough) @ normal)[None])
        _, singular, axes = np.linalg.svd(np.linalg.qr(sigmas @ steps, mode="r"))
        # A step that moves no residual, as on a constant input, must stay finite.
        steps = steps @ axes.T / np.maximum(singular, 1e-9 * singular[0])
        return cls(rough, steps, normal @ steps)

    def _square(self, coordinates: AnyArray) -> AnyArray:
        return (Affine(0.0, self.angles)(coordinates) ** 2).sum()

    def __call__(self, coordinates: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The variables, and the log Jacobian."""
        square = self._square(coordinates)
        plane = Affine(self.rough * jnp.exp(-square / 2), self.steps)(coordinates)
        log_jacobian = jnp.log1p(square) - square / 2 - len(plane) * jnp.log(abs(plane[-1]))
        return plane[:-1] / plane[-1], log_jacobian

    def inverse(self, variables: Array) -> Array:
        basis = np.column_stack([self.rough, self.steps])
        along, *across = np.linalg.solve(basis, np.append(variables, 1.0))
        tangent = np.array(across) / (along or np.finfo(float).eps)
        return tangent * np.exp(-lambertw(self._square(tangent)).real / 2)


@dataclass(frozen=True)
class RelationCoordinates(Tree):
    """The whitened variables less those of a rough fit, over their rough errors."""

    to_parameters: Affine  # to the free ones
    parameter_bounds: AnyArray  # (2, D), or None if there are none
    bounds: AnyArray  # likewise, of the variables
    start: AnyArray  # (D,), the variables of the rough fit
    errors: AnyArray  # (D,)
    names: tuple[str, ...] = compiled_in()
    non_centring: tuple[NonCentring, ...] = ()
    turning: Turning | None = None
    dilution: Dilution | None = None
    ridge: RidgeCoordinates | None = None
    knots: KnotCoordinates | None = None

    @classmethod
    def of(cls, setup: Setup) -> Self:
        rough, best, regression = setup.relation, setup.fits[0], setup.regression
        variables, errors = rough.variables, setup.noise * rough.errors
        own = Affine(*(field[variables.owners] for field in variables.to_parameters))
        plain = cls(own, None, None, best.variables, errors, variables.names)
        # A ridge describes one fit, and random effects would change its least squares.
        shared = regression.shared or regression.effects
        # A broken line's spans all of the data, and so serves for any number of fits.
        serves = len(setup.fits) == 1 or variables.parameters.knots
        if rough.ridge and setup.formula and serves and not shared:
            ridge = RidgeCoordinates.of(rough.ridge, setup.formula, variables)
            plain = replace(plain, ridge=ridge)
        if variables.bounded:
            ends, bounds = variables.parameters.bounds, variables.bounds.copy()
            if variables.parameters.knots:  # their logits keep them within bounds
                knots = KnotCoordinates.of(variables)
                bounds[:, knots.places] = [[-np.inf], [np.inf]]
                plain = replace(plain, knots=knots)
            ends = ends[:, variables.owners]
            return replace(plain, parameter_bounds=ends, bounds=finite(bounds))
        if (isotropy := rough.prior.isotropy) and variables.size:
            return replace(plain, turning=Turning.about(setup, isotropy.slopes))

        data, parts, plane = regression.data, regression.parts, variables.to_coefficients
        if plane is None or not variables.default.all() or shared:
            return plain
        if data.limit.any() and parts.sigma_68.fixed is None:
            # The paper's priors are too narrow to leave a funnel.
            share = np.full(variables.size, float(best.wide))
            error, width = regression.scaling.spread[-1] * np.array(
                [best.error, best.scatter]
            )
            funnel = NonCentring(rough.trend, share, error, width, SIGMA_68.name)
            plain = replace(plain, non_centring=(funnel,))
        guess, free = parts.population.distribution, variables.size == len(data.values)
        whole = (
            regression.noisy.size and not regression.edges
        )  # its moments are the Gaussians'
        if isinstance(parts.population, JointPopulation) and whole and free:
            assert isinstance(guess, Mixture)
            noise = np.median(data.errors[:-1], axis=1) ** 2
            each = parts.population.for_objects(guess, {}, parts.scaling)
            between = each.means[:, 0].var(axis=-1)
            inverse = np.linalg.inv(plane.matrix)
            dilution = Dilution(noise, *guess.moments(), between, plane, inverse)
            plain = replace(plain, dilution=dilution)
        return plain

    @property
    def sites(self) -> tuple[str, ...]:
        # The variables are given too, since they keep digits that the parameters may lose.
        return (*self.names, VARIABLES)

    def __call__(
        self, coordinates: AnyArray, earlier: Values, scaling: Scaling
    ) -> tuple[Values, AnyArray]:
        """The values of its sites, and the log of the Jacobian up to a constant."""
        variables, log_jacobian = self.start + self.errors * coordinates, jnp.zeros(())
        if self.turning is not None:
            variables, log_jacobian = self.turning(coordinates)
        for funnel in self.non_centring:
            factor = funnel.factor(earlier)
            variables += (variables - funnel.centre) * (factor - 1)
            log_jacobian += jnp.log(factor).sum()
        if self.dilution is not None:
            population = mixture_in(earlier)
            assert population is not None
            variables, more = self.dilution(variables, population.scaled(scaling))
            log_jacobian += more
        if self.ridge is not None:
            variables, log_jacobian = self.ridge(variables, coordinates, self._clipped)
        variables, more = self._clipped(variables)
        log_jacobian += more
        parameters = self.to_parameters(variables)
        if self.bounds is not None:  # rounding must not take one past a bound
            parameters = jnp.clip(parameters, *self.parameter_bounds)
        return dict(zip(self.sites, (*parameters, variables), strict=True)), log_jacobian

    def _clipped(self, variables: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Within their bounds, and the log Jacobian."""
        if self.bounds is None:
            return variables, 0.0
        clip = SoftClip(*self.bounds)
        log_jacobian = clip.log_abs_det_jacobian(variables, None).sum()
        variables, more = (
            self.knots(clip(variables)) if self.knots else (clip(variables), 0)
        )
        return variables, log_jacobian + more

    def roughly(self, variables: Array) -> Array:
        """The coordinates of some variables, near enough for a start."""
        if self.turning is not None:
            return self.turning.inverse(variables)
        if self.knots is not None:
            variables = self.knots.inverse(variables)
        coordinates = (variables - self.start) / self.errors
        if self.ridge is not None:
            coordinates[list(self.ridge.amplitudes)] = 0.0
        return coordinates
