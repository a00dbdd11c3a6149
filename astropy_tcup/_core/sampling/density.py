"""The posterior density as the samplers see it: a function of unbounded positions."""

from functools import cached_property

import jax
import numpy as np

from ..coordinates import (
    UNBOUNDED,
    Layout,
    Ranges,
    constrain,
    nu_position,
    population_of,
    population_position,
    sigma_position,
)
from ..data import Array
from ..likelihood.pointwise import Analysis, Draw
from ..likelihood.tiles import NEGLIGIBLE, make_groups
from ..measurement.components import Lines, Mixture
from ..model import Affine, Problem, Structure, log_posterior
from ..population.fixed import unscale_mixture
from ..relation.linear import Curve, Parameters
from ..relation.variables import make_variables
from ..runtime.compilation import Compiled, on_device
from ..scatter.quadrature import MAX_NU, MIN_NU
from ..user_prior import Prior
from .options import Scatter
from .samples import Draws

__all__ = ["Target"]

_BATCH = 12  # positions in one call of the batched density
_TYPICAL_NU = 4.0


class Target:
    """Sets up the NumPyro model for one fit, and maps positions back to draws."""

    def __init__(
        self, analysis: Analysis, parameters: Parameters, scatter: Scatter
    ) -> None:
        self.parameters, self.scatter = parameters, scatter
        data, scaling = analysis.data, analysis.scaling
        self.variables = make_variables(
            analysis.relation, parameters, data, scaling.std[-1], not scatter.normal
        )
        start = analysis.population if analysis.joint else None
        assert start is None or isinstance(start, Mixture)
        self.layout = Layout(
            len(self.variables.owners),
            bool((np.abs(self.variables.bounds) < UNBOUNDED).any()),
            not scatter.normal and scatter.nu is None,
            scatter.sigma_prior is not None,
            *((0, 0) if start is None else start.means.shape),
        )

        guesses = [self._misfit(analysis, v, start) for v in self.variables.starts]
        distance, error, sigma = guesses[0]
        self.ranges = self._ranges(analysis, error, sigma)
        self.starts = [
            self._start(analysis, variables, guess[2], start)
            for variables, guess in zip(self.variables.starts, guesses, strict=True)
        ]
        self.size = len(self.starts[0][0])

        best = self.variables.parameters(self.variables.starts[0])
        nu = None if scatter.normal else scatter.nu or _TYPICAL_NU
        self.analysis, self.resolved = analysis.resolved(Draw(best, sigma / 4, nu, start))
        self._curve = analysis.relation if isinstance(analysis.relation, Curve) else None
        self.components = self.analysis.components()
        self._groups = make_groups(
            self.components,
            data.limit,
            distance,
            least=1e-300 if scatter.normal else NEGLIGIBLE,
            roomy=self._curve is None,
        )
        self.structure, self.problem = self._model()

    def _misfit(
        self, analysis: Analysis, variables: Array, population: Mixture | None
    ) -> tuple[Array, float, float]:
        """Each object's distance from a relation, its typical error, and a scatter."""
        draw = Draw(self.variables.parameters(variables), 0.0, None, population)
        distances, errors = [], []
        for _, parts in analysis.chunks():
            log_weight, residual, variance = analysis.at(draw, parts)[2]
            best = log_weight.argmax(axis=0), np.arange(log_weight.shape[1])
            distances.append(np.abs(residual[best]))
            errors.append(np.sqrt(variance[best]))
        distance, error = np.concatenate(distances), np.concatenate(errors)
        noise = float(np.quantile(error, 0.25))
        if self.scatter.normal:
            total = np.mean(distance**2 - error**2)
        else:
            total = (1.48 * np.median(distance)) ** 2 - np.median(error) ** 2
        least = noise**2 / np.sqrt(len(error))
        return distance, noise, max(np.sqrt(max(total, least)), self._floor(analysis))

    @staticmethod
    def _floor(analysis: Analysis) -> float:
        """Well above the rounding error of a residual."""
        scaling = analysis.scaling
        offset = np.abs(scaling.centre / scaling.spread).max()
        return float(max(1e-10, 4 * np.finfo(float).eps * offset))

    def _ranges(self, analysis: Analysis, error: float, sigma: float) -> Ranges:
        sigma_support = np.array(self.scatter.sigma_support) / analysis.scaling.spread[-1]
        nu_support = np.clip(self.scatter.nu_support, MIN_NU, MAX_NU)
        with np.errstate(divide="ignore"):
            log_sigma = np.clip(np.log(sigma_support), -UNBOUNDED, UNBOUNDED)
        return Ranges(
            self.variables.bounds,
            log_sigma,
            np.log(nu_support),
            self._floor(analysis),
            max(min(error, 10 * analysis.scaling.std[-1]), sigma / 100),
            min(2.0 / np.sqrt(analysis.data.size), 0.5),
        )

    def _start(
        self,
        analysis: Analysis,
        variables: Array,
        sigma: float,
        population: Mixture | None,
    ) -> tuple[Array, Array]:
        """A position, and the posterior's rough width along each axis."""
        noise = np.hypot(sigma, self.ranges.sigma_knee)
        position = [*variables, sigma_position(sigma, self.ranges)]
        widths = [*(noise * self.variables.widths), 1.0]
        if self.layout.free_nu:
            position.append(nu_position(_TYPICAL_NU, self.ranges))
        if population is not None:
            position.extend(population_position(population))
        widths += [2 / np.sqrt(analysis.data.size)] * (len(position) - len(widths))
        return np.array(position), np.array(widths)

    def _model(self) -> tuple[Structure, Problem]:
        priors, scatter = self.parameters.priors, self.scatter
        chosen = [i for i in self.variables.owners if priors[i] is not None]
        structure = Structure(
            self.layout,
            scatter.normal,
            tuple(Prior.of(priors[i]) for i in chosen),
            *(
                None if prior is None else Prior.of(prior)
                for prior in (scatter.sigma_prior, scatter.nu_prior)
            ),
        )
        scaling = self.analysis.scaling
        problem = Problem(
            self._groups,
            self.ranges,
            self.variables.coefficients,
            self.variables.default_prior,
            Affine(*(part[chosen] for part in self.variables.parameters)),
            scaling.mean,
            scaling.std,
            scaling.spread[-1],
            scatter.nu or _TYPICAL_NU,
        )
        return structure, on_device(problem)

    @cached_property
    def _densities(self) -> Compiled:
        positions = np.tile(self.starts[0][0], (_BATCH, 1))
        lines = self._lines(positions)
        return Compiled(_densities, self.structure, positions, lines, self.problem)

    def _lines(self, positions: Array) -> tuple[Lines, ...] | None:
        if self._curve is None:
            return None
        parameters = self.variables.parameters(self.values(positions)["variables"])
        return tuple(self._curve.lines(parameters, g.components) for g in self._groups)

    def log_density(self, positions: Array) -> Array:
        """Log densities of positions (M, D)."""
        padded = np.pad(positions, [(0, -len(positions) % _BATCH), (0, 0)], mode="edge")
        levels = np.concatenate(
            [
                self._densities(batch, self._lines(batch), self.problem)
                for batch in padded.reshape(-1, _BATCH, self.size)
            ]
        )
        return np.where(np.abs(levels) < 1e290, levels, -np.inf)[: len(positions)]

    def differences(self, positions: Array) -> tuple[Array, Array]:
        """Log densities and their gradients, by central differences."""
        steps = 1e-3 * self.starts[0][1]
        nudges = np.vstack([np.zeros(self.size), np.diag(steps), -np.diag(steps)])
        probes = (positions[:, None] + nudges).reshape(-1, self.size)
        levels = self.log_density(probes).reshape(len(positions), -1)
        ahead, behind = np.split(levels[:, 1:], 2, axis=1)
        with np.errstate(invalid="ignore"):
            return levels[:, 0], (ahead - behind) / (2 * steps)

    def values(self, positions: Array) -> dict[str, Array]:
        """The NumPyro model's sites, for positions on the last axis."""
        with np.errstate(all="ignore"):
            return constrain(positions, self.layout, self.ranges)[0]

    def draws(self, positions: Array) -> Draws:
        """Take positions (..., D) back to the data's units."""
        values = self.values(positions.reshape(-1, self.size))
        parameters = self.variables.parameters(values["variables"])
        free = self.parameters.free
        parameters[:, free] = np.clip(parameters[:, free], *self.parameters.bounds[:, free])
        if self._curve is not None:
            parameters = self._curve.function.tie(parameters)
        scaling = self.analysis.scaling
        nu, population = values.get("nu"), None
        if self.scatter.nu is not None:
            nu = np.full(len(parameters), self.scatter.nu)
        if self.layout.n_gaussians:
            population = unscale_mixture(population_of(values), scaling)
        return Draws(parameters, values["sigma_68"] * scaling.spread[-1], nu, population)


def _densities(
    structure: Structure,
    positions: jax.Array,
    lines: tuple[Lines, ...] | None,
    problem: Problem,
) -> jax.Array:
    return jax.lax.map(
        lambda one: log_posterior(structure, one[0], problem, one[1]), (positions, lines)
    )
