"""Student-t scatter, as in t-cup (Martin & Mortlock 2025, sections 2.2 to 2.4).

true y ~ StudentT(nu, relation, sigma), where sigma = sigma_68 / s68(nu). A small nu gives
heavy tails, and a large one gives a normal distribution.

The paper's prior on nu is InverseGamma(4, 15), which all but rules out normal scatter. The
wide prior is 1 / nu ~ HalfNormal(0.3). That has the same root mean square, and so allows
tails as heavy, but it peaks at normal scatter.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import transforms
from scipy import special

from ..arrays import AnyArray, Array, namespace
from ..data import Scaling
from ..measurement.segments import Segment
from ..part import Declaration, RoughFit, Values
from ..sites import SoftClip, either, sample
from ..stated_prior import StatedPrior
from ..trees import compiled_in
from ..user_prior import UserPrior
from .base import Scatter, Shape
from .quadrature import MAX_NU, MIN_NU, log_gamma_peak, log_s68, nodes
from .student_integral import log_integral
from .vector_integral import log_vector_integral

#: The shape and the scale of the paper's inverse gamma prior.
NU_PRIOR = 4, 15
#: That prior's median.
TYPICAL_NU = 4
#: Of the wide prior on 1 / nu.
WIDE_NU_SCALE = 0.3


@dataclass(frozen=True)
class StudentT(Shape):
    """Student's t, with all that depends on nu alone worked out beforehand."""

    half_nu: AnyArray
    s68: AnyArray  # sigma_68 / sigma
    log_peak: AnyArray  # see `log_gamma_peak`

    @classmethod
    def of(cls, nu: AnyArray) -> Self:
        return cls(nu / 2, namespace(nu).exp(log_s68(nu)), log_gamma_peak(nu / 2))

    @property
    def scale(self) -> AnyArray:
        return 1 / self.s68

    def log_likelihood(
        self, residual: AnyArray, variance: AnyArray, width: AnyArray, censored: bool
    ) -> AnyArray:
        inverse = self.s68 / width  # 1 / sigma
        standard = residual * inverse, variance * inverse**2
        kind = "tail" if censored else "density"
        log_p = log_integral(kind, *standard, self.half_nu) + self.log_peak
        if not censored:
            return log_p + jnp.log(inverse)
        # That was the nearer tail, which holds at most a half.
        rest = jnp.log1p(-jnp.exp(jnp.minimum(log_p, -0.5)))
        return jnp.where(residual > 0, rest, log_p)

    def log_segment_likelihood(
        self, residual: AnyArray, variance: AnyArray, width: AnyArray, segment: Segment
    ) -> AnyArray:
        inverse, (low, high, covariance) = self.s68 / width, segment
        standard = residual * inverse, variance * inverse**2, self.half_nu
        log_p = log_integral("segment", *standard, low, high, covariance * inverse)
        return log_p + self.log_peak + jnp.log(inverse)

    def log_vector_likelihood(self, residuals: Any) -> AnyArray:
        intrinsic = jax.tree.map(lambda own: own / self.s68**2, residuals.intrinsic)
        residuals = residuals._replace(intrinsic=intrinsic)
        return log_vector_integral(residuals, self.half_nu) + self.log_peak

    def mixture(
        self, residual: Array, variance: Array, tail: bool, size: int = 1
    ) -> tuple[Array, Array]:
        standard = residual * self.s68, variance * self.s68**2
        first, step, count = nodes(self.half_nu, *standard, tail, size)
        log_tau = first - step * np.arange(count).reshape(-1, *[1] * residual.ndim)
        tau = np.exp(log_tau)
        log_weight = self.half_nu * (log_tau - tau + 1) + self.log_peak + np.log(step)
        return log_weight, self.scale**2 / tau

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return self.scale * rng.standard_t(2 * self.half_nu, size)

    def draw_widths(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        return self.scale / np.sqrt(rng.gamma(self.half_nu, 1 / self.half_nu, size))


@dataclass(frozen=True)
class StudentScatter(Scatter):
    """nu is fixed, or has the user's prior, or else a default."""

    kind = "student"
    label = "t-cup"
    heavy_tailed = True

    fixed: AnyArray = None
    user_prior: UserPrior | None = compiled_in(default=None)
    count: AnyArray = None  # of the objects
    wide: AnyArray = None  # whether the default is the wide prior

    def declarations(self) -> tuple[Declaration, ...]:
        return Declaration("nu", r"$\nu$"), Declaration(
            "outlier_fraction", derived_from="nu"
        )

    def with_priors(self, rough: RoughFit) -> Self:
        return replace(self, count=float(rough.data.size), wide=np.bool_(rough.wide))

    def sample(self, values: Values, scaling: Scaling) -> Values:
        if self.fixed is not None:
            return {"nu": numpyro.deterministic("nu", self.fixed)}
        inverse = transforms.PowerTransform(-1.0)
        wide = dist.TransformedDistribution(dist.HalfNormal(WIDE_NU_SCALE), inverse)
        prior = either(self.wide, wide, dist.InverseGamma(*map(float, NU_PRIOR)))
        bounds = MIN_NU, MAX_NU
        if self.user_prior is not None:
            prior = self.user_prior.distribution
            bounds = tuple(np.clip(self.user_prior.support, *bounds))
        # The paper's 1 / nu is gamma, so its cube root is near normal (Wilson & Hilferty
        # 1931). We sample ten times that root, which is 6 for a typical nu.
        guess = 10 / np.cbrt(np.clip(TYPICAL_NU, *bounds))
        coordinates = [
            transforms.AffineTransform(guess, jnp.minimum(6 / jnp.sqrt(self.count), 1)),
            transforms.SoftplusTransform(),
            transforms.ExpTransform().inv,
            transforms.AffineTransform(3 * np.log(10), -3),  # to ln nu
            SoftClip(*np.log(bounds)),
            transforms.ExpTransform(),
        ]
        return {"nu": sample("nu", prior, coordinates, bounds)}

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        if self.fixed is not None or self.user_prior is not None:
            return []
        if self.wide:
            return [StatedPrior.of("1 / nu", None, "HalfNormal", scale=WIDE_NU_SCALE)]
        shape, scale = NU_PRIOR
        return [StatedPrior.of("nu", None, "InverseGamma", shape=shape, scale=scale)]

    def start(self, rough: RoughFit) -> Values:
        return {"nu": np.float64(TYPICAL_NU if self.fixed is None else self.fixed)}

    def shape(self, values: Values) -> StudentT:
        return StudentT.of(values["nu"][..., None])

    def derive(self, name: str, values: Values) -> AnyArray:
        """The share of objects that are more than 3 sigma from the relation."""
        nu, betainc = values["nu"], special.betainc
        if namespace(nu) is not np:
            nu, betainc = jax.lax.stop_gradient(nu), jax.scipy.special.betainc
        return betainc(nu / 2, 0.5, nu / (nu + 3**2))
