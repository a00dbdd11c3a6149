"""Unit-free data, and their scaling."""

from dataclasses import astuple, dataclass, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array
from .trees import Tree


class Cuts(NamedTuple):
    """The range of measured values within which each object would be in the sample."""

    above: Array  # (K + 1, N), -inf where there is no such cut
    below: Array  # (K + 1, N), +inf likewise
    width: Array  # (N,), of the output's cuts; 0 is a step
    log_scale: Array  # (N,), as in `Data`, for that width

    @property
    def made(self) -> Array:
        """(K + 1, N), whether there is a cut."""
        return np.isfinite(self.above) | np.isfinite(self.below)


class Groups(NamedTuple):
    """G groups, and how they differ."""

    codes: Array  # (N,), the index of each object's group
    labels: Array  # (G,), sorted
    errors: Array | None  # (G,), the offsets' standard deviations, unless they are inferred
    vary: tuple[str, ...] = ()  # the parameters of which each has an independent value
    pool: tuple[str, ...] = ()  # those whose values come from one distribution
    inputs: tuple[int, ...] = ()  # the inputs that were measured once for each group
    # Where the offsets are, if the fit itself has pooled the parameters: "pooled" along
    # with them as the model's constant term, or else "apart".
    offsets: str = ""
    trend: Array | None = None  # (J, G), of the offsets; see shared/means.py

    @property
    def differing(self) -> tuple[str, ...]:
        """The parameters that have a value for each group."""
        return (*self.vary, *self.pool)

    @property
    def has_offsets(self) -> bool:
        """Whether each group has an offset in the output, apart from its parameters."""
        return self.errors is not None or not self.differing or self.offsets == "apart"

    @property
    def reports_offsets(self) -> bool:
        """Whether the results list an offset for each group."""
        return self.has_offsets or self.offsets == "pooled"


class Covariance(NamedTuple):
    """Of the outputs' errors between objects. `Data` has the roots of its diagonal."""

    matrix: Array  # (N, N)
    # (N,), the part of each error that a fit takes as independent, if it samples the rest.
    own: Array | None = None


class SampleShapes(NamedTuple):
    """How errors that came as posterior samples differ from one Gaussian.

    Each object has C Gaussians. All is in units of its errors, and is 0 on any other axis.
    """

    log_weight: Array  # (C, N)
    shift: Array  # (K + 1, C, N), of each Gaussian's mean from the object's value
    excess: Array  # (K + 1, K + 1, C, N), of its covariance over the errors' correlation
    ends: Array  # (2, K + 1, N), the least and greatest samples; infinite on other axes

    @classmethod
    def plain(cls, n_axes: int, size: int) -> "SampleShapes":
        """With no axis that is samples."""
        zeros = np.zeros((n_axes, n_axes, 1, size))
        ends = np.multiply.outer([-np.inf, np.inf], np.ones((n_axes, size)))
        return cls(zeros[0, 0], zeros[0], zeros, ends)

    @property
    def axes(self) -> Array:
        """(K + 1,), which of them are samples."""
        return np.asarray(np.isfinite(self.ends[0]).any(axis=1))

    def times(self, axes: list[int], *fields: Array) -> "SampleShapes":
        """With the fields of further, independent samples on these axes."""
        own = SampleShapes(*fields)
        new, old = np.indices((len(own.log_weight), len(self.log_weight))).reshape(2, -1)
        shift, excess, ends = self.shift[:, old], self.excess[:, :, old], self.ends.copy()
        shift[axes], ends[:, axes] = own.shift[:, new], own.ends
        excess[np.ix_(axes, axes)] = own.excess[:, :, new]
        return SampleShapes(self.log_weight[old] + own.log_weight[new], shift, excess, ends)


