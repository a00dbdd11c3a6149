"""Everything that a finished fit keeps. The rest is worked out on demand."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from astropy.modeling import Model

from .._inference.run import Run
from .._inference.sampler import MAX_RHAT, MIN_ESS
from .._inputs.call import Call
from .._inputs.data.conversions import plain_unit
from .._inputs.data.observations import Observations
from .._inputs.model.adapter import attach_unit, parameter_units
from .._inputs.model.template import Template
from .._inputs.parts import make_regression
from .._inputs.settings import is_auto, is_conditional
from .._model.arrays import Array
from .._model.data import Data
from .._model.likelihood import width_factor
from .._model.part import Declaration, Values
from .._model.population.by_group import GroupPopulations
from .._model.population.depths import DEPTHS
from .._model.population.fixed import Distribution
from .._model.population.gaussians import Mixture
from .._model.regression import Regression
from .._model.relation import Linear
from .._model.scatter.base import Scatter
from .._model.scatter.segments import SegmentScatter
from .._model.scatter.sigma_68 import SIGMA_68
from .._model.scatter.varying import Varying
from .._model.shared.base import OFFSETS
from .._model.shared.effects import BY_GROUP
from .._model.shared.inputs import true_input
from .._model.shared.parameters import parameters_of_groups
from .._model.shared.pooled import POOLED_OFFSETS
from .._model.stated_prior import StatedPrior
from .._version import __version__
from .central import FittedValue, central_values, tolerances


@dataclass(frozen=True, eq=False)
class Record:
    """In the data's units. Draws are flat, chain after chain."""

    template: Template
    settings: dict[str, Any]  # the fitter's arguments
    kinds: tuple[str, ...]  # of the scatter, and then of any further parts
    population: Distribution | None  # None for exact inputs
    slices: int
    draws: Values  # of every parameter, and of all that the parts sample
    stats: dict[str, Array]  # each (chains, draws)
    info: dict[str, Any]  # see Posterior.fit_info
    by_group: GroupPopulations | None = None  # if each group has its own population
    priors: tuple[StatedPrior, ...] | None = None  # the defaults; older files lack them
    version: str = __version__  # of the package that made the fit

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def model(self) -> Model:
        return self.template.model

    @cached_property
    def observations(self) -> Observations:
        return self.template.observations

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        return next(iter(self.stats.values())).shape

    @property
    def size(self) -> int:
        """The number of draws."""
        return int(np.prod(self.shape))

    @cached_property
    def regression(self) -> Regression:
        """Without its priors, which are among the settings."""
        inferred = DEPTHS in self.draws
        population = self.population, self.by_group, inferred
        return make_regression(
            self.template, self.settings, self.kinds, *population, self.slices
        )

    @property
    def fitted_together(self) -> Any:
        """The regression whose likelihood was sampled."""
        return self.regression

    @property
    def all_observations(self) -> Observations:
        """With any objects that lack this output, but were fitted for their other ones."""
        return self.observations

    @property
    def scatter(self) -> Scatter:
        return self.regression.parts.scatter

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        """All that the posterior reports, by name."""
        declared = [d for part in self.regression.parts.all for d in part.declarations()]
        return {d.name: d for d in (*map(Declaration, self.model.param_names), *declared)}

    @property
    def own_names(self) -> list[str]:
        """Those that are declared, except any that belong to another output."""
        return list(self.declarations)

    def quantity(self, name: str) -> Array:
        """A copy of the draws of a declared name, with its unit."""
        declaration = self.declarations[name]
        if name in self.draws:
            values = self.draws[name].copy()
        else:
            owner = next(
                p for p in self.regression.parts.all if declaration in p.declarations()
            )
            values = owner.derive(name, self.draws)
        if name in self.model.param_names:
            return attach_unit(values, getattr(self.model, name).unit)
        if declaration.difference_of is not None:
            unit = getattr(self.model, declaration.difference_of).unit
            return attach_unit(values, unit and plain_unit(unit))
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
    def tolerances(self) -> dict[str, float]:
        """How far each parameter alone could move, for one sigma of the relation."""
        own = tolerances(self.template, self.central, self.parameters[self.spaced(500)])
        return dict(zip(self.model.param_names, own.tolist(), strict=True))

    @cached_property
    def fitted_values(self) -> dict[str, FittedValue]:
        """The central values, by name."""
        units, errors = parameter_units(self.model), self.parameters.std(axis=0)
        values = map(FittedValue, self.central, units, errors)
        return dict(zip(self.model.param_names, values, strict=True))

    @cached_property
    def data(self) -> Data:
        """The observations. Errors that are a function are those of the fitted relation."""
        data, function = self.observations.data, self.observations.error_function
        if function is None:
            return data
        with np.errstate(all="ignore"):
            values = self.template.function(self.central[None], data.inputs)
        if self.observations.groups:
            values = values + self.group_shifts
        # A curve may have no value at a noisy input.
        values = np.where(np.isfinite(values), values, data.output)
        return data.with_output_errors(np.sqrt(function.variance(values)[0]))

    @cached_property
    def group_central(self) -> Array:
        """(G, P): as `central`, for each group. G is 1 if no parameter differs."""
        draws = parameters_of_groups(self.draws, self.model.param_names)
        if isinstance(self.template.relation, Linear):  # whose means belong together
            return np.asarray(draws.mean(axis=0))
        each, some = draws.swapaxes(0, 1), self.spaced(500)
        tie = self.template.function.tie
        return np.array([central_values(self.template, a, tie(a[some])) for a in each])

    @cached_property
    def group_offsets(self) -> Array:
        """(G,), their medians."""
        groups = self.observations.groups
        assert groups is not None
        if not groups.has_offsets:
            return np.zeros(len(groups.labels))
        return np.asarray(np.median(self.draws[OFFSETS], axis=0))

    @cached_property
    def group_shifts(self) -> Array:
        """(N,): how far each object's own relation lies above the `central` one."""
        groups, relation = self.observations.groups, self.template.relation
        assert groups is not None
        shifts = self.group_offsets[groups.codes]
        if not {*groups.differing} & {*self.model.param_names}:
            return np.asarray(shifts)
        own = relation.at_groups(self.group_central, groups.codes)
        change = np.nan_to_num(own - relation.at_data(self.central[None])[0])
        return np.asarray(shifts + self.template.scaling.spread[-1] * change)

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

    def single_draws(self, indices: Array) -> list[Values]:
        """The values at each of some draws."""
        return [{name: own[index] for name, own in self.draws.items()} for index in indices]

    def widths(self, indices: Array, inputs: Array) -> Array:
        """The scatter's width (S, M) at some draws, for true inputs (K, M) or (K, S, M)."""
        widths, scaling = self.draws[SIGMA_68.name][indices, None], self.template.scaling
        if segments := self.regression.parts.find(SegmentScatter):
            draws = {name: own[indices] for name, own in self.draws.items()}
            return np.asarray(segments.at(draws, inputs[0]))
        if (varying := self.regression.parts.find(Varying)) is None:
            return widths.repeat(inputs.shape[-1], axis=1)
        slopes = varying.slopes(self.draws, scaling)[:, indices]
        scaled = scaling.scale_inputs(inputs)
        return widths * width_factor(
            slopes, scaled if scaled.ndim == 3 else scaled[:, None]
        )

    def pivot(self) -> dict[str, Any]:
        """``sigma_pivot``, if the scatter varies: a value for each input."""
        if self.settings["scatter"] != "varying":
            return {}
        centre = self.template.scaling.centre[:-1].tolist()
        values = tuple(map(attach_unit, centre, self.observations.units))
        return {"sigma_pivot": values[0] if len(values) == 1 else values}

    def sharing(self) -> dict[str, Any]:
        """``n_groups`` and how the groups differ, or ``cov_y``, if objects share errors."""
        if groups := self.observations.groups:
            inputs = tuple(self.observations.names[axis] for axis in groups.inputs)
            own = {"vary": groups.vary, "pool": groups.pool, "group_inputs": inputs}
            return {"n_groups": len(groups.labels)} | {k: v for k, v in own.items() if v}
        return {} if self.observations.shared is None else {"cov_y": True}

    @property
    def conditional(self) -> bool:
        """Whether it has a population that depends on the error bars."""
        return self.population is not None and is_conditional(self.settings["x_prior"])

    def dependence(self) -> dict[str, Any]:
        """``error_function`` and ``x_prior``, if the fit lets errors follow the values."""
        own = {} if self.observations.error_function is None else {"error_function": True}
        asked = not is_auto(self.settings["x_prior"])
        return own | ({"x_prior": "conditional"} if asked and self.conditional else {})

    def sampling(self) -> dict[str, Any]:
        """Any axes that were ``samples``, and the ``effective_size`` of any weights."""
        data, names = self.all_observations.data, np.array(self.observations.names)
        own = {"samples": tuple(names[data.sampled].tolist())} if data.samples else {}
        return own | (
            {} if data.weights is None else {"effective_size": data.weights.sum().item()}
        )

    def options(self) -> dict[str, Any]:
        """The entries of `Posterior.fit_info` that only some options have."""
        return self.pivot() | self.sharing() | self.dependence() | self.sampling()

    def rng(
        self, purpose: str, seed: int | np.random.Generator | None = None
    ) -> np.random.Generator:
        """Random numbers that repeat, and that differ from the sampler's."""
        if isinstance(seed, np.random.Generator):
            return seed
        start = self.info["seed"] if seed is None else seed
        return np.random.default_rng([start, *purpose.encode()])


