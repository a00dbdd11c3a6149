"""Everything that a finished fit keeps. The rest is worked out on demand."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from astropy.modeling import Model

from .._inference.samples import MAX_RHAT, MIN_ESS, Samples
from .._inputs.call import Call, make_likelihood
from .._inputs.data.conversions import plain_unit
from .._inputs.data.observations import Observations
from .._inputs.model.adapter import attach_unit, parameter_units
from .._inputs.model.template import Template
from .._model.data import Array, Groups
from .._model.likelihood.pointwise import Likelihood
from .._model.part import Declaration, Values
from .._model.population.depths import DEPTHS
from .._model.population.fixed import Distribution
from .._model.population.gaussians import Mixture
from .._model.scatter import Scatter
from .central import central_values
from .staleness import FittedValue

__all__ = ["Record", "make_record"]


@dataclass(frozen=True, eq=False)
class Record:
    """In the data's units. Draws are flat, chain after chain."""

    template: Template
    settings: dict[str, Any]  # the fitter's arguments
    scatter: Scatter  # without its priors, which are among the settings
    population: Distribution | None  # None for exact inputs
    slices: int
    draws: Values  # of every parameter, and of all that the parts sample
    stats: dict[str, Array]  # each (chains, draws)
    info: dict[str, Any]  # see Posterior.fit_info

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def model(self) -> Model:
        return self.template.model

    @property
    def observations(self) -> Observations:
        return self.template.observations

    @property
    def size(self) -> int:
        """The number of draws."""
        return int(self.stats["lp"].size)

    @cached_property
    def likelihood(self) -> Likelihood:
        return make_likelihood(
            self.template,
            self.scatter,
            self.population,
            self.settings,
            DEPTHS in self.draws,
            self.slices,
        )

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        """All that the posterior reports, by name."""
        declared = [d for part in self.likelihood.parts for d in part.declarations()]
        return {d.name: d for d in (*map(Declaration, self.model.param_names), *declared)}

    def quantity(self, name: str) -> Array:
        """A copy of the draws of a declared name, with its unit."""
        declaration = self.declarations[name]
        if name in self.draws:
            values = self.draws[name].copy()
        else:
            owner = next(
                p for p in self.likelihood.parts if declaration in p.declarations()
            )
            values = owner.derive(name, self.draws)
        if name in self.model.param_names:
            return attach_unit(values, getattr(self.model, name).unit)
        return attach_unit(values, _unit_of(declaration, self.observations.units))

    def quantities(self) -> dict[str, Array]:
        """Each `quantity`, by name."""
        return {name: self.quantity(name) for name in self.declarations}

    @cached_property
    def parameters(self) -> Array:
        """The draws (S, P) of the model's parameters."""
        return np.column_stack([self.draws[name] for name in self.model.param_names])

    @cached_property
    def central(self) -> Array:
        """The parameter values that stand for the posterior."""
        sample = self.parameters[self.spaced(500)]
        return central_values(self.template, self.parameters, sample)

    @cached_property
    def fitted_values(self) -> dict[str, FittedValue]:
        """The central values, by name."""
        units, errors = parameter_units(self.model), self.parameters.std(axis=0)
        values = map(FittedValue, self.central, units, errors)
        return dict(zip(self.model.param_names, values, strict=True))

    @property
    def free(self) -> list[str]:
        """The names of the parameters that are neither fixed nor tied."""
        return [name for name in self.model.param_names if name in self.info["rhat"]]

    def covariance(self) -> Array:
        """Of the free parameters."""
        names = self.model.param_names
        columns = self.parameters[:, [names.index(name) for name in self.free]]
        columns = columns - columns.mean(axis=0)
        return columns.T @ columns / (len(columns) - 1)

    def spaced(self, count: int | None) -> Array:
        """The indices of at most ``count`` draws, evenly spread."""
        count = self.size if count is None else min(count, self.size)
        return np.arange(count) * self.size // count

    def scaled_draws(self, indices: Array) -> list[Values]:
        """Single draws, as the likelihood takes them."""
        draws = {name: values[indices] for name, values in self.draws.items()}
        for part in self.likelihood.parts:
            draws |= part.scale(draws, self.template.scaling)
        return [
            dict(zip(draws, row, strict=True)) for row in zip(*draws.values(), strict=True)
        ]

    def stretch(self, indices: Array, inputs: Array) -> Array | float:
        """The scatter's width over sigma_68, at true inputs (K, M) or (K, S, M)."""
        form, scaling = self.likelihood.form, self.template.scaling
        draws = form.scale({name: a[indices] for name, a in self.draws.items()}, scaling)
        scaled = scaling.scale_inputs(inputs)
        return form.stretch_at(draws, scaled if scaled.ndim == 3 else scaled[:, None])

    def pivot(self) -> dict[str, Any]:
        """``sigma_pivot``, if the scatter varies: a value for each input."""
        if not self.likelihood.form.varies:
            return {}
        centre = self.template.scaling.centre[:-1].tolist()
        values = tuple(map(attach_unit, centre, self.observations.units))
        return {"sigma_pivot": values[0] if len(values) == 1 else values}

    def sharing(self) -> dict[str, Any]:
        """``n_groups`` or ``cov_y``, if the objects share errors."""
        if isinstance(shared := self.observations.shared, Groups):
            return {"n_groups": len(shared.labels)}
        return {} if shared is None else {"cov_y": True}

    def rng(
        self, purpose: str, seed: int | np.random.Generator | None = None
    ) -> np.random.Generator:
        """Random numbers that repeat, and that differ from the sampler's."""
        if isinstance(seed, np.random.Generator):
            return seed
        start = self.info["seed"] if seed is None else seed
        return np.random.default_rng([start, *purpose.encode()])


def _unit_of(declaration: Declaration, units: tuple[Any, ...]) -> Any:
    plain = [None if unit is None else plain_unit(unit) for unit in units]
    if declaration.per_input is not None:
        unit = plain[declaration.per_input]
        return None if unit is None else unit**-1
    if declaration.all_axes and len(set(plain) - {None}) > 1:
        return None
    if plain[-1] is None or not declaration.output_power:
        return None
    return plain[-1] ** declaration.output_power


def make_record(call: Call, samples: Samples) -> Record:
    """Keep a call and its outcome."""
    observations, chains = call.observations, samples.chain_diagnostics
    divergences = int(np.sum(samples.stats.get("diverging", 0)))
    mixed = chains.rhat.max() < MAX_RHAT and chains.worst_ess >= MIN_ESS
    one_mode, population = samples.model_diagnostics.rivals is None, call.population
    if call.likelihood.background is not None:  # the members' own
        assert isinstance(samples.population, Mixture)
        population = samples.population.restored(call.likelihood.scaling)
    info = {
        "converged": bool(mixed and not divergences and one_mode),
        "divergences": divergences,
        **{
            kind: dict(zip(samples.diagnosed, values.tolist(), strict=True))
            for kind, values in chains._asdict().items()
        },
        "priors": call.options.priors,
        "sampler": samples.sampler,
        "sampler_reason": samples.reason,
        "thinning": samples.thinning,
        "seed": call.options.seed,
        "n_points": observations.data.size,
        "n_dropped": len(observations.used) - observations.data.size,
        "n_limits": int(observations.data.limited.sum()),
        "n_components": len(population.weights) if isinstance(population, Mixture) else 0,
    }
    return Record(
        call.template,
        call.settings,
        type(call.likelihood.scatter)(),
        population,
        samples.slices,
        samples.draws,
        samples.stats,
        info,
    )