@dataclass(frozen=True)
class Data:
    """N objects with K inputs. Rows 0 to K - 1 are the inputs; row K is the output."""

    values: Array  # (K + 1, N)
    minus: Array  # (K + 1, N), error towards lower true values; 0 is exact
    plus: Array  # (K + 1, N), equal to minus where the error is symmetric
    correlation: Array | None  # (K + 1, K + 1, N), of the errors
    limit: Array  # (N,), +1 for an upper limit, -1 for a lower limit, else 0
    input_limit: Array | None = None  # (K, N), as limit is for the output
    # (K + 1, N). Where a value is the logarithm of a flux whose error is normal, this is
    # d ln(flux) / d value, and minus and plus are that error to first order. Else it is 0.
    log_scale: Array | None = None
    cuts: Cuts | None = None
    # On an axis of posterior samples, the value and error are their mean and deviation.
    samples: SampleShapes | None = None
    # (N,), of each log likelihood. They sum to the effective sample size. None if equal.
    weights: Array | None = None
    # (K, N). Where an input's error bar was worked out from its measured value, this is
    # d error / d value. Else it is 0.
    error_slopes: Array | None = None

    @property
    def size(self) -> int:
        return int(self.values.shape[1])

    @property
    def inputs(self) -> Array:
        return self.values[:-1]

    @property
    def output(self) -> Array:
        return self.values[-1]

    @property
    def errors(self) -> Array:
        """The two sides, averaged."""
        return (self.minus + self.plus) / 2

    @property
    def limits(self) -> Array:
        """(K + 1, N), those of the inputs and then of the output."""
        if self.input_limit is None:
            return np.pad(self.limit[None], [(len(self.inputs), 0), (0, 0)])
        return np.vstack([self.input_limit, self.limit])

    @property
    def limited(self) -> Array:
        """(N,), whether an object is a limit on any axis."""
        return np.asarray(self.limits.any(axis=0))

    @property
    def log_scales(self) -> Array:
        """As ``log_scale``, but never None."""
        return np.zeros_like(self.values) if self.log_scale is None else self.log_scale

    @property
    def noisy_inputs(self) -> Array:
        """Indices of the inputs that have an error or a limit on any object."""
        unsure = self.plus[:-1].any(axis=1)
        if self.input_limit is not None:
            unsure |= self.input_limit.any(axis=1)
        return np.flatnonzero(unsure)

    @property
    def follows_measured(self) -> Array:
        """(K,), which inputs have error bars that follow their measured values."""
        slopes = self.error_slopes
        return np.asarray((0 * self.inputs if slopes is None else slopes).any(axis=1))

    @property
    def sampled(self) -> Array:
        """(K + 1,), which axes came as posterior samples."""
        return (
            np.zeros(len(self.values), bool) if self.samples is None else self.samples.axes
        )

    @property
    def selected(self) -> bool:
        """Whether the sample is cut on the output."""
        return self.cuts is not None and bool(self.cuts.made[-1].any())

    def with_output_errors(self, errors: Array | float) -> "Data":
        minus, plus = self.minus.copy(), self.plus.copy()
        minus[-1] = plus[-1] = errors
        return replace(self, minus=minus, plus=plus)

    def as_fluxes(self, axis: int, errors: Array, log_scale: Array) -> "Data":
        """With one axis as the logarithms of fluxes; see ``log_scale``."""
        minus, plus, scales = self.minus.copy(), self.plus.copy(), self.log_scales.copy()
        minus[axis], plus[axis], scales[axis] = errors, errors, log_scale
        return replace(self, minus=minus, plus=plus, log_scale=scales)

    def with_output(self, output: Array) -> "Data":
        return replace(self, values=np.vstack([self.inputs, output]))

    def with_inputs(self, kept: list[int]) -> "Data":
        """With only these of the inputs, and with no cuts, samples or weights."""
        axes, correlation = [*kept, len(self.inputs)], self.correlation
        return Data(
            self.values[axes],
            self.minus[axes],
            self.plus[axes],
            None if correlation is None else correlation[np.ix_(axes, axes)],
            self.limit,
            self.limits[kept] if self.limits[kept].any() else None,
            self.log_scales[axes] if self.log_scales[axes].any() else None,
        )

    def with_exact_inputs(self, exact: tuple[int, ...]) -> "Data":
        """With no errors or limits on these inputs."""
        if not exact:
            return self
        rest = ~np.isin(np.arange(len(self.values)), exact)[:, None]
        limits, scales = (self.limits * rest)[:-1], self.log_scales * rest
        return replace(
            self,
            minus=self.minus * rest,
            plus=self.plus * rest,
            input_limit=limits if limits.any() else None,
            log_scale=scales if scales.any() else None,
        )

    def standardised(self, shift: Array, factor: Array) -> "Data":
        """Undo a shift of each object's inputs (K, N), and a stretch about their mean."""
        shift = np.pad(shift, [(0, 1), (0, 0)])
        factor = np.vstack([factor, np.ones(self.size)])
        weights = 1 / (factor**2 + self.errors**2)
        mean = np.average(self.values - shift, axis=1, weights=weights, keepdims=True)

        def undone(values: Array) -> Array:
            return np.asarray(mean + (values - shift - mean) / factor)

        cuts, log_scale = self.cuts, self.log_scale
        return replace(
            self,
            values=undone(self.values),
            minus=self.minus / factor,
            plus=self.plus / factor,
            log_scale=None if log_scale is None else log_scale * factor,
            cuts=cuts and cuts._replace(above=undone(cuts.above), below=undone(cuts.below)),
        )

    def take(self, rows: Array | slice) -> "Data":
        def taken(own: Any) -> Any:
            if isinstance(own, tuple):
                return type(own)(*map(taken, own))
            return None if own is None else own[..., rows]

        return Data(*map(taken, vars(self).values()))


