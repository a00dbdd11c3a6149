"""Inverse prediction: draws of new objects' true inputs, from their measured outputs."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from astropy import units as u

from .._inference.objects.inverse import Joint, MeasuredOutputs, Slices
from .._inference.runtime.progress import Progress
from .._inference.runtime.threads import Workers
from .._inputs.data.arguments import Signature, bind
from .._inputs.data.columns import first_rows
from .._inputs.data.observations import Observations, read_axes
from .._inputs.model.adapter import attach_unit
from .._model.arrays import IMPOSSIBLE, Array
from .._model.data import Scaling
from .._model.measurement.components import Components, compacted
from .._model.measurement.inputs import all_components
from .._model.measurement.segments import by_segment, truncated
from .._model.population.gaussians import Mixture, unknown_extent
from .._model.relation.broken import broken_line
from .._model.relation.curve import linearise
from .._model.scatter.sigma_68 import LEAST_WIDTH
from .._record.record import Record
from .._warn import warn
from ..exceptions import DataWarning
from .correlation import line_coefficients
from .input_prior import InputPrior, given_prior, prior_along_line, sample_prior
from .new_groups import groups_for, offset_width
from .prediction import as_inputs, check_size, with_groups

# We double the slices until that changes no probability by more than this. It is judged
# at some places in the distribution, for some pairs of an object and a posterior draw.
_COUNTS, _TOLERANCE, _PLACES, _PROBES = [2**power for power in range(4, 13)], 0.01, 30, 20
# Beyond this many terms in all, neighbouring rows of the
# result share a posterior draw. The fewest draws leave an error of a seventh of its width.
_MAX_TERMS, _FEWEST_DRAWS = 5e7, 50
_EXCLUDED = 4  # sigmas, between an output and the nearest that a given prior leads to
_BLOCKS = 8  # of draws, each on a thread with its own random numbers


def invert(
    record: Record,
    given: tuple[Any, Any],
    x_prior: Any,
    labels: Any,
    count: int | None,
    rng: np.random.Generator,
) -> Array:
    """See `Posterior.invert`."""
    _check_fit(record, labels)
    name, unit = record.observations.names[-1], record.observations.units[-1]
    signature = Signature(type(record.model).__name__, (name,), (name,), (unit,), {})
    named, near = bind([name], given, {}, []), record.observations.middles[-1:]
    new = read_axes(signature, named, (name,), [unit or u.one], near=near)
    indices, index = record.spaced(count), np.full(new.data.size, None)
    if labels is not None:
        new, index = with_groups(record, new, labels)
    check_size(len(indices), len(new.used))
    prior = None if x_prior is None else given_prior(record, x_prior)
    _warn_if_beyond(record, new)

    values, resolved = np.empty((len(indices), len(new.used))), True
    values[:, ~new.used] = np.nan
    outputs = _outputs(record, new) if new.data.size else None
    order, excluded = np.argsort(new.data.values[0]), np.zeros(new.data.size, bool)
    for group in dict.fromkeys(index.tolist()):
        assert outputs is not None
        rows = order[index[order] == group]
        inversion = _Inversion(record, indices, group, prior, outputs.take(rows))
        inversion.draw(values, np.flatnonzero(new.used)[rows], rng)
        resolved &= inversion.slices_needed[1]
        excluded[rows] = prior is not None and inversion.out_of_reach()
    if excluded.any():
        warn(
            DataWarning(
                f"x_prior excludes the answer in {first_rows(new.rows(excluded))}: no "
                f"input that it allows comes near that {name}. The draws there show only "
                "the prior. Widen it, and check that it is in the input's unit."
            )
        )
    if not resolved:
        warn(
            DataWarning(
                "The model changes too sharply across the prior on its input for an "
                "accurate inversion. Treat it as approximate, or give a narrower x_prior."
            )
        )
    return attach_unit(values, record.observations.units[0])


def _check_fit(record: Record, labels: Any) -> None:
    *inputs, _ = record.observations.names
    kind, groups = type(record.model).__name__, record.observations.groups
    if len(inputs) > 1:
        raise ValueError(
            f"invert() is for a model of one input, and this {kind} has {len(inputs)}: "
            f"{', '.join(inputs)}. One output cannot give them all."
        )
    if not record.template.function.pointwise:
        raise ValueError(
            f"invert() cannot be used with this {kind}, whose value at one input depends "
            "on the other inputs."
        )
    if labels is None and groups and groups.differing:
        raise ValueError(
            "With vary or pool, each group has its own relation. Give invert() the groups "
            "of the new objects."
        )


def _warn_if_beyond(record: Record, new: Observations) -> None:
    sample, name = record.observations.data.output, record.observations.names[-1]
    beyond = (new.data.values[0] < sample.min()) | (new.data.values[0] > sample.max())
    if beyond.any():
        warn(
            DataWarning(
                f"{name} is beyond what the sample spans ({sample.min():.4g} to "
                f"{sample.max():.4g}) in {first_rows(new.rows(beyond))}. The result there "
                "rests on the prior, and on an extrapolation of the relation."
            )
        )


def _outputs(record: Record, new: Observations) -> MeasuredOutputs:
    """They are read as an input would be, with any asymmetric errors, samples or fluxes."""
    scaling = record.template.scaling
    data = Scaling(*(a[::-1] for a in astuple(scaling))).apply(as_inputs(new.data, True))
    own = all_components(data, data.inputs, True, unknown_extent(data))
    return MeasuredOutputs(own.log_weight.T, own.values[0].T, own.cov[0, 0].T)


def _split_at_knots(prior: Components, parameters: Array, scaling: Scaling) -> Components:
    """So that each slice has one segment's scatter. Far fewer slices are then needed."""
    line = broken_line(list(parameters.T[:, None]), scaling.centre, scaling.spread)
    prior = Components(*(a + np.zeros(len(parameters)) for a in prior))
    prior, line = by_segment(prior, line)
    pieces = truncated(prior, line.ends)
    needed = pieces.log_weight - prior.log_weight > np.log(_TOLERANCE / 10)
    return compacted(
        pieces._replace(log_weight=np.where(needed, pieces.log_weight, IMPOSSIBLE))
    )


