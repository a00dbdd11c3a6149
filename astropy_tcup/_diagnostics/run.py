"""Run each check that applies to a fit, and find the fault to deal with first."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.part import Values
from .._model.relation import Linear
from .evidence import Finding, Replicas, least, signed_ranks
from .noise import Noise
from .residuals import Residuals
from .shapes import fan, skew, tails
from .trends import curvature, leverage, wiggles

__all__ = ["CHECKS", "LEVEL", "Freedom", "Outcome", "run_checks"]

CHECKS = ("curvature", "varying scatter", "tails", "skew", "leverage")
#: The p-value below which a check fails, so that five of them raise 2.5 % false alarms.
LEVEL = 0.005
_SPARE = 5  # objects beyond the free parameters, with fewer of which nothing can show
_WIGGLES = 0.1  # their share of the false alarms of curvature
_STRAIGHT = 0.05  # the p-value above which a bend has gone with a few objects
_PLAIN = ndtr(-4.5)  # a skew that is beyond what chance makes of outliers on both sides
_WIDE = 0.4  # the spread of the log of the scatter
#: Scores below the first have nothing to show if their part that is common to all the draws
#: is below the second, as a share: the fit's own uncertainty has hidden it.
_SMALL, _HIDDEN = 0.7, 0.4
_NO_EDGE = 0.4  # the size of the scores
_TOO_CLOSE = "the data lie far closer to the fit than their errors suggest"
Shapes = Callable[[Array, Array], dict[str, Finding]]


class Freedom(NamedTuple):
    """What a fit was free to follow."""

    curves: Array  # (J, N), some draws of the relation at the residuals' inputs
    free: Array  # (P,), which of its parameters were sampled
    width: bool  # whether the scatter's was
    tail_chance: float | None  # see `Scatter.tail_chance`


class Outcome(NamedTuple):
    """By the name of each check."""

    findings: dict[str, Finding]
    skipped: dict[str, str]  # why it does not apply
    first: str | None  # the failed one that best explains the others


def run_checks(
    likelihood: Likelihood,
    draws: list[Values],
    residuals: Residuals,
    freedom: Freedom,
    rng: np.random.Generator,
) -> Outcome:
    """For the residuals of these draws."""
    scores, inputs, member = residuals.scores, residuals.inputs, residuals.member
    size, count = likelihood.data.size, int(freedom.free.sum())
    if size < count + _SPARE:
        return Outcome({}, dict.fromkeys(CHECKS, "there are too few objects"), None)
    typical = np.sqrt(np.mean(scores**2))
    if typical < _SMALL and np.sqrt(np.mean(scores.mean(axis=0) ** 2)) < _HIDDEN * typical:
        return Outcome({}, dict.fromkeys(CHECKS, _TOO_CLOSE), None)
    # Errors that are too large must not pass for an edge, and far too large ones hide any.
    edges = residuals.edges / min(typical, 1.0)
    if typical < _NO_EDGE:
        edges = np.stack([np.full(edges.shape[1:], end) for end in (-np.inf, np.inf)])
    skipped, ranks = _skipped(likelihood, freedom.free), signed_ranks(scores)
    noise = Noise.of(likelihood, draws, ranks, residuals.lever * np.maximum(member, 1e-6))
    curves = np.nan_to_num(freedom.curves[1:] - freedom.curves[0], posinf=0, neginf=0).T
    bend = curvature(noise, inputs, curves, count)
    if len(inputs) == 1:
        moves = curves * residuals.lever[:, None]
        chances = np.array([bend.chance, wiggles(scores, inputs[0], moves, count, rng)])
        bend = bend._replace(chance=least(chances, np.array([1 - _WIGGLES, _WIGGLES])))
    replicas = Replicas(size, rng)

    def shapes(scores: Array, edges: Array) -> dict[str, Finding]:
        own = {
            "tails": tails(scores, replicas, not freedom.width, freedom.tail_chance),
            "skew": skew(scores, replicas, edges, member),
        }
        if "varying scatter" not in skipped:
            own["varying scatter"] = fan(scores, inputs, residuals.share * member)
        return own

    found = {"curvature": bend} | shapes(scores, edges)
    if "leverage" not in skipped:
        assert isinstance(likelihood.relation, Linear)
        matrix = likelihood.relation.matrix[:, freedom.free]
        far = found["leverage"] = leverage(noise, inputs, matrix, scores)
        if (
            not _fans_widely(found)
            and far.rows is not None
            and min(far.chance, bend.chance) < LEVEL
        ):
            straight = curvature(noise, inputs, curves, count, ~far.rows).chance > _STRAIGHT
            if straight and far.chance < LEVEL:
                return Outcome(found, skipped, "leverage")
            if straight and far.kind == "off":  # heavy tails have discounted them
                found["curvature"] = bend._replace(rows=far.rows)
                return Outcome(found, skipped, "curvature")
    return Outcome(found, skipped, _first(found, shapes, scores, edges))


def _skipped(likelihood: Likelihood, free: Array) -> dict[str, str]:
    relation, skipped = likelihood.relation, {}
    if likelihood.form.varies:
        skipped["varying scatter"] = "the fit already has it"
    if likelihood.background is not None:
        skipped["leverage"] = "the fit has a background"
    elif not (isinstance(relation, Linear) and relation.flat):
        skipped["leverage"] = "it is for lines and planes"
    elif not relation.matrix[1:, free].any():
        skipped["leverage"] = "no slope is free"
    return skipped


def _fans_widely(found: dict[str, Finding]) -> bool:
    """Then its noisy end can pass for any other fault, and its quiet end for an edge."""
    own = found.get("varying scatter", Finding(1.0))
    return own.chance < min(_PLAIN, found["curvature"].chance) and bool(
        np.std(own.effect) > _WIDE
    )


def _first(
    found: dict[str, Finding], shapes: Shapes, scores: Array, edges: Array
) -> str | None:
    """A bend or a fan, unless some other fault is still there once they are taken off."""
    failed = [name for name in CHECKS if name in found and found[name].chance < LEVEL]
    if len(failed) < 2:
        return next(iter(failed), None)
    if _fans_widely(found):
        return "varying scatter"
    if "tails" in failed and found["tails"].kind == "heavy":
        return "tails"
    now, size = found, np.sqrt(np.mean(scores**2))
    if "curvature" in failed:
        scores, edges = (a - found["curvature"].effect for a in (scores, edges))
        scores, edges = (a * size / np.sqrt(np.mean(scores**2)) for a in (scores, edges))
        now = shapes(scores, edges)
    if "varying scatter" in failed:
        scores = scores / np.exp(now["varying scatter"].effect)
        flat = shapes(scores * size / np.sqrt(np.mean(scores**2)), edges)
        # A cut makes a fan too, so an edge is judged with the fan left in.
        now = flat | (
            {"skew": now["skew"]} if now["skew"].kind in ("floor", "ceiling") else {}
        )

    def remains(name: str) -> bool:
        before, after = (-ndtri(max(f[name].chance / 2, 1e-300)) for f in (found, now))
        return name in failed and bool(after > max(2.0, 0.4 * before))

    if remains("skew") and (
        not remains("tails") or now["skew"].chance < max(now["tails"].chance, _PLAIN)
    ):
        return "skew"
    return "tails" if remains("tails") else failed[0]
