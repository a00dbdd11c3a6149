"""Objects that do not belong to the relation.

We sort the objects into members and outliers by expectation-maximisation (EM), and ask
whether that describes the outputs better than heavy tails alone do. The outliers' outputs
come from one Gaussian. Objects that lie far out in the inputs have their own share of
outliers, which stands in for the background's own population of inputs.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from .._inputs.call import Call
from .._inputs.data.columns import first_rows
from .._inputs.settings import is_auto
from .._model.arrays import TINY, Array, log_normal
from .._model.background import CENTRE_PRIOR, FRACTION_PRIOR, LOG_WIDTH_PRIOR, MAX_FRACTION
from .._model.data import robust_spread
from .._model.population.outskirts import far_out
from .._model.relation import Linear
from .._model.scatter.quadrature import MAX_NU
from .need import SURE, Need, f_test
from .pilot import PilotFit
from .scatter import fans_out

_EVIDENT = 2.5  # the log of the Bayes factor for a background
_LEVERAGE_LEVEL, _FEW_OUTLIERS = 0.01, 0.03  # the second is a share of the objects
_OFF = 2.5  # sigmas, beyond which an object starts as an outlier
_STEPS, _SETTLED = 25, 0.05  # of EM. The second is a gain in the log likelihood.
_SPARE = 4  # objects beyond the parameters, with fewer of which nothing can show
# For `_lone_outlier`: the p-value of the outlier, and that above which the rest show no
# scatter. More than a few objects hold the scatter down by themselves.
_OUTLIER_LEVEL, _NO_SCATTER, _FEW = 0.06, 0.002, 30
_FREEDOM = 10  # the most degrees of freedom in the outlier's t test, as the tails are heavy


def background(call: Call, pilot: PilotFit) -> Need | None:
    """n-cup never adds one, but it too warns of far objects that decide the slope."""
    settings, observations = call.request.settings, call.observations.without_missing()
    size, robust = pilot.design.shape[1], settings.family == "student"
    detected = (pilot.counts > 0) & (pilot.data.limit == 0)
    # A row of 0 +/- 0 should be masked, and has drawn a warning of its own.
    other = settings.has_background or observations.shared or pilot.data.cuts or call.doubts
    if other or detected.sum() < size + _SPARE:
        return None
    allowed = robust and is_auto(settings.background) and call.observations.measured is None
    need = Need(call.request, allowed, settings={"background": True})

    relation, inputs = call.regression.relation, pilot.inputs
    if isinstance(relation, Linear) and relation.flat:  # only a free slope can be pulled
        inputs = inputs[relation.matrix[1:, call.parameters.free].any(axis=1)]
    far, starts = far_out(inputs) if len(inputs) else detected & False, [pilot]
    if far.any() and np.count_nonzero(detected & ~far) >= size + _SPARE:
        starts.append(pilot.refined(counts=pilot.counts * ~far))
    # Where the scatter grows along the relation, its wide end could pass for outliers.
    if settings.scatter == "varying" or fans_out(starts[-1]):
        design = np.column_stack([np.ones(len(far)), pilot.inputs.T])
        starts = [start.refined(scatter_design=design) for start in starts]

    whole, bulk = starts[0], starts[-1]
    # A curve that was made linear near one fit cannot say where the bulk alone would go.
    tested = bulk is not whole and isinstance(relation, Linear)
    off = far & (_distances(bulk) > _OFF) & tested
    if off.any() and (p_value := _leverage(whole, bulk, robust)) < _LEVERAGE_LEVEL:
        rest = bulk.parameters(bulk.solution.change)
        values = ", ".join(f"{name} = {value:.3g}" for name, value in rest.items())
        warning = (
            f"A few points far out in {' and '.join(observations.names[:-1])} decide the "
            f"slope against the rest: {first_rows(observations.rows(off), 12)}. The rest "
            f"give about {values}. If they may be another kind of object, use "
            "background=True. If the relation may bend, fit a curve."
        )
        sure = p_value < SURE and relation.flat and pilot.data.weights is None
        return need._replace(warning=warning * sure)
    row, p_value = _lone_outlier(pilot, detected)
    if robust and p_value < _OUTLIER_LEVEL and settings.sigma_68 is None:
        rows = first_rows(observations.rows(np.arange(len(far)) == row))
        warning = (
            f"One far outlier has inflated sigma_68: {rows}. The other objects allow a "
            "much smaller scatter. To measure that, mask it or use background=True."
        )
        return need._replace(warning=warning * (p_value < SURE))
    return need if allowed and settings.may_add and _is_likely(starts, far) else None


def _leverage(whole: PilotFit, bulk: PilotFit, robust: bool) -> float:
    """The p-value of how far the outskirts pull the fit from the bulk's (Hausman 1978)."""
    whole = whole if robust else replace(whole, nu=MAX_NU)
    pull = whole.solution.change - bulk.solution.change
    spare = bulk.counts.sum() - len(pull)
    return f_test(pull @ bulk.solution.information @ pull, 1, spare, spare)


