"""Groups that were given only an offset differ in some other way.

* Their slopes differ. The fit then gives their average, with too small an error. We ask
  whether a relation for each group fits better than one for all, by an F test.
* Their offsets follow their inputs. The slope within the groups then differs from that
  between them, and the fit gives a blend of the two. This is the test of Hausman 1978.
  It does no harm if the groups are so far apart that the fit ignores the second slope.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.special import fdtrc

from ..._model.arrays import TINY, Array
from ..._record.groups import constant_term
from ..finding import Finding, Fit
from ..within_groups import GroupResiduals

_FALSE_ALARMS = 0.004  # of each test
# A change in the relation goes unmeasured if it has less than this share of the information
# that all the objects would give with no offsets.
_UNMEASURED = 1e-8
_MAX_BIAS = 0.5  # sigmas, at which a 95 % interval holds the truth 92 % of the time
_FEW = 5  # groups, below which they are better taken as classes than pooled


def warning(fit: Fit) -> Finding | None:
    groups = fit.record.observations.groups
    if groups is None or groups.differing or fit.call.suspect or len(groups.labels) < 2:
        return None
    residuals = GroupResiduals.of(fit)
    if residuals.means.shape[1] == 1:  # no slope is free
        return None
    shared = fit.regression.shared
    widths = shared.width(fit.central, fit.regression.scaling)
    differ = _slopes_differ(residuals) < _FALSE_ALARMS
    disagree = _disagree(residuals, widths)
    if not (differ or disagree):
        return None

    height = (constant_term(fit.record) or [None])[0]
    slopes = [name for name in fit.record.free if name != height]
    if height in fit.record.free:
        own = f'vary="{height}"'
    else:
        own = "a free constant in the model, and its name in vary"
    if not differ:
        return Finding(
            "The slope within the groups disagrees with that between them: their offsets "
            "follow their inputs. The fit gives a blend of the two. For the slope within "
            f"groups, use {own}."
        )
    remedy = f"pool={fit.record.free}" if len(groups.labels) >= _FEW else "vary=True"
    if disagree and len(groups.labels) >= _FEW:
        remedy = f"pool={slopes}. Their offsets follow their inputs too, so also use {own}"
    return Finding(
        "The groups differ in their slopes, and not only by an offset, so the intervals "
        f"are too narrow. Use {remedy}."
    )


def _least(residuals: GroupResiduals) -> float:
    """The information below which a change in the relation is unmeasured."""
    return _UNMEASURED * float(np.sum(1 / residuals.variances)) / len(residuals.within)


def _explained(products: Array, least: float) -> tuple[float, int]:
    """The chi-square that some regressions (G, D + 1, D + 1) remove, and their rank."""
    sizes, axes = np.linalg.eigh(products[:, :-1, :-1])
    pulls = np.einsum("gdk,gd->gk", axes, products[:, :-1, -1])
    measured = sizes > least
    return float(np.sum(pulls[measured] ** 2 / sizes[measured])), int(measured.sum())


def _slopes_differ(residuals: GroupResiduals) -> float:
    """The p-value."""
    within, means, _, members = residuals
    products = members @ (within[:, None] * within[..., None]).reshape(len(within), -1)
    products = products.reshape(len(means), within.shape[1], -1)
    (each, used), (common, shared) = (
        _explained(own, _least(residuals)) for own in (products, products.sum(0)[None])
    )
    extra, spare = used - shared, len(within) - len(means) - used
    if min(extra, spare) < 1:
        return 1.0
    rest = max(products[:, -1, -1].sum() - each, TINY)
    return float(fdtrc(extra, spare, (each - common) / extra / (rest / spare)))


def _disagree(residuals: GroupResiduals, widths: Array) -> bool:
    """Whether the slopes within and between the groups differ by enough to matter.

    Each one's error is from the scatter about its own regression.
    """
    within, means, variances, _ = residuals
    weight = 1 / (variances + widths**2)
    between = np.sqrt(weight)[:, None] * (means - np.average(means, 0, weight))
    # The share of a mean's variance that its objects give. The means cannot really agree
    # more closely than that, and they carry that much less information.
    share, least = float(np.mean(weight * variances)), _least(residuals)
    slopes, covs, freedom, unmeasured = [], [], [], []
    for table, spent, floor, least_variance in (
        (within, len(means), least, TINY),
        (between, 1, least * share, share),
    ):
        products = table.T @ table
        sizes, axes = np.linalg.eigh(products[:-1, :-1])
        unmeasured.append(axes[:, sizes <= floor])
        axes, sizes = axes[:, sizes > floor], sizes[sizes > floor]
        freedom.append(len(table) - spent - len(sizes))
        inverse = axes / sizes @ axes.T
        slopes.append(inverse @ products[:-1, -1])
        variance = (products[-1, -1] - slopes[-1] @ products[:-1, -1]) / max(freedom[-1], 1)
        covs.append(inverse * max(variance, least_variance))
    both = null_space(np.hstack([*unmeasured, np.zeros((len(inverse), 1))]).T, 1e-6)
    if min(count := both.shape[1], *freedom) < 1:
        return False
    gap = (slopes[0] - slopes[1]) @ both
    pull = np.linalg.solve(both.T @ (covs[0] + covs[1]) @ both, gap)
    # The blend lies C pull from the slope within groups, whose covariance is C.
    bias = np.sqrt(pull @ both.T @ covs[0] @ both @ pull)
    return bool(
        bias > _MAX_BIAS and fdtrc(count, min(freedom), gap @ pull / count) < _FALSE_ALARMS
    )
