"""Find whether a curve's amplitudes lie on a ridge with its shape; see ../ridge.py."""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import TINY, Array
from ..._model.relation.misfit import CurveMisfit, sensitivity

# A ridge needs straightening if, this many sigmas along it, it has bent by its own width.
_SIGMAS = 3
# The least squares run at every step of NUTS, so they use only a few of the inputs.
_INPUTS_PER_PARAMETER = 12
_NUDGE = 0.02  # sigmas, for finite differences


class Ridge(NamedTuple):
    """Least squares for L amplitudes at M inputs, in the data's units."""

    amplitudes: tuple[int, ...]  # their indices among the D free parameters
    inputs: Array  # (K, M)
    errors: Array  # (M,), of the curve there
    widths: Array  # (L,), of the amplitudes' priors
    skew: Array  # (D,), d ln(error) / d(value) of each shape parameter; 0 for the others


@np.errstate(all="ignore")
def find_ridge(
    misfit: CurveMisfit,
    fit: Array,
    jacobian: Array,
    noise: Array,
    widths: Array,
    default: Array,
) -> Ridge | None:
    """The ridge through a fit, or None if it is too straight to slow the sampler.

    ``jacobian`` (N, D) is that of the scaled curve, and ``noise`` (N,) that of its
    residuals. ``widths`` (D,) are the priors', and ``default`` marks those that are not
    the user's.
    """
    # The least squares know nothing of a user's prior, which may hold an amplitude still.
    linear = default & misfit.amplitudes(fit)[1].any(axis=0)
    if linear.all() or not linear.any():
        return None
    weights = (misfit.data.limit == 0) / noise  # a limit counts for nothing
    if misfit.parameters.knots:
        return _across_the_data(misfit, linear, weights, widths)
    leverage, cov = _leverage_and_covariance(jacobian * weights[:, None], widths)
    if not leverage.sum() > 0:
        return None
    # We pick objects in proportion to their leverage, and each stands for its neighbours.
    order, share = np.lexsort(misfit.curve.inputs), leverage / leverage.sum()
    count = _INPUTS_PER_PARAMETER * len(fit)
    rows = order[np.searchsorted(share[order].cumsum(), (np.arange(count) + 0.5) / count)]
    few, errors = misfit.take(rows), noise[rows] * np.sqrt(count * share[rows])

    # For each shape parameter, a point on either side of the fit. The others follow it.
    steps, ends = _NUDGE * cov / np.sqrt(np.diag(cov))[:, None], {}
    for index in np.flatnonzero(~linear):
        points = fit + np.outer([1, -1], steps[index])
        if (np.clip(points, *misfit.bounds) == points).all():
            ends[index] = points

    def design(point: Array) -> Array:
        """(M, D): the derivatives of those objects' residuals, in sigmas."""
        return sensitivity(few.evaluate, point, few.bounds)[1] * (1 / errors)[:, None]

    axes = np.linalg.qr(design(fit)[:, linear])[0]

    def bend(points: Array) -> float:
        """How far the best amplitudes leave a straight line, in their own sigmas."""
        change = few.evaluate(points).mean(axis=0) - few.evaluate(fit[None])[0]
        sigmas = np.nan_to_num(change / errors) @ axes
        return float(np.linalg.norm(sigmas)) * (_SIGMAS / _NUDGE) ** 2

    def log_errors(point: Array) -> Array:
        return np.log(np.diag(_leverage_and_covariance(design(point), widths)[1])) / 2

    if not any(bend(points) > 1 for points in ends.values()):
        return None
    skew = np.zeros(len(fit))
    for index, (ahead, behind) in ends.items():
        skew[index] = ((log_errors(ahead) - log_errors(behind)) / (ahead - behind))[index]
    return Ridge(
        tuple(np.flatnonzero(linear).tolist()),
        few.curve.inputs,
        errors * misfit.curve.scaling.spread[-1],
        widths[linear],
        np.nan_to_num(skew),
    )


def _across_the_data(
    misfit: CurveMisfit, linear: Array, weights: Array, widths: Array
) -> Ridge:
    """For a broken line. A knot may wander far, so every part of the data has to count.

    The objects are binned along the input, most finely at the ends, where a segment may
    hold only a few.
    """
    order, count = np.argsort(misfit.curve.inputs[0]), _INPUTS_PER_PARAMETER * len(linear)
    ranks = (np.arange(len(order)) + 0.5) / len(order)
    bins = (count * np.arccos(1 - 2 * ranks) / np.pi).astype(int)
    precision, inputs = (
        np.bincount(bins, (own * weights**2)[order], count)
        for own in (1, misfit.curve.inputs[0])
    )
    return Ridge(
        tuple(np.flatnonzero(linear).tolist()),
        (inputs / (precision + TINY))[None],
        misfit.curve.scaling.spread[-1] / np.sqrt(precision + TINY),
        widths[linear],
        np.zeros(len(linear)),
    )


def _leverage_and_covariance(design: Array, widths: Array) -> tuple[Array, Array]:
    """Each object's leverage, and the parameters' covariance given their priors."""
    axes = np.linalg.qr(np.vstack([design * widths, np.eye(len(widths))]))[0]
    root = axes[len(design) :] * widths[:, None]
    return (axes[: len(design)] ** 2).sum(axis=1), root @ root.T