def _lone_outlier(pilot: PilotFit, counted: Array) -> tuple[int, float]:
    """The farthest object and its p-value, if the others show no scatter without it.

    Heavy tails cannot then set it aside: the prior on nu resists tails so heavy, and so
    sigma_68 grows to meet it.
    """
    row = int(np.argmax(np.abs(pilot.sigmas) * counted))
    spare = counted.sum() - 1 - pilot.design.shape[1]
    if pilot.data.size > _FEW or not pilot.known[counted].all():
        return row, 1.0
    weights = counted / np.where(counted, pilot.known, 1)
    weights[row], residuals = 0, pilot.data.output - pilot.fitted
    cov = np.linalg.pinv((weights * pilot.design.T) @ pilot.design)
    residuals -= pilot.design @ cov @ (pilot.design.T @ (weights * residuals))
    if special.chdtrc(spare, chi_square := weights @ residuals**2) < _NO_SCATTER:
        return row, 1.0
    variance = pilot.known[row] + pilot.design[row] @ cov @ pilot.design[row]
    sigmas = abs(residuals[row]) / np.sqrt(variance * max(chi_square / spare, 1))
    return row, float(2 * counted.sum() * special.stdtr(min(spare, _FREEDOM), -sigmas))


def _is_likely(starts: list[PilotFit], far: Array) -> bool:
    """Whether a background is, beside heavy tails alone.

    The first start is the fit of all the objects, and the last is that of the bulk.
    """
    counts, usual = starts[0].counts, -special.ndtri(1 / (8 * len(far)))
    distances = [_distances(start) for start in starts]
    members = [own < _OFF for own in distances]
    if (starts[-1] is not starts[0]) and far.mean() > _FEW_OUTLIERS:  # they may be a clump
        distances[-1][far], members[-1][far] = np.inf, False
    share = max(np.mean(own > usual) for own in distances)
    # With no scatter to inflate, heavy tails discount a few outliers as well, and faster.
    if share <= (0 if starts[-1].has_scatter else _FEW_OUTLIERS):
        return False
    alone = max(start.refined(counts=counts).log_evidence for start in starts)
    each = zip(starts, members, strict=True)
    return any(_log_evidence(*own, counts, far) > alone + _EVIDENT for own in each)


def _distances(pilot: PilotFit) -> Array:
    """From the fit, in robust spreads. A limit that is met has none."""
    spread = max(robust_spread(pilot.sigmas[pilot.data.limit == 0]), 1 / 2)
    unmet = pilot.data.limit * pilot.sigmas <= 0
    return np.asarray(np.abs(pilot.sigmas) / spread * unmet)


def _log_evidence(pilot: PilotFit, members: Array, counts: Array, far: Array) -> float:
    """Roughly, for a background, by EM from this start. ``counts`` are the objects' own."""
    output, limit, zones = pilot.data.output, pilot.data.limit, far.astype(int)
    std, log_p, totals = output.std() or 1.0, -np.inf, np.bincount(zones, counts, 2)
    for _ in range(_STEPS):
        others = counts * (1 - members)
        if not 1 / 4 < (number := others.sum()) < MAX_FRACTION * counts.sum():
            return -np.inf
        pilot = replace(pilot, counts=counts * members).improved()
        centre = others @ output / number
        # The prior on the width is worth about one object.
        width = np.sqrt((others @ (output - centre) ** 2 + std**2 / 4) / number)
        shares = np.bincount(zones, others, 2) / (totals + TINY)
        shares = np.clip(shares, 1e-9, 1 - 1e-9)
        margin = special.log_ndtr(limit * (output - centre) / width)
        outlier = np.where(limit == 0, log_normal(output - centre, width**2), margin)
        outlier += np.log(shares)[zones]
        member = pilot.log_likelihoods + np.log1p(-shares)[zones]
        members, before = special.expit(member - outlier), log_p
        of_members = pilot.log_evidence - pilot.counts @ pilot.log_likelihoods
        log_p = counts @ np.logaddexp(member, outlier) + of_members
        if abs(log_p - before) < _SETTLED:
            break

    # Occam's factors: for the shares, and then for the Gaussian's centre and width.
    prior = np.array([FRACTION_PRIOR[1], 1])  # b of Beta(1, b): in the bulk, and far out
    strays, rest = shares * totals, (1 - shares) * totals
    log_p += np.sum(special.betaln(1 + strays, prior + rest) + np.log(prior))
    log_p -= strays @ np.log(shares) + rest @ np.log1p(-shares)
    log_p -= np.log1p(number * (CENTRE_PRIOR * std / width) ** 2) / 2
    log_p -= (np.log(number + 1) + (np.log(width / std) / LOG_WIDTH_PRIOR) ** 2) / 2
    return float(log_p)
