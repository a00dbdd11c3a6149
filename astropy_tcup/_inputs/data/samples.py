"""Read posterior samples that are given in place of a value and its error."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.uncertainty import Distribution

from ..._model.arrays import IMPOSSIBLE, Array
from ..._model.data import Data, SampleShapes
from ..._model.measurement.components import compacted
from ..._model.measurement.samples import fit_mixtures
from ..._warn import warn
from .columns import MAX_VALUES, Column, label_of, read_column, refuse_rows, unwrap
from .sample_checks import doubts

PRIOR = "sample_log_prior"
_FEWEST = 30  # samples of an object


def holds_samples(given: Any) -> bool:
    """Whether this is a `Distribution`, or a table's column that was made from one."""
    names = getattr(getattr(given, "dtype", None), "names", None)
    return isinstance(given, Distribution) or names == ("samples",)


def _read(name: str, given: Any, lenient: bool) -> Column:
    """With the samples on a last axis. If ``lenient``, those that are NaN are masked."""
    own, label, unit = given, label_of(given), getattr(given, "unit", None)
    if isinstance(given, Distribution):
        own = given.distribution
    elif holds_samples(given):
        own = np.ma.asarray(given)["samples"]["sample"]
    values, mask, own_unit = unwrap(name, own, MAX_VALUES)
    if values.dtype.kind not in "fiub":
        read_column(name, own)  # which says why
    if isinstance(given, Distribution) and isinstance(given, np.ma.MaskedArray):
        # astropy has dropped the mask. What it hid may still show which samples it was on.
        mask = ~np.isfinite(values) | (values == own.fill_value)
        if not mask.any():
            raise ValueError(
                f"{name} is a Distribution of a masked array, whose mask astropy has "
                "dropped. Pass Distribution(samples.filled(np.nan)), with "
                "filter_non_finite=True."
            )
    mask = mask | ~np.isfinite(values) if lenient else mask
    return Column(name, np.asarray(values, float), mask, own_unit or unit, label)


