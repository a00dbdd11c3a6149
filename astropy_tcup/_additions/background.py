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
from .._model.background import CENTRE_PRIOR, LOG_WIDTH_PRIOR, MAX_FRACTION
from .._model.data import robust_spread
from .._model.population.outskirts import far_out
from .need import Need, f_test
from .pilot import PilotFit
from .scatter import fans_out

_EVIDENT = 2.5  # the log of the Bayes factor for a background
_LEVERAGE_LEVEL = 0.01
_OFF = 2.5  # sigmas, beyond which an object starts as an outlier
_STEPS, _SETTLED = 25, 0.05  # of EM. The second is a gain in the log likelihood.
_SPARE = 4  # objects beyond the parameters, with fewer of which nothing can show
# For `_lone_outlier`: the p-value of the outlier, and that above which the rest show no
# scatter. More than a few objects hold the scatter down by themselves.
_LEVEL, _NO_SCATTER, _FEW = 0.06, 0.002, 30


def background(call: Call, pilot: PilotFit) -> Need | None:
    """n-cup never adds one. For far inputs, the fit is tested for leverage instead."""
    settings, observations = call.request.settings, call.observations.without_missing()
    few = np.count_nonzero(pilot.counts) < pilot.design.shape[1] + _SPARE
    if settings.family != "student" or settings.has_background or few:
        return None
    if observations.shared is not None or pilot.data.cuts is not None:
        return None
    allowed = is_auto(settings.background) and call.observations.measured is None
    need = Need(call.request, allowed, settings={"background": True})

    row, p_value = _lone_outlier(pilot)
    if p_value < _LEVEL and settings.sigma_68 is None:
        rows = first_rows(observations.rows(np.arange(pilot.data.size) == row))
        warning = (
            f"One far outlier inflates sigma_68: {rows}. The other objects allow a much "
            "smaller scatter. To measure that, mask it or allow a background."
        )
        return need._replace(warning=warning * (p_value < _LEVEL / 3))
    if not (allowed and settings.may_add):
        return None
    return need if _has_strays(pilot) else None


def _lone_outlier(pilot: PilotFit) -> tuple[int, float]:
    """The farthest object and its p-value, if the others show no scatter without it.

    Heavy tails cannot then set it aside: the prior on nu resists tails so heavy, and so
    sigma_68 grows to meet it.
    """
    counted = (pilot.counts > 0) & (pilot.data.limit == 0)
    row = int(np.argmax(np.abs(pilot.sigmas) * counted))
    spare = counted.sum() - 1 - pilot.design.shape[1]
    if pilot.data.size > _FEW or spare < 2 or not pilot.known[counted].all():
        return row, 1.0
    weights = counted / np.where(counted, pilot.known, 1)
    weights[row], residuals = 0, pilot.data.output - pilot.fitted
    cov = np.linalg.pinv((weights * pilot.design.T) @ pilot.design)
    residuals -= pilot.design @ cov @ (pilot.design.T @ (weights * residuals))
    if special.chdtrc(spare, chi_square := weights @ residuals**2) < _NO_SCATTER:
        return row, 1.0
    variance = pilot.known[row] + pilot.design[row] @ cov @ pilot.design[row]
    sigmas = abs(residuals[row]) / np.sqrt(variance * max(chi_square / spare, 1))
    return row, float(2 * counted.sum() * special.stdtr(spare, -sigmas))


def _has_strays(pilot: PilotFit) -> bool:
    """Whether far objects pull the fit from the rest, or else a background is likely.

    It must be likelier than heavy tails, with any fan that the bulk of the objects show.
    """
    far, size = far_out(pilot.inputs), pilot.design.shape[1]
    bulk, starts = pilot.counts * ~far, [pilot]
    if far.any() and np.count_nonzero(bulk) >= size + _SPARE:
        starts.append(pilot.refined(counts=bulk))
    if not any(_stands_out(start) for start in starts):
        return False
    if fans_out(starts[-1], bulk):
        design = np.column_stack([np.ones(pilot.data.size), pilot.inputs.T])
        starts = [start.refined(scatter_design=design) for start in starts]
    # The test of Hausman (1978), in the one direction that the far objects pull.
    pull = starts[0].solution.change - starts[-1].solution.change
    chi_square, spare = pull @ starts[-1].solution.information @ pull, bulk.sum() - size
    if f_test(chi_square, 1, spare, spare) < _LEVERAGE_LEVEL:
        return True
    alone = max(start.refined(counts=pilot.counts).log_evidence for start in starts)
    return (
        max(_log_evidence(start, pilot.counts, far) for start in starts) > alone + _EVIDENT
    )


def _distances(pilot: PilotFit) -> Array:
    """From the fit, in robust spreads. A limit that is met has none."""
    spread = max(robust_spread(pilot.sigmas[pilot.data.limit == 0]), 1 / 2)
    return np.asarray(
        np.abs(pilot.sigmas) / spread * (pilot.data.limit * pilot.sigmas <= 0)
    )


def _stands_out(pilot: PilotFit) -> bool:
    """Whether any object is further out than is usual in a normal sample of this size."""
    return bool(_distances(pilot).max() > -special.ndtri(1 / (8 * pilot.data.size)))


def _log_evidence(pilot: PilotFit, counts: Array, far: Array) -> float:
    """Roughly, for a background, by EM from this start. ``counts`` are the objects' own."""
    output, limit, zones = pilot.data.output, pilot.data.limit, far.astype(int)
    members, std, log_p = (_distances(pilot) < _OFF) * 1.0, output.std() or 1.0, -np.inf
    totals = np.bincount(zones, counts, 2)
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
        if (
            abs((log_p := counts @ np.logaddexp(member, outlier) + of_members) - before)
            < _SETTLED
        ):
            break

    # Occam's factors: for the shares, and then for the Gaussian's centre and width.
    strays, rest, prior = shares * totals, (1 - shares) * totals, np.array([5, 1])
    log_p += np.sum(special.betaln(1 + strays, prior + rest) + np.log(prior))
    log_p -= strays @ np.log(shares) + rest @ np.log1p(-shares)
    log_p -= np.log1p(number * (CENTRE_PRIOR * std / width) ** 2) / 2
    log_p -= (np.log(number + 1) + (np.log(width / std) / LOG_WIDTH_PRIOR) ** 2) / 2
    return float(log_p)