def robust_spread(values: Array) -> float:
    """A standard deviation that ignores outliers. Zero only for a constant."""
    deviation = np.abs(values - np.median(values))
    if typical := np.median(deviation):
        return float(typical / NormalDist().inv_cdf(3 / 4))
    return float(np.median(deviation[deviation > 0])) if deviation.any() else 0.0


@dataclass(frozen=True)
class Scaling(Tree):
    """The shift and scale from the data's units to the numbers that we compute on.

    The paper scales by the mean and standard deviation. One placeholder of 1e30
    would then round every other value away, so we scale by the median and a robust
    spread, and keep the paper's moments to place the priors. The posterior is the same.
    """

    centre: Array  # (K + 1,), in the data's units
    spread: Array  # (K + 1,), in the data's units
    mean: Array  # (K + 1,), of the scaled values
    std: Array  # (K + 1,), of the scaled values

    @classmethod
    def of(cls, data: Data, measured: Array | None = None) -> "Scaling":
        """If only some objects have a ``measured`` output, those alone set its scale."""
        if measured is not None:
            inputs, output = (astuple(cls.of(a)) for a in (data, data.take(measured)))
            return cls(
                *(np.append(a[:-1], b[-1]) for a, b in zip(inputs, output, strict=True))
            )
        centre = np.median(data.values, axis=1)
        spread = np.array(
            [
                robust_spread(row) or np.median(error) or abs(middle) or 1.0
                for row, error, middle in zip(data.values, data.errors, centre, strict=True)
            ]
        )
        scaled = (data.values - centre[:, None]) / spread[:, None]
        std = scaled.std(axis=1)
        return cls(centre, spread, scaled.mean(axis=1), np.where(std > 0, std, 1.0))

    @property
    def resolution(self) -> float:
        """A scaled residual that is well above the rounding error of the data."""
        return max(1e-10, 4 * np.finfo(float).eps * np.abs(self.centre / self.spread).max())

    def moments(self) -> Array:
        """(K + 1, 2): each axis's mean and standard deviation, in the data's units."""
        return np.transpose([self.centre + self.spread * self.mean, self.spread * self.std])

    def apply(self, data: Data) -> Data:
        spread = self.spread[:, None]
        values = (data.values - self.centre[:, None]) / spread
        # An input with this error is as good as unmeasured. A larger one, such as
        # 1e30 for "unknown", would round the population's variance away.
        most = 1000 * np.maximum(100, np.abs(values))
        most[-1] = np.inf
        log_scale, cuts = data.log_scale, data.cuts
        if log_scale is not None:
            log_scale, most = log_scale * spread, np.where(log_scale != 0, np.inf, most)
        minus, plus = (np.minimum(side / spread, most) for side in (data.minus, data.plus))
        if cuts is not None:
            above, below = ((end - self.centre[:, None]) / spread for end in cuts[:2])
            cuts = Cuts(above, below, cuts.width / spread[-1], cuts.log_scale * spread[-1])
        return replace(
            data, values=values, minus=minus, plus=plus, log_scale=log_scale, cuts=cuts
        )

    def scale_inputs(self, inputs: Array) -> Array:
        """The inverse of `restore_inputs`."""
        return ((inputs.T - self.centre[:-1]) / self.spread[:-1]).T

    def restore_inputs(self, inputs: Array) -> Array:
        """Take scaled inputs, shape (K, ...), back to the data's units."""
        return (inputs.T * self.spread[:-1] + self.centre[:-1]).T
