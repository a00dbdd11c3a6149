"""Run the tests for faults, and put causes before their symptoms."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._inference.runtime.shield import float64
from .._model.arrays import TINY, Array
from .._record.record import Record
from .._record.thinned import thinned
from .._warn import by_output
from ..exceptions import TcupWarning
from .faults import (
    background,
    convergence,
    curvature,
    epoch,
    error_bars,
    groups,
    knots,
    leverage,
    noisy_inputs,
    orthogonal,
    prior_influence,
    selection,
    skew,
    slices,
    tails,
    unconstrained,
    varying_scatter,
)
from .finding import LEVEL, Evidence, Finding, Fit
from .p_values import Replicas, signed_ranks
from .residuals import residuals_of
from .whitening import Whitening

#: The tests that follow every fit, in order. Each is skipped if one of its causes was
#: found.
WARNINGS = {
    error_bars.overstated: (),
    knots.warning: (),
    epoch.warning: (),
    unconstrained.warning: (knots.warning, epoch.warning),
    selection.only_a_tail: (),
    groups.too_few: (),
    groups.all_alone: (groups.too_few,),
    selection.changed_population: (),
    noisy_inputs.warning: (selection.changed_population,),
    groups.too_different: (),
    background.warning: (),
    varying_scatter.warning: (),
    orthogonal.warning: (),
    error_bars.exact_points: (),
    prior_influence.warning: (error_bars.overstated, knots.warning, unconstrained.warning),
    slices.warning: (),
    convergence.other_feature: (),
    convergence.exact_alias: (),
}
#: Those that follow them, and concern the sampling of all the outputs together.
SAMPLING = {
    convergence.rival_modes: (),
    convergence.poor_mixing: (convergence.rival_modes,),
}
#: The rows of ``check()``.
CHECKS = {
    "curvature": curvature.check,
    "varying scatter": varying_scatter.check,
    "tails": tails.check,
    "skew": skew.check,
    "leverage": leverage.check,
}

# These give the rates of false alarms and of right advice in docs/calibration.rst.
_SPARE = 5  # objects beyond the free parameters, with fewer of which nothing can show
_SMALL, _VERY_SMALL = 0.7, 0.4  # sizes of the scores, as a share of what they should be
_STRAIGHT = 0.05  # the p-value above which a bend has gone along with a few objects
_CERTAIN = ndtr(-4.5)  # a p-value that no other fault would give by accident
_WIDE_FAN = 0.4  # the spread of the log of the scatter
_REMAINS = 0.4  # the share of its significance that a fault keeps, if it is one of its own


def warnings_for(fits: list[Fit]) -> list[TcupWarning]:
    """The warnings for a fit that has just finished, given as one for each output."""
    each = [_findings(fit, WARNINGS) for fit in fits]
    shared = noisy_inputs.warning  # all the outputs have the same inputs
    if first := next((found[shared] for found in each if shared in found), None):
        each = [found | {shared: first} for found in each]
    sampling = _findings(fits[0], SAMPLING).values()
    return [*by_output([list(found.values()) for found in each]), *sampling]


def _findings(fit: Fit, tests: dict[Any, Any]) -> dict[Any, TcupWarning]:
    found: dict[Any, TcupWarning] = {}
    for test, causes in tests.items():
        if not found.keys() & causes:
            with float64():
                if finding := test(fit):
                    found[test] = finding.category(finding.advice)
    return found


class Outcome(NamedTuple):
    """Of the checks."""

    findings: dict[str, Finding]
    first: str | None = None  # the failed one that best explains the others


@float64()
def run_checks(record: Record, rng: np.random.Generator) -> Outcome:
    """Posterior predictive checks; see docs/checks.rst."""
    record = thinned(record)
    if record.observations.data.size < len(record.free) + _SPARE:
        return Outcome(dict.fromkeys(CHECKS, Finding.skipped("there are too few objects")))
    draws, residuals = residuals_of(record, rng)
    # If the errors are far too large, the scores show only how the draws differ.
    size, common = _rms(residuals.scores), _rms(residuals.scores.mean(axis=0))
    if size < _SMALL and common < _VERY_SMALL * size:
        reason = "the data lie far closer to the fit than their errors suggest"
        return Outcome(dict.fromkeys(CHECKS, Finding.skipped(reason)))
    # Errors that are too large must not pass for an edge, and far too large ones hide any.
    edges = residuals.edges / min(size, 1.0)
    if size < _VERY_SMALL:
        edges = np.stack([np.full(edges.shape[1:], end) for end in (-np.inf, np.inf)])

    weight = residuals.weight * np.maximum(residuals.member, 1e-6)
    whitening = Whitening.of(
        record.regression, draws, signed_ranks(residuals.scores), weight
    )
    replicas = Replicas(len(weight), rng)
    evidence = Evidence(record, residuals._replace(edges=edges), whitening, replicas, rng)
    found = {name: check(evidence) for name, check in CHECKS.items()}

    far, bend = found["leverage"], found["curvature"]
    if far.rows is not None and (far.failed or bend.failed) and not _fans_widely(found):
        straight = curvature.bend(evidence, ~far.rows).p_value > _STRAIGHT
        if straight and far.failed:
            return Outcome(found, "leverage")
        if straight and far.kind == "off":  # heavy tails have discounted those objects
            return Outcome(
                found | {"curvature": curvature.blamed(record, bend, far.rows)}, "curvature"
            )
    return Outcome(found, _first(evidence, found))


def _rms(scores: Array) -> float:
    return float(np.sqrt(np.mean(scores**2)))


def _fans_widely(found: dict[str, Finding]) -> bool:
    """Then its noisy end can pass for any other fault, and its quiet end for an edge."""
    fan = found["varying scatter"]
    return bool(
        fan.p_value < min(_CERTAIN, found["curvature"].p_value)
        and np.std(fan.effect) > _WIDE_FAN
    )


def _first(evidence: Evidence, found: dict[str, Finding]) -> str | None:
    """A bend or a fan, unless some other fault is still there once they are taken off."""
    failed = [name for name, finding in found.items() if finding.p_value < LEVEL]
    if len(failed) < 2:
        return next(iter(failed), None)
    if _fans_widely(found):
        return "varying scatter"
    if "tails" in failed and found["tails"].kind == "heavy":
        return "tails"

    def again(scores: Array, edges: Array) -> dict[str, Finding]:
        own = evidence._replace(
            residuals=evidence.residuals._replace(scores=scores, edges=edges)
        )
        return {name: CHECKS[name](own) for name in ("varying scatter", "tails", "skew")}

    now, (scores, edges, *_) = found, evidence.residuals
    size = _rms(scores)
    if "curvature" in failed:
        scores, edges = (a - found["curvature"].effect for a in (scores, edges))
        scores, edges = (a * size / _rms(scores) for a in (scores, edges))
        now = again(scores, edges)
    if "varying scatter" in failed:
        scores = scores / np.exp(now["varying scatter"].effect)
        # A cut makes a fan too, so an edge is judged with the fan left in.
        edge = {"skew": now["skew"]} if now["skew"].kind in skew.EDGES else {}
        now = again(scores * size / _rms(scores), edges) | edge

    def remains(name: str) -> bool:
        before, after = (-ndtri(max(f[name].p_value / 2, TINY**2)) for f in (found, now))
        return name in failed and bool(after > max(2, _REMAINS * before))

    lopsided = now["skew"].p_value < max(now["tails"].p_value, _CERTAIN)
    if remains("skew") and (lopsided or not remains("tails")):
        return "skew"
    return "tails" if remains("tails") else failed[0]