class GivenSamples:
    """The axes of one call that are samples. Those of the same length are joint."""

    def __init__(self, given: dict[str, Any], axes: Sequence[str], n_inputs: int) -> None:
        self._axes, lenient = axes, bool(given.get("filter_non_finite"))
        sampled = (axis for axis in axes if holds_samples(given[axis]))
        self._columns = {axis: _read(axis, given[axis], lenient) for axis in sampled}
        self._weights: dict[int, Array] = {}  # by the number of samples
        self._moments: dict[str, tuple[Array, Array]] = {}
        self._prior = _read(PRIOR, given[PRIOR], False) if PRIOR in given else None
        for axis in self._columns:
            index = axes.index(axis)
            rivals = ["cov_x"] if index < n_inputs else ["weights", "cov_y"]
            for name in (f"{axis}err", *rivals, "cov", *["corr"] * (index < 2)):
                if name in given:
                    raise ValueError(
                        f"{axis} is a Distribution, whose samples already give its errors, "
                        f"so {name} cannot be given too. Pass the samples alone, or their "
                        f"mean as {axis}."
                    )
        if self._prior is not None:
            self._check_prior(self._prior)

    def _check_prior(self, prior: Column) -> None:
        shapes = sorted({column.values.shape for column in self._columns.values()})
        if not shapes:
            raise ValueError(
                f"{PRIOR} is for posterior samples, but none of {', '.join(self._axes)} is "
                "an astropy.uncertainty.Distribution."
            )
        if prior.values.shape not in shapes:
            raise ValueError(
                f"{PRIOR} has shape {prior.values.shape}, but it needs a value for each "
                f"sample, as in {' or '.join(map(str, shapes))}."
            )
        if prior.unit not in (None, u.one):
            raise u.UnitsError(f"{PRIOR} is a natural logarithm, but is in '{prior.unit}'.")

    @property
    def hint(self) -> str:
        """For an error about shapes."""
        return " A Distribution has its samples on the last axis." * bool(self._columns)

    def stand_in(self, axis: str) -> Column | None:
        """One value for each object, which `moments` later replaces."""
        if (column := self._columns.get(axis)) is None:
            return None
        return replace(
            column, values=column.values[..., 0], mask=np.asarray(column.mask.all(axis=-1))
        )

    @np.errstate(all="ignore")  # a row that is not finite is refused later, if it is used
    def moments(self, values: list[Column], like: Column) -> tuple[list[Column], Any, Any]:
        """The axes with the samples' means, their errors, and a column for the prior."""
        errors, checked = {}, {}
        for name, column in self._columns.items():
            self._columns[name] = column.per_row(like, column.values.shape[-1:])
        for length, names in self._blocks():
            hidden = np.any([self._columns[name].mask for name in names], axis=0)
            log_weight = np.zeros(hidden.shape)
            if (prior := self._prior) and prior.values.shape[-1] == length:
                prior = prior.per_row(like, (length,))
                hidden, log_weight = hidden | prior.mask, -prior.values
                finite = (np.isfinite(log_weight) | hidden).all(axis=1)
                marks = np.where(finite, 0, np.nan)  # for the test that every argument has
                checked[PRIOR] = replace(prior, values=marks, mask=hidden.all(axis=1))
                log_weight[~finite] = 0.0
            log_weight[hidden] = IMPOSSIBLE
            weights = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
            self._weights[length] = weights = weights / weights.sum(axis=1, keepdims=True)
            for name in names:
                column = self._columns[name] = replace(self._columns[name], mask=hidden)
                self._moments[name] = mean, std = _mean_and_std(column, weights)
                index, blank = self._axes.index(name), hidden.all(axis=1)
                values[index] = replace(values[index], values=mean, mask=blank)
                errors[f"{name}err"] = replace(values[index], values=std, unit=None)
        return values, errors, checked

    def _blocks(self) -> Iterator[tuple[int, list[str]]]:
        lengths = {name: column.values.shape[-1] for name, column in self._columns.items()}
        for length in dict.fromkeys(lengths.values()):
            yield length, [name for name, own in lengths.items() if own == length]

    def added_to(self, data: Data, used: Array, factors: Array) -> Data:
        """``data`` has the rows that are ``used``, in units that the ``factors`` gave."""
        if not (self._columns and data.size):
            return data
        self._refuse(data, used, factors)
        n_axes = len(self._axes)
        correlation = data.correlation
        if correlation is None:
            correlation = np.eye(n_axes)[..., None].repeat(data.size, axis=-1)
        shapes, correlation = SampleShapes.plain(n_axes, data.size), correlation.copy()
        for length, names in self._blocks():
            axes = [self._axes.index(name) for name in names]
            weights = self._weights[length][used]
            standard = np.stack([self._standard(name, used) for name in names])
            standard *= np.sign(factors[axes])[:, None, None]
            mixture = fit_mixtures(standard, weights)
            for doubt in doubts(names, self._axes[-1], standard, weights, mixture, used):
                warn(doubt)
            correlation[np.ix_(axes, axes)] = mixture.correlation
            excess = mixture.covs - mixture.correlation[:, :, None]
            ends = np.stack([standard.min(axis=-1), standard.max(axis=-1)])
            shapes = shapes.times(axes, mixture.log_weight, mixture.means, excess, ends)
        # The ends have no axis of Gaussians, so they must sit out the sorting.
        mixed = compacted(shapes._replace(ends=shapes.log_weight))
        plain = data.correlation is None and len(self._weights) == len(self._columns)
        correlation = None if plain else correlation
        return replace(
            data, correlation=correlation, samples=mixed._replace(ends=shapes.ends)
        )

    def _standard(self, name: str, used: Array) -> Array:
        """(N, S), less their mean and over their standard deviation. Masked ones are 0."""
        column, (mean, std) = self._columns[name], self._moments[name]
        offsets = np.where(column.mask[used], 0.0, column.values[used] - mean[used, None])
        return np.asarray(offsets / np.where(std > 0, std, np.inf)[used, None])

    def _refuse(self, data: Data, used: Array, factors: Array) -> None:
        for name, column in self._columns.items():
            axis, counts = self._axes.index(name), (~column.mask).sum(axis=1)
            refuse_rows(
                used & (counts < _FEWEST),
                f"{name} has too few samples (as few as {counts[used].min()})",
                f"Each object needs at least {_FEWEST}, along the last axis.",
            )
            cut = data.cuts is not None and data.cuts.made[axis].any()
            if cut or data.limits[axis].any():
                option = ("upper_limit or lower_limit", "selected_above or selected_below")
                raise ValueError(
                    f"{option[int(cut)]} cannot apply to {name}, which is posterior "
                    "samples and so has no one measured value."
                )
            if np.isnan(factors[axis]):
                raise u.UnitsError(
                    f"The samples of {name} are in '{column.unit}', and no one factor "
                    f"takes that to the model's unit. Convert them first, and give {PRIOR} "
                    "as a density in the new unit."
                )


def _mean_and_std(column: Column, weights: Array) -> tuple[Array, Array]:
    """They are taken about one sample, so that an exact value stays exact."""
    first = np.take_along_axis(column.values, column.mask.argmin(axis=1)[:, None], axis=1)
    offsets = np.where(column.mask, 0.0, column.values - first)
    shift = np.einsum("ns,ns->n", weights, offsets)
    offsets -= shift[:, None]
    return first[:, 0] + shift, np.sqrt(np.einsum("ns,ns,ns->n", weights, offsets, offsets))
