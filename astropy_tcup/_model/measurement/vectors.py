"""What is known of each object's M measured outputs, as a few weighted Gaussians.

Each output has components of its own if it is a limit or a flux, or has asymmetric errors.
Those of the whole vector are all of their combinations.

An output's error may be correlated with the inputs' errors. We split off the part that
follows them, with the regression coefficients A::

    measured y - true y = A . (measured x - true x) + an independent error

So y - A . x is measured independently of the inputs, and its slopes are lower by A.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays import IMPOSSIBLE, AnyArray, Array
from ..data import Data
from .components import compacted
from .flux import as_normal
from .flux_shapes import Detail
from .outputs import OutputComponents, output_components
from .split_normal import split_normal_mixture

#: Of the integral over an object's limits, if it has several; see scatter/gaussian.py.
POINTS = 16
_MAX_COMPONENTS = 300  # of one object, before those points


class OutputVectors(NamedTuple):
    """J components for each of N objects. An output that is missing has neither mark."""

    log_weight: AnyArray  # (J, N)
    sign: AnyArray  # (J, N), -1 for one that is taken away
    values: AnyArray  # (M, J, N), y - A . x
    cov: AnyArray  # (M, M, J, N), of the independent errors
    coupling: AnyArray  # (M, K, J, N), A. K is 0 if no such errors are correlated.
    detected: AnyArray  # (M, J, N), 1 or 0
    side: AnyArray  # (M, J, N), as `Data.limit`
    uniforms: AnyArray  # (L, J, N), a point of the integral over up to L limits

    def split(self) -> tuple["OutputVectors | None", ...]:
        """Those with no limit, and those with any. Either may be None."""
        needed, censored = self.log_weight > IMPOSSIBLE, self.side.any(axis=0)
        tables = self._replace(uniforms=self.uniforms[:0]), self
        return tuple(
            compacted(table._replace(log_weight=np.where(own, self.log_weight, IMPOSSIBLE)))
            if own.any()
            else None
            for table, own in zip(
                tables, (needed & ~censored, needed & censored), strict=True
            )
        )

    def with_points(self, exact: int = 1) -> "OutputVectors":
        """With a copy at each of the `POINTS`, of those with more limits than ``exact``."""
        counts = np.count_nonzero(self.side, axis=0)
        several, most = counts > exact, int(counts.max())
        n_points = POINTS if several.any() else 1
        point, row = np.divmod(np.arange(n_points * len(counts)), len(counts))
        own, several = OutputVectors(*(field[..., row, :] for field in self)), several[row]
        log_share = np.where(several, -np.log(POINTS), IMPOSSIBLE * (point[:, None] > 0))
        uniforms = np.where(several, _sobol(most)[:, point, None], 0.5)
        log_weight = np.maximum(own.log_weight + log_share, IMPOSSIBLE)
        return compacted(own._replace(log_weight=log_weight, uniforms=uniforms))


@cache
def _sobol(dimensions: int) -> Array:
    """(dimensions, POINTS). Along each, they are the middles of equal steps from 0 to 1."""
    if dimensions < 2:
        return np.tile((np.arange(POINTS) + 0.5) / POINTS, (dimensions, 1))
    from scipy.stats.qmc import Sobol

    return np.asarray(Sobol(dimensions, scramble=False).random(POINTS).T + 0.5 / POINTS)


def output_vectors(
    outputs: Sequence[Data],
    measured: Array,
    correlation: Array | None,
    detail: Detail,
    signed: bool = True,
) -> OutputVectors:
    """``correlation`` is of the errors on the inputs and then on all of these outputs.

    ``signed`` is as in `output_components`.
    """
    outputs = list(map(censored_at_cuts, outputs, measured))
    normals, size = list(map(as_normal, outputs)), outputs[0].size
    pieces = [_Combined(np.zeros((1, size)), np.zeros((0, 1, size)))]
    for data, normal in zip(outputs, normals, strict=True):
        pieces += [_of_errors(normal), _of_output(output_components(data, detail, signed))]
    log_weight, fields = _all_combinations(pieces, size)
    fields = fields.reshape(len(outputs), -1, *log_weight.shape).swapaxes(0, 1)
    value, error, shift, variance, side, sign = fields

    errors = np.vstack([normals[0].errors[:-1], *(a.errors[-1] for a in normals)])
    coupling, independent = _split_errors(correlation, errors, len(outputs))
    values = value + shift
    if coupling.size:
        values = values - (coupling * normals[0].inputs).sum(axis=1)[:, None]
    cov = independent[:, :, None] * error * error[:, None]
    diagonal = np.diag_indices(len(outputs))
    cov[diagonal] = np.maximum(cov[diagonal] + variance, 0.0)
    return OutputVectors(
        log_weight,
        sign.prod(axis=0),
        values,
        cov,
        coupling[:, :, None].repeat(len(log_weight), axis=2),
        measured[:, None] * (side == 0) * 1.0,
        side,
        side[:0],
    )


def censored_at_cuts(data: Data, measured: Array) -> Data:
    """An object whose value is missing has still passed any cut, so that is its limit."""
    if data.cuts is None or not (rows := ~measured & data.cuts.made[-1]).any():
        return data
    above, below = data.cuts.above[-1], data.cuts.below[-1]
    edge, side = (
        np.where(np.isfinite(above), above, below),
        np.where(above > -np.inf, -1, 1),
    )
    data = data.with_output(np.where(rows, edge, data.output))
    data = replace(data, limit=np.where(rows, side, data.limit))
    assert data.cuts is not None
    minus, plus = data.minus.copy(), data.plus.copy()
    minus[-1, rows] = plus[-1, rows] = data.cuts.width[rows]  # as a soft cut blurs it
    return replace(data, minus=minus, plus=plus)


class _Combined(NamedTuple):
    log_weight: Array  # (J, N)
    fields: Array  # (any, J, N)


def _of_errors(data: Data) -> _Combined:
    """The value and the error. An asymmetric error has several of each."""
    minus, plus = data.minus[-1], data.plus[-1]
    log_weight, shift, error = np.zeros((1, data.size)), 0 * plus[None], plus[None]
    if (minus != plus).any():
        log_weight, shift, error = split_normal_mixture(minus, plus)
    return _Combined(log_weight, np.stack([data.output + shift, error]))


def _of_output(own: OutputComponents | None) -> _Combined:
    own = own or OutputComponents(*np.eye(5)[-1, :, None, None])
    return _Combined(own.log_weight, np.stack(own[1:]))


def _all_combinations(pieces: list[_Combined], size: int) -> _Combined:
    whole = pieces[0]
    for piece in pieces[1:]:
        counts = [(a.log_weight > IMPOSSIBLE / 2).sum(axis=0) for a in (whole, piece)]
        if (most := np.max(counts[0] * counts[1])) > _MAX_COMPONENTS:
            raise ValueError(
                "Too many outputs have an AsymmetricError, or are logarithms with errors "
                f"in the flux: one object would need over {most} terms, and the limit is "
                f"{_MAX_COMPONENTS}. Give some of them symmetric errors in their own unit."
            )
        old, new = np.indices((len(whole.log_weight), len(piece.log_weight))).reshape(2, -1)
        added = np.broadcast_to(piece.fields[:, new], (len(piece.fields), len(new), size))
        log_weight = np.maximum(whole.log_weight[old] + piece.log_weight[new], IMPOSSIBLE)
        whole = compacted(_Combined(log_weight, np.vstack([whole.fields[:, old], added])))
    return whole


def _split_errors(
    correlation: Array | None, errors: Array, count: int
) -> tuple[Array, Array]:
    """A (M, K, N), and the covariance (M, M, N) that is left, over the outputs' errors."""
    coupling = np.zeros((count, 0, errors.shape[1]))
    if correlation is None:
        return coupling, np.eye(count)[..., None]
    noisy = errors > 0
    whole = (correlation * noisy * noisy[:, None]).T  # (N, K + M, K + M)
    across, left = whole[:, -count:, :-count], whole[:, -count:, -count:]
    if across.any():
        slopes = across @ np.linalg.pinv(whole[:, :-count, :-count], 1e-12, hermitian=True)
        left = left - slopes @ across.mT
        ratio = errors[-count:, None] / np.where(noisy, errors, np.inf)[:-count]
        coupling = slopes.transpose(1, 2, 0) * ratio
    return coupling, left.T
