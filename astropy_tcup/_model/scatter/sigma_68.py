"""sigma_68: the half-width that holds 68.27 % of the scatter, whatever its shape.

The paper's prior is Gamma(shape 1.1, rate 5), in units of the output's standard deviation.
It expects a tight relation. The wide prior is a half-Cauchy, whose long tail hardly pulls
on the result even if its scale is wrong.

Several outputs share the error of an input, which looks just like a correlated scatter.
The half-Cauchy and the uniform prior on the correlations together favour a small scatter,
so they would blame too much on that error, and steepen the slopes. We then multiply each
half-Cauchy by sigma_68**2 / (sigma_68**2 + blur**2), where the blur is the typical error
that the inputs give that output. This leaves the prior nearly flat along that degeneracy.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from ..arrays import AnyArray, namespace
from ..data import Scaling
from ..part import Declaration, Part, RoughFit, Values
from ..sites import SoftClip, either, finite, log_width, sample
from ..stated_prior import StatedPrior
from ..trees import compiled_in
from ..user_prior import UserPrior

SIGMA_68 = Declaration("sigma_68", r"$\sigma_{68}$", output_power=1)
#: No scatter at all would leave 0 / 0 where a curve is flat and only its input has errors.
LEAST_WIDTH = 1e-20
_PAPER_SHAPE, _PAPER_RATE = 1.1, 5


@dataclass(frozen=True)
class Sigma68(Part):
    """It is fixed, or has the user's prior or a default. All is in the data's unit."""

    fixed: AnyArray = None
    user_prior: UserPrior | None = compiled_in(default=None)
    site: str = compiled_in(default=SIGMA_68.name)  # the width that has the prior
    unit: AnyArray = None  # that width, for a scaled sigma_68 of 1

    wide: AnyArray = None  # whether the default is the wide prior
    wide_scale: AnyArray = None
    censored: AnyArray = None  # the share of the outputs that are limits
    blur: AnyArray = None  # if several outputs share noisy inputs
    floor: AnyArray = None  # keeps the posterior proper for points exactly on a line
    log_bounds: AnyArray = None  # (2,), of the width above that floor
    rough: tuple[AnyArray, ...] = ()  # see `log_width`

    def declarations(self) -> tuple[Declaration, ...]:
        return (SIGMA_68,)

    def with_priors(self, rough: RoughFit) -> Self:
        if self.fixed is not None:
            return self
        unit = self.unit or rough.scaling.spread[-1]
        floor, censored = unit * rough.scaling.resolution, np.mean(rough.data.limit != 0)
        low, high = (0, np.inf) if self.user_prior is None else self.user_prior.support
        floor = min(floor, high / 2)
        with np.errstate(divide="ignore"):
            log_bounds = np.log([max(low - floor, 0), high - floor])
        guess = np.clip(unit * rough.scatter, low, high)
        # With many limits, a low line with a large scatter fits almost as well as the true
        # one. So the wide prior tightens as the censored fraction grows, here and in
        # `sample`. docs/calibration.rst has the coverage that these amounts give.
        return replace(
            self,
            unit=unit,
            wide=np.bool_(rough.wide),
            wide_scale=unit * 1.5 * rough.prior_scale / (1 + 7 * censored**2),
            censored=censored,
            floor=floor,
            log_bounds=finite(log_bounds),
            rough=(guess, unit * rough.error, float(rough.data.size)),
        )

    def sample(self, values: Values, scaling: Scaling) -> Values:
        if self.fixed is not None:
            return {self.site: numpyro.deterministic(self.site, self.fixed)}
        coordinates = [
            *log_width(*self.rough),
            ExpTransform(),
            AffineTransform(self.floor, 1),
        ]
        if self.user_prior is not None:
            coordinates.insert(-2, SoftClip(*self.log_bounds))
            prior = self.user_prior.distribution
            bounds = self.floor + jnp.exp(self.log_bounds)
            return {self.site: sample(self.site, prior, coordinates, bounds)}

        paper = dist.Gamma(_PAPER_SHAPE, _PAPER_RATE / (self.unit * scaling.std[-1]))
        prior = either(self.wide, dist.HalfCauchy(self.wide_scale), paper)
        # A compiled sampler has the factor always, so that it serves for either prior.
        needed = isinstance(self.wide, jax.Array) or self.censored or self.blur is not None
        factor, bounds = self._log_factor if needed else None, (self.floor, np.inf)
        return {self.site: sample(self.site, prior, coordinates, bounds, factor)}

    def _log_factor(self, width: AnyArray) -> AnyArray:
        """For any limits, and any blur."""
        log_p = -self.censored * self.wide * jnp.log1p((width / self.wide_scale) ** 2) / 2
        return log_p if self.blur is None else log_p - jnp.log1p((self.blur / width) ** 2)

    def stated_priors(self, scaling: Scaling, name: str = "") -> list[StatedPrior]:
        """``name`` says what has the prior, if that is not one reported width."""
        if self.fixed is not None or self.user_prior is not None:
            return []
        reported = "." not in self.site
        name = name or (self.site if reported else "median sigma_68 of the groups")
        stated = partial(StatedPrior.of, name, self.site if reported else SIGMA_68.name)
        if not self.wide:
            scale = self.unit * scaling.std[-1] / _PAPER_RATE
            return [stated("Gamma", shape=_PAPER_SHAPE, scale=scale)]
        if self.blur is not None:
            remark = f"times 1 / (1 + ({self.blur:.3g} / {name})**2)"
            stated = partial(stated, remark=remark)
        if not self.censored:
            return [stated("HalfCauchy", scale=self.wide_scale)]
        df = 1 + self.censored  # the half-Cauchy, times the factor for censoring
        return [stated("HalfStudentT", df=df, scale=self.wide_scale / np.sqrt(df))]

    def start(self, rough: RoughFit) -> Values:
        return {} if self.fixed is not None else {self.site: self.unit * rough.scatter}

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        width = values[SIGMA_68.name][..., None] / scaling.spread[-1]
        return ingredients._replace(sigma_68=namespace(width).maximum(width, LEAST_WIDTH))


@dataclass(frozen=True)
class MeanSigma68(Sigma68):
    """sigma_68 is an average over groups or segments, so it is not sampled itself."""

    def sample(self, values: Values, scaling: Scaling) -> Values:
        return {}

    def stated_priors(self, scaling: Scaling, name: str = "") -> list[StatedPrior]:
        return []

    def start(self, rough: RoughFit) -> Values:
        return {SIGMA_68.name: self.unit * rough.scatter}
