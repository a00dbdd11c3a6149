"""The model of Martin & Mortlock 2025, sections 2.3 and 2.4, put together from its parts.

In units where the inputs and the output have zero mean and unit variance::

    intercept, slopes ~ Normal(0, 2)                    relation/variables.py
    sigma_68          ~ Gamma(1.1, rate 5)              scatter/sigma_68.py
    nu                ~ InverseGamma(4, 15)             scatter/student.py

and for each object::

    true x       ~ population                           population/
    true y       ~ StudentT(nu, relation(true x), sigma)    relation/, scatter/
    measurements ~ Normal(true x and y, errors)         measurement/

The paper samples each object's true values. Here they are integrated out (likelihood/).
The wide priors replace the first two lines; see docs/priors.rst. The scatter's form can
make sigma vary or turn it (scatter/form.py), and some objects may come from a background
instead (background/). A sample may have been cut (likelihood/selection.py), and its objects
may share errors (shared/).
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer.util import log_density

from .background.cloud import Background
from .data import AnyArray, Array, Scaling
from .likelihood.tiles import Tiles
from .likelihood.total import log_likelihood
from .likelihood.whitened import Whitened
from .measurement.components import Lines
from .part import Unknown, Values, constrain
from .population.depths import Depths
from .population.fixed import Population
from .relation.traced import TracedCurve
from .relation.variables import Variables
from .scatter import Form, Scatter
from .shared import Shared
from .shared.latent import Latent
from .trees import Tree, host_only

__all__ = ["Regression"]


@dataclass(frozen=True)
class Regression(Tree):
    """The priors and the likelihood of one fit, as the samplers take them."""

    unknowns: tuple[Unknown, ...]  # of every part; the relation's come first
    scatter: Scatter
    form: Form
    population: Population
    background: Background | None
    depths: Depths | None
    # The detections, the limits, then their chances of passing.
    objects: tuple[Tiles | Whitened, ...]
    shared: Shared | None = host_only()
    curve: TracedCurve | None = None
    latent: Latent | None = None  # its coordinates end a position, unless they are left off

    @property
    def variables(self) -> Variables:
        """The relation's unknowns."""
        assert isinstance(self.unknowns[0], Variables)
        return self.unknowns[0]

    @property
    def size(self) -> int:
        """The length of a position, without the coordinates of any shared offsets."""
        return sum(unknown.size for unknown in self.unknowns)

    @property
    def diagnosed(self) -> tuple[str, ...]:
        """See `Unknown.diagnosed`."""
        sampled = (name for unknown in self.unknowns for name in unknown.diagnosed)
        return (*sampled, *self.form.diagnosed)

    def model(self, values: Values, lines: tuple[Lines, ...] | None) -> None:
        """The NumPyro model. An untraced curve comes as lines through the tiles."""
        for unknown in self.unknowns:
            unknown.prior(values)
        if self.latent is not None:
            self.latent.prior(values)

        population, terms = self.population.sampled(values), self.variables.terms(values)
        values = self.form.finish(values, terms, jnp)
        cloud = self.background.cloud(values) if self.background else None
        parts = self.scatter, self.form, cloud, self.depths
        for index, tiles in enumerate(self.objects):
            curve = self.curve if lines is None else lines[index]
            if isinstance(tiles, Whitened):
                total = tiles.log_likelihood(terms, curve, self.scatter.width(values))
            else:
                total = log_likelihood(tiles, population, terms, curve, *parts, values)
            if self.form.turns:
                total += tiles.counted.sum() * self.form.log_factor(terms, jnp)
            numpyro.factor(f"measurements {index}", total)

    def log_posterior(
        self, position: AnyArray, xp: ModuleType, lines: tuple[Lines, ...] | None = None
    ) -> AnyArray:
        """The log density of one unbounded position, up to a constant."""
        values, log_jacobian = self._constrain(position, xp)
        return log_density(self.model, (values, lines), {}, {})[0] + log_jacobian

    def _constrain(self, position: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        if self.latent is None:
            return self._constrain_own(position, xp)
        own, raw, first = position[..., : self.size], position[..., self.size :], 0.0
        if self.latent.spread is not None:
            own, first = self.latent.spread.stretch(
                own, constrain(self.unknowns, own, xp)[0], xp
            )
        values, second = self._constrain_own(own, xp)
        if not raw.shape[-1]:
            return values, first + second
        known = self.variables.of(values), self.scatter.width(values), values
        offsets, last = self.latent.constrain(raw, *known, xp)
        return values | offsets, first + second + last

    def _constrain_own(self, position: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        values, log_jacobian = constrain(self.unknowns, position, xp)
        values, more = self.variables.leave_funnel(values, self.scatter.width(values), xp)
        if (mixture := self.population.sampled(values)) is not None:
            values, last = self.variables.undilute(values, *mixture.moments(), xp)
            more = more + last
        return values, log_jacobian + more

    def widened(self) -> Self:
        """With the wide priors."""
        return replace(self, unknowns=tuple(u.widened() for u in self.unknowns))

    def log_default(self, values: Values) -> Array:
        """For many draws, the priors that `widened` changes, up to a constant."""
        return np.asarray(sum(unknown.log_default(values) for unknown in self.unknowns))

    def values(self, positions: Array) -> Values:
        """Scaled values, for positions on the last axis."""
        with np.errstate(all="ignore"):
            return self._constrain(positions, np)[0]

    def parameters(self, positions: Array) -> Array:
        """A curve's, as `Variables.all_parameters`, for positions (S, ...)."""
        variables = self.variables
        if self.latent is not None and self.latent.spread is not None:
            return variables.all_parameters(self.values(positions[:, : self.size]))
        with np.errstate(all="ignore"):
            values = variables.constrain(positions[:, : variables.size], np)[0]
        return variables.all_parameters(values)

    def draws(self, positions: Array, scaling: Scaling) -> Values:
        """Flat draws in the data's units, for positions on the last axis."""
        values = self.values(positions.reshape(-1, positions.shape[-1]))
        draws = self.variables.restore(values)
        if self.form.turns:
            values = self.form.finish(values, self.variables.terms(values), np)
        for part in (
            self.scatter,
            self.form,
            self.population,
            self.background,
            self.depths,
            self.shared,
        ):
            draws |= part.restore(values, scaling) if part else {}
        return draws
