"""The residuals follow a trend that the relation cannot.

We regress them on the first few polynomials that the model lacks. For one input, we also
ask whether neighbours are alike, which finds a feature too narrow for those.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..._model.arrays import Array
from ..._model.data import robust_spread
from ..._record.record import Record
from ..finding import Evidence, Finding, rows_text, use_background
from ..p_values import bonferroni, p_above, p_beyond, signed_ranks
from ..whitening import added_directions

# The shares of the false alarms. A simple bend is the likeliest fault, so it gets the most.
_DEGREE_SHARES, _NEIGHBOURS_SHARE = np.array([13, 5, 2]), 1 / 10
_CROSSED = 5  # inputs, up to which their products are tried


def check(evidence: Evidence) -> Finding:
    finding = bend(evidence)
    if len(evidence.residuals.inputs) > 1:
        return finding
    p_values = np.array([finding.p_value, _neighbours(evidence)])
    shares = np.array([1 - _NEIGHBOURS_SHARE, _NEIGHBOURS_SHARE])
    return finding._replace(p_value=bonferroni(p_values, shares))


def bend(evidence: Evidence, rows: Array | slice = slice(None)) -> Finding:
    """The test of the polynomials, among some of the objects."""
    record, inputs, curves = evidence.record, evidence.residuals.inputs, _freedom(evidence)
    most = len(record.free) + 3 if len(inputs) == 1 else 3
    degrees, axes, terms = map(np.array, zip(*_polynomials(inputs, most), strict=True))
    white, distances = evidence.whitening(np.hstack([curves, terms.T]), rows)
    shapes, kept = added_directions(
        white[:, curves.shape[1] :], _span(record, white[:, : curves.shape[1]])
    )
    if not kept.size:
        return Finding(_advice(record, 0, tilt=False), p_value=1.0)
    _, rank, counts = np.unique(degrees[kept], return_inverse=True, return_counts=True)
    shapes, rank = shapes[:, rank < len(_DEGREE_SHARES)], rank[rank < len(_DEGREE_SHARES)]
    sigmas = shapes.T @ distances
    p_values, shares = p_beyond(sigmas), _DEGREE_SHARES[rank] / counts[rank]
    best = kept[np.argmin(p_values / shares)]
    advice = _advice(record, axes[best], tilt=degrees[best] <= 1)
    return Finding(
        advice, p_value=bonferroni(p_values, shares), effect=shapes @ sigmas.mean(axis=1)
    )


def blamed(record: Record, finding: Finding, rows: Array) -> Finding:
    """For a bend that goes away without these objects."""
    trend = finding.advice.partition(". ")[0]
    advice = (
        f"{trend}. It comes from {rows_text(record, rows)}. Fit a "
        f"curved model, or if they may be another kind of object, {use_background(record)}."
    )
    return finding._replace(advice=advice, rows=rows)


def _advice(record: Record, axis: int, tilt: bool) -> str:
    names, n_parameters = record.observations.names, len(record.model.param_names)
    trend = f"The residuals have a trend with {names[axis]}."
    if tilt and len(record.free) < n_parameters:
        return f"{trend} Free a parameter that is fixed or tied, or fit a curved model."
    if record.settings["scatter"] == "orthogonal":
        return f"{trend} Fit a curved model, which needs the default scatter."
    if len(names) == 2 and n_parameters <= 2:
        return f"{trend} Fit a curved model, such as Polynomial1D(2)."
    return f"{trend} Fit a curved model that has a term for it."


def _freedom(evidence: Evidence) -> Array:
    """(N, J): differences between draws of the relation, which span what it can follow."""
    record, inputs = evidence.record, evidence.record.observations.data.inputs
    if record.template.function.pointwise:
        inputs = record.template.scaling.restore_inputs(evidence.residuals.inputs)
    some = record.parameters[record.spaced(2 * len(record.free) + 6)]
    with np.errstate(all="ignore"):
        curves = record.template.function(some, inputs)
        return np.nan_to_num(curves[1:] - curves[0], posinf=0, neginf=0).T


def _span(record: Record, curves: Array) -> Array:
    return np.linalg.svd(curves, full_matrices=False)[0][:, : len(record.free)]


def _polynomials(inputs: Array, most: int) -> Iterator[tuple[int, int, Array]]:
    """The degree, the input and the values of each. A long tail of inputs is drawn in."""
    yield 0, 0, np.ones(inputs.shape[1])
    yield from ((1, axis, row) for axis, row in enumerate(inputs))
    soft = [np.arcsinh(row / (2 * robust_spread(row) or 1.0)) for row in inputs]
    soft = [np.interp(row, [row.min(), row.max()], [-1, 1]) for row in soft]
    for degree in range(2, most + 1):
        for axis, row in enumerate(soft):
            yield degree, axis, np.cos(degree * np.arccos(row))
        if degree == 2 and len(soft) <= _CROSSED:
            yield from (
                (2, a, soft[a] * soft[b]) for a, b in combinations(range(len(soft)), 2)
            )


def _neighbours(evidence: Evidence) -> float:
    """The p-value of the correlation between the scores of neighbours in the input.

    Neighbours also move together from one draw to the next. That is taken off, since it
    dominates if the errors are too large.
    """
    scores, _, (values,), weight, *_ = evidence.residuals
    basis = _span(evidence.record, _freedom(evidence) * weight[:, None])
    ranks = signed_ranks(scores - scores @ basis @ basis.T)
    ordered = ranks[:, np.lexsort((evidence.rng.random(len(values)), values))]
    likeness = (ordered[:, 1:] * ordered[:, :-1]).sum(axis=1) / np.sqrt(len(values))
    return float(p_above(likeness, floor=0.6))
