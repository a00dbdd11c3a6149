"""Everything that a finished fit keeps. The rest is worked out on demand."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.modeling import Model

from .._core.data import Array, Scaling
from .._core.likelihood.pointwise import Analysis, Draw
from .._core.measurement.components import Mixture
from .._core.population.fixed import Population, scale_population
from .._core.sampling.samples import MAX_RHAT, MIN_ESS, Draws, Inference
from .._inputs.call import Question
from .._inputs.data.observations import Observations
from .._inputs.model.adapter import parameter_units
from .._inputs.model.function import ModelFunction
from .._inputs.model.relation import make_relation
from .central import central_values
from .staleness import FittedValue

__all__ = ["Record", "make_record"]


@dataclass(frozen=True, eq=False)
class Record:
    """In the data's units. Draws are flat, chain after chain."""

    model: Model  # in the data's units, at the caller's starting values
    observations: Observations
    settings: dict[str, Any]  # the fitter's arguments
    population: Population | None  # None for exact inputs
    slices: int
    draws: Draws
    stats: dict[str, Array]  # each (chains, draws)
    info: dict[str, Any]  # see Posterior.fit_info

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(self.draws.sigma_68)

    @cached_property
    def function(self) -> ModelFunction:
        observations = self.observations
        return ModelFunction(self.model, observations.data.inputs, observations.units)

    @cached_property
    def analysis(self) -> Analysis:
        data = self.observations.data
        scaling = Scaling.of(data)
        relation = make_relation(self.model, self.function, self.observations, scaling)
        population = self.population and scale_population(self.population, scaling)
        joint = self.draws.population is not None
        return Analysis(
            scaling.apply(data), scaling, relation, population, joint, self.slices
        )

    @cached_property
    def central(self) -> Array:
        """The parameter values that stand for the posterior."""
        relation, inputs = self.analysis.relation, self.observations.data.inputs
        return central_values(self.function, relation, self.draws.parameters, inputs)

    @cached_property
    def fitted_values(self) -> dict[str, FittedValue]:
        """The central values, by name."""
        units, errors = parameter_units(self.model), self.draws.parameters.std(axis=0)
        values = map(FittedValue, self.central, units, errors)
        return dict(zip(self.model.param_names, values, strict=True))

    def covariance(self) -> tuple[Array, list[str]]:
        """Of the free parameters, and their names."""
        names = self.model.param_names
        free = [name for name in names if name in self.info["rhat"]]
        columns = self.draws.parameters[:, [names.index(name) for name in free]]
        columns = columns - columns.mean(axis=0)
        return columns.T @ columns / (len(columns) - 1), free

    def spaced(self, count: int | None) -> Array:
        """The indices of at most ``count`` draws, evenly spread."""
        count = self.size if count is None else min(count, self.size)
        return np.arange(count) * self.size // count

    def scaled_draws(self, indices: Array) -> list[Draw]:
        """Single draws, as `Analysis` takes them."""
        parameters, sigma_68, nu, population = self.draws
        scaling = self.analysis.scaling

        def mixture(index: int) -> Any:
            if population is None:
                return None
            return scale_population(Mixture(*(a[index] for a in population)), scaling)

        return [
            Draw(
                parameters[index],
                sigma_68[index] / scaling.spread[-1],
                None if nu is None else nu[index],
                mixture(index),
            )
            for index in indices
        ]

    def rng(
        self, purpose: str, seed: int | np.random.Generator | None = None
    ) -> np.random.Generator:
        """Random numbers that repeat, and that differ from the sampler's."""
        if isinstance(seed, np.random.Generator):
            return seed
        start = self.info["seed"] if seed is None else seed
        return np.random.default_rng([start, *purpose.encode()])


def make_record(question: Question, inference: Inference) -> Record:
    """Keep a question and its answer."""
    observations, diagnostics = question.observations, inference.diagnostics
    divergences = int(np.sum(inference.stats.get("diverging", 0)))
    mixed = diagnostics.rhat.max() < MAX_RHAT and diagnostics.worst_ess >= MIN_ESS
    population = question.population
    info = {
        "converged": bool(mixed and not divergences and inference.findings.rivals is None),
        "divergences": divergences,
        **{
            kind: dict(zip(inference.varying, values.tolist(), strict=True))
            for kind, values in diagnostics._asdict().items()
        },
        "sampler": question.sampling.sampler,
        "thinning": inference.thinning,
        "seed": question.sampling.seed,
        "n_points": observations.data.size,
        "n_dropped": len(observations.used) - observations.data.size,
        "n_limits": int(np.count_nonzero(observations.data.limit)),
        "n_components": len(population.weights) if isinstance(population, Mixture) else 0,
    }
    settings = vars(question.settings).copy()
    if settings.pop("normal"):
        del settings["nu"]
    record = Record(
        question.model,
        observations.kept(),
        settings,
        population,
        inference.slices,
        inference.draws,
        inference.stats,
        info,
    )
    analysis = replace(question.analysis, slices=inference.slices)
    vars(record).update(function=question.function, analysis=analysis)
    return record
