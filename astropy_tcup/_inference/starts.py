"""Set the model up around rough fits, which become the starts of the search for modes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.likelihood.tiles import Objects
from .._model.measurement.components import Components
from .._model.model import Regression
from .._model.part import RoughFit, Split, Unknown, Values, constrain
from .._model.relation.curve import Curve
from .._model.relation.curve_variables import curve_variables
from .._model.relation.default_prior import Assumptions
from .._model.relation.dilution import Dilution
from .._model.relation.linear import Linear
from .._model.relation.linear_variables import linear_variables
from .._model.relation.orthogonal_variables import orthogonal_variables
from .._model.relation.parameters import Parameters
from .._model.relation.variables import Funnel, Variables
from .._model.shared import OFFSETS, Grouped, Integrated
from .members import find_members
from .packing import CUT_LEAN, pack, prepare

__all__ = ["Setup", "set_up"]

# Times the shared errors, so that a wide prior does not narrow their effect.
_GENEROUS = 3.0
_MAX_SLICES = 10_000_000  # of all the objects together, which take about 2 GB


class Setup(NamedTuple):
    """All that comes before sampling."""

    regression: Regression
    starts: list[tuple[Array, Array]]  # positions and rough widths, the best first
    likelihood: Likelihood  # with enough slices for a curve
    resolved: bool  # whether any number of slices was enough
    components: Components  # of every object
    objects: tuple[Objects, ...]  # ready to be packed
    noise: float  # the typical size of a residual
    offsets: Array | None  # a first guess at any shared ones that are sampled


def set_up(likelihood: Likelihood, parameters: Parameters, wide: bool) -> Setup:
    """Find rough fits, ask each part for its unknowns, and pack the objects."""
    scatter, relation, shared = likelihood.scatter, likelihood.relation, likelihood.shared
    fit_rows = partial(_variables, likelihood, parameters, wide)
    splits: list[Split] = []
    if isinstance(shared, Grouped):
        variables = _across_groups(likelihood, shared, fit_rows)
    elif likelihood.background is None:
        variables = fit_rows(None)
    else:
        variables, splits = find_members(likelihood, fit_rows)
        population = replace(likelihood.population, distribution=splits[0].population)
        likelihood = replace(likelihood, population=population)
    fits, distance = _rough_fits(likelihood, variables, wide, splits)
    best = fits[0]
    unconstrained = variables.bounds is None and not variables.user_priors
    if isinstance(relation, Linear) and unconstrained and shared is None:
        variables = _straightened(variables, likelihood, best)
    unknowns = (variables, *(u for part in likelihood.parts for u in part.unknowns(best)))
    starts = [_start(unknowns, rough) for rough in fits]

    # The narrower the scatter, the more a curve's slices matter.
    values = constrain(unknowns, starts[0][0])[0] | _guess(
        likelihood, variables, best.variables
    )
    offsets = None if isinstance(shared, Integrated) else best.offsets
    if offsets is not None:
        values[OFFSETS] = offsets
    if scatter.sigma_68 is None:
        values = scatter.with_width(values, best.scatter / 4)
    likelihood, resolved = likelihood.resolved(values)
    _check_slices(likelihood)
    components = likelihood.components()
    if isinstance(shared, Integrated):
        components.cov[0, 0, 0] = shared.spectrum[0]
    if scatter.sigma_68 is None:
        # Or a t's core could narrow until it resolved the rounding of exact points.
        variance = components.cov[-1, -1]
        variance[variance == 0] = best.floor**2
    # A curve that is evaluated in NumPy would pay for any padding.
    lean = CUT_LEAN * (wide and not variables.user_priors and scatter.sigma_prior is None)
    objects = prepare(likelihood, components, distance, lean)
    tiles = pack(likelihood, objects, roomy=not isinstance(relation, Curve))
    form = likelihood.form.placed(variables.terms(values))
    parts = scatter, form, likelihood.population, likelihood.background
    regression = Regression(unknowns, *parts, likelihood.depths, tiles, shared)
    noise = float(np.hypot(best.scatter, best.error))
    return Setup(
        regression, starts, likelihood, resolved, components, objects, noise, offsets
    )


def _check_slices(likelihood: Likelihood) -> None:
    """How many slices a curve needs is known only once it has been roughly fitted."""
    if not likelihood.slices:
        return
    if likelihood.data.size > (most := _MAX_SLICES // likelihood.size):
        raise ValueError(
            f"There are {likelihood.data.size:,} points, and the limit for this model is "
            f"{most:,}: it bends so sharply within the error bars of its input that each "
            f"point needs {likelihood.size:,} slices. Fit a random subset."
        )


def _variables(
    likelihood: Likelihood,
    parameters: Parameters,
    wide: bool,
    rows: Array | None,
    shifts: Array | None = None,
) -> Variables:
    """The relation's unknowns, placed by these objects or by all, less any shifts."""
    scatter, scaling = likelihood.scatter, likelihood.scaling
    relation, data = likelihood.relation, likelihood.data
    shared = _GENEROUS * likelihood.shared.reach(data.output) if likelihood.shared else 0.0
    if shifts is not None:
        data = data.with_output(data.output - shifts)
    if rows is not None:
        relation, data = relation.take(rows), data.take(rows)
    robust = scatter.heavy_tailed or likelihood.background is not None
    assumed = Assumptions(
        scaling.std[-1], robust, scatter.known_width(scaling), wide, shared
    )
    if isinstance(relation, Curve):
        return curve_variables(relation, parameters, data, assumed)
    variables = linear_variables(relation, parameters, data, assumed)
    if likelihood.form.turns:
        return orthogonal_variables(variables, relation, data, scaling, robust)
    return variables