def group_titles(observations: Observations) -> dict[str, str]:
    """For each of the draws that are reported for every group, its name for the user."""
    if (groups := observations.groups) is None:
        return {}
    titles = {OFFSETS: "offset"} if groups.has_offsets else {}
    titles |= {POOLED_OFFSETS: "offset"} if groups.offsets == "pooled" else {}
    titles |= {BY_GROUP + name: name for name in groups.differing}
    return titles | {true_input(k): f"{observations.names[k]}_true" for k in groups.inputs}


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


def make_record(call: Call, run: Run) -> Record:
    """Keep a call and its outcome."""
    observations, (_, stats, convergence, thinning) = call.observations, run.chains
    divergences, population = int(np.sum(stats.get("diverging", 0))), call.population
    mixed = convergence.rhat.max() < MAX_RHAT and convergence.worst_ess >= MIN_ESS
    if (members := run.setup.fits[0].members) is not None:
        population = members.population.restored(call.template.scaling)
    titles, groups = group_titles(observations), observations.groups
    diagnosed = list(run.diagnosed)
    if groups is not None:
        labels = groups.labels.tolist()
        diagnosed += [f"{titles[name]}[{labels[g]}]" for name, g in run.diagnosed_by_group]
    info = {
        "converged": bool(mixed and not divergences and not run.rivals),
        "divergences": divergences,
        **{
            kind: dict(zip(diagnosed, getattr(convergence, kind).tolist(), strict=True))
            for kind in ("rhat", "ess_bulk", "ess_tail")
        },
        "priors": "wide" if call.wide else "paper",
        "added": call.request.added,
        "sampler": run.sampler.name,
        "sampler_reason": run.reason,
        "thinning": thinning,
        "seed": call.options.seed,
        "n_points": observations.data.size,
        "n_dropped": len(observations.used) - observations.data.size,
        "n_limits": int(observations.data.limited.sum()),
        "n_components": len(population.weights) if isinstance(population, Mixture) else 0,
    }
    return Record(
        call.template,
        call.settings,
        call.kinds,
        population,
        run.setup.regression.slices,
        run.draws,
        stats,
        info,
        call.by_group,
        run.setup.stated_priors(),
    )