@dataclass(frozen=True)
class _Inversion:
    """For new objects in one group, or in none that is known."""

    record: Record
    indices: Array  # of the posterior draws
    group: int | None
    given: InputPrior | None
    outputs: MeasuredOutputs  # in rising order

    def draw(self, values: Array, columns: Array, rng: np.random.Generator) -> None:
        """Fill in these columns of the result, in the data's unit."""
        count, outputs = self.slices_needed[0], self.outputs
        n_terms = outputs.value.size * len(next(self._joints(np.zeros(1, int), count)).x)
        n_draws = int(min(max(_MAX_TERMS / n_terms, _FEWEST_DRAWS), len(self.indices)))
        first = np.arange(n_draws + 1) * len(self.indices) // n_draws
        workers, scaling = Workers(Progress(False)), self.record.template.scaling

        def fill(task: tuple[Array, np.random.Generator]) -> None:
            block, rng = task
            for number, own in zip(block, self._joints(first[block], count), strict=True):
                start, stop = first[number : number + 2]
                inputs = np.clip(own.draw(outputs, stop - start, rng), *self._prior.ends)
                values[start:stop, columns] = scaling.restore_inputs(inputs[None])[0]
                workers.report(1)

        blocks = np.array_split(np.arange(n_draws), min(_BLOCKS, n_draws))
        workers.map(fill, list(zip(blocks, rng.spawn(len(blocks)), strict=True)))

    def out_of_reach(self) -> Array:
        """Whether each output is far from all that the prior and the relation allow."""
        rows = np.arange(_PROBES) * len(self.indices) // _PROBES
        value, variance = (field[..., None] for field in self.outputs[1:])
        unlikely = self.outputs.log_weight[..., None]
        least = np.inf
        each = zip(*self._slices(rows, self.slices_needed[0]), strict=True)
        for own in map(Slices._make, each):
            total = variance + own.rise**2 + own.variance + own.width**2
            rarity = 2 * (own.log_weight.max() - own.log_weight - unlikely)
            chi_square = (value - own.height) ** 2 / total + rarity
            least = np.minimum(least, chi_square.min(axis=(1, 2)))
        return np.asarray(least > _EXCLUDED**2)

    @cached_property
    def slices_needed(self) -> tuple[int, bool]:
        """Their number, and whether any number was enough."""
        line, prior = self.record.template.linear, self._prior
        straight = line and line.flat and self.record.settings["scatter"] != "varying"
        if straight and isinstance(prior.distribution, Mixture) and not prior.edges:
            return 0, True
        size, rng = len(self.outputs.value), np.random.default_rng(0)
        objects = (2 * np.arange(_PROBES)[:, None] + 1) * size // (2 * _PROBES)
        rows = np.arange(_PROBES) * len(self.indices) // _PROBES

        def change(coarse: Joint, fine: Joint, one: MeasuredOutputs) -> float:
            places = fine.draw(one, _PLACES, rng)
            return np.abs(coarse.below(one, places) - fine.below(one, places)).max()

        finer = list(self._joints(rows, _COUNTS[0]))
        for count, twice in pairwise(_COUNTS):
            coarser, finer = finer, list(self._joints(rows, twice))
            changes = map(change, coarser, finer, map(self.outputs.take, objects))
            if max(changes) < _TOLERANCE:
                return count, True
        return count, False

    @cached_property
    def _prior(self) -> InputPrior:
        if self.given is not None:
            return self.given
        if self._orthogonal:
            own = np.median(self._lines(self.indices), axis=1)
            return prior_along_line(self.record, *own)
        return sample_prior(self.record, self.indices, self.group)

    @property
    def _orthogonal(self) -> bool:
        """Orthogonal scatter moves the input too. A prior that is given includes that."""
        return self.given is None and self.record.settings["scatter"] == "orthogonal"

    def _lines(self, indices: Array) -> Array:
        """(3, S): a line's scaled intercept and slope, and dx / dy of its normal."""
        intercept, slope = line_coefficients(self.record, "invert()")[indices].T
        spread = self.record.template.scaling.spread
        return np.stack([intercept, slope, -slope * (spread[1] / spread[0]) ** 2])

    def _joints(self, rows: Array, count: int) -> Iterator[Joint]:
        """For these rows of the result."""
        each = zip(*self._slices(rows, count), strict=True)
        draws = self.record.single_draws(self.indices[rows])
        for own, draw in zip(each, draws, strict=True):
            yield Joint.of(Slices(*own), self.record.scatter.shape(draw), self.outputs)

    def _slices(self, rows: Array, count: int) -> Slices:
        """With the relation and the scatter in each. Until the end, arrays are (G, S)."""
        record, indices = self.record, self.indices[rows]
        prior, scaling = self._prior.take(rows).sliced(count), record.template.scaling
        if record.settings["scatter"] == "segments":
            prior = _split_at_knots(prior, record.parameters[indices], scaling)
        size, unit = len(prior.log_weight), scaling.spread[-1]
        index = None if self.group is None else np.full(size, self.group)
        groups = groups_for(record, index, indices, size)

        def in_units(inputs: Array) -> Array:
            return scaling.restore_inputs(np.broadcast_to(inputs.T, (1, len(rows), size)))

        def relation(inputs: list[Array]) -> Array:
            with np.errstate(all="ignore"):
                values = groups.relation(record, in_units(inputs[0]))
            return np.asarray((values.T - scaling.centre[-1]) / unit)

        (intercept, slope), variance, defined = linearise(relation, prior, (0,))[:3]
        mean, error = prior.inputs[0], np.sqrt(prior.cov[0, 0])
        width = (record.widths(indices, in_units(mean)) * groups.scatter).T / unit
        if index is None:
            variance = variance + (offset_width(record, indices).T / unit) ** 2
        dx_dy = self._lines(indices)[2] if self._orthogonal else 0.0
        fields = (
            np.maximum(prior.log_weight + defined, IMPOSSIBLE),
            mean,
            error,
            intercept + slope * mean,
            slope * error,
            variance,
            np.maximum(width / (1 - dx_dy * slope), LEAST_WIDTH),
            dx_dy,
        )
        return Slices(*(field.T for field in np.broadcast_arrays(*fields)))