def _across_groups(
    likelihood: Likelihood, groups: Grouped, fit: Callable[..., Variables]
) -> Variables:
    """From the outputs as they are, or with the groups levelled if that fits better.

    Large offsets hide the relation in the first. Levelling hides it if each group has a
    narrow range of the inputs.
    """
    output, count = likelihood.data.output, groups.count
    if len(output) < 2 * count or count == 1:
        return fit(None)

    def cost(variables: Variables) -> float:
        values = _guess(likelihood, variables, variables.starts[0])
        own, variance, offsets = groups.apart(*likelihood.misses(values)[1:])
        within = np.median(own**2 + variance) + 1e-30
        between = np.mean(offsets**2) + within * count / len(output)
        return float((len(output) - count) * np.log(within) + count * np.log(between))

    levels = groups.medians(output)
    return min(fit(None), fit(None, (levels - levels.mean())[groups.index]), key=cost)


def _straightened(
    variables: Variables, likelihood: Likelihood, best: RoughFit
) -> Variables:
    """With coordinates that follow the scatter and the population, where those bend it."""
    data, population = likelihood.data, likelihood.population
    if data.limit.any() and likelihood.scatter.sigma_68 is None:
        funnel = Funnel(variables.apex, best.error, best.scatter, float(best.wide))
        variables = replace(variables, funnel=funnel)
    guess, plane = population.sampled(population.typical()), variables.to_coefficients
    free = plane is not None and variables.size == len(data.values)
    if guess is not None and population.noisy and free:
        assert plane is not None
        mean, variance = guess.moments()
        dilution = Dilution.of(data.errors[:-1], mean, variance + 0.01, plane)
        variables = replace(variables, dilution=dilution)
    return variables


def _start(unknowns: tuple[Unknown, ...], rough: RoughFit) -> tuple[Array, Array]:
    positions, widths = zip(*(unknown.start(rough) for unknown in unknowns), strict=True)
    return np.concatenate(positions), np.concatenate(widths)


def _guess(likelihood: Likelihood, variables: Variables, start: Array) -> Values:
    values = variables.named(start) | likelihood.population.typical()
    return values | (likelihood.depths.typical() if likelihood.depths else {})


def _rough_fits(
    likelihood: Likelihood, variables: Variables, wide: bool, splits: list[Split]
) -> tuple[list[RoughFit], Array]:
    """One for each start of the relation, and each object's distance from the first."""
    scaling = likelihood.scaling
    offset = np.abs(scaling.centre / scaling.spread).max()
    floor = float(max(1e-10, 4 * np.finfo(float).eps * offset))
    pairs = list(zip_longest(variables.starts, splits))
    misfits = [
        _misfit(likelihood, _guess(likelihood, variables, start), split)
        for start, split in pairs
    ]
    distance, error, scatter, _ = misfits[0]
    error = max(min(error, 10 * scaling.std[-1]), max(scatter, floor) / 100)
    data = likelihood.data
    priors = (wide, variables.output_reach, float(np.mean(data.limit != 0)))
    common = (error, floor, data.size, scaling, *priors)
    fits = [
        RoughFit(start, max(scatter, floor), *common, split, offsets)
        for (start, split), (_, _, scatter, offsets) in zip(pairs, misfits, strict=True)
    ]
    return fits, distance


def _misfit(
    likelihood: Likelihood, values: Values, split: Split | None
) -> tuple[Array, float, float, Array | None]:
    """Each object's distance from a relation, its typical error, a scatter, and offsets."""
    (_, residual, variance), offsets = likelihood.misses(values), None
    if likelihood.shared is not None:
        residual, variance, offsets = likelihood.shared.apart(residual, variance)
    rows = split.members if split and split.members.any() else slice(None)
    distance, error = np.abs(residual[rows]), np.sqrt(variance[rows])
    noise = float(np.quantile(error, 0.25))
    if likelihood.scatter.heavy_tailed:
        total = (1.48 * np.median(distance)) ** 2 - np.median(error) ** 2
    else:
        total = np.mean(distance**2 - error**2)
    scatter = np.sqrt(max(total, noise**2 / np.sqrt(len(error))))
    return np.abs(residual), noise, scatter, offsets
