"""Groups that differ in more than an offset, or that share the measurement of an input."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._inputs.call import Call, Request
from .._model.arrays import TINY, Array
from .._model.relation import Linear
from .need import SURE, Need, f_test
from .pilot import GroupTerms, PilotFit

_SLOPES_LEVEL, _MEANS_LEVEL = 0.05, 0.01
# A change in the relation goes unmeasured if it has less than this share of the information
# that an average object gives.
_UNMEASURED = 1e-8
# A trend that the test misses biases the relation, by some number of its errors for each
# sigma in the test. For a number in this range, we allow a small trend whatever the test
# says. Below it a trend does no harm, and above it the groups are too narrow to show one.
_AT_RISK = 0.45, 5
# The prior on a trend is at least _SMALL times the error of the slope between the groups.
# It widens with the evidence for the trend, up to _WIDE times the measured trend.
_SMALL, _WIDE = 2, 10


def group_inputs(call: Call) -> Need | None:
    """A noisy input that is the same throughout each group, so its error is shared."""
    observations, keywords = call.observations, call.request.keywords
    if (groups := observations.groups) is None:
        return None
    data = observations.own_data
    first = np.unique(groups.codes, return_index=True)[1][groups.codes]
    same = (data.values == data.values[:, first]).all(axis=1)
    names = [observations.names[axis] for axis in data.noisy_inputs if same[axis]]
    # In a few pairs, rounded values could agree by chance.
    if not names or np.sum(first != np.arange(data.size)) < 3:
        return None
    return Need(
        call.request._replace(keywords=keywords | {"group_inputs": names}),
        keywords.get("group_inputs") is None,
        f"{names[0]} has errors, but is the same for all the objects of a group. The fit "
        "takes those errors as independent, which biases the slope. If each group has one "
        f'measurement, it needs group_inputs="{names[0]}".',
    )


def pooled_slopes(call: Call, pilot: PilotFit) -> Need | None:
    """Whether a relation for each group fits better than one for all."""
    groups, terms, keywords = call.observations.groups, pilot.groups, call.request.keywords
    if groups is None or terms is None or groups.differing:
        return None
    if (p_value := _slopes_differ(pilot, terms, pilot.design)) > _SLOPES_LEVEL:
        return None

    free = np.array(call.parameters.names)[call.parameters.free].tolist()
    pooled = groups.errors is None and _spans_constant(pilot.design)
    request = _with_groups(call.request, offsets="pooled" if pooled else "apart")
    return Need(
        request._replace(keywords=keywords | {"pool": free}),
        keywords.get("pool") is None and keywords.get("vary") is None,
        "The groups differ in their slopes, and not only by an offset, so the intervals "
        f"are too narrow. They need pool={free}, or for a few classes vary=True."
        * (p_value < SURE),
    )


def common_origin(call: Call, pilot: PilotFit) -> Need | None:
    """Whether slopes that vary without the constant term are held back by that."""
    groups, terms = call.observations.groups, pilot.groups
    if groups is None or terms is None or not {*groups.differing} - {"sigma_68"}:
        return None
    if _spans_constant(terms.design) or not isinstance(call.regression.relation, Linear):
        return None
    design = np.hstack([pilot.design, terms.design])
    if not _spans_constant(design) or _slopes_differ(pilot, terms, design) > SURE:
        return None
    free = np.array(call.parameters.names)[call.parameters.free].tolist()
    option, names = "vary" if groups.vary else "pool", " and ".join(groups.differing)
    warning = (
        f"Only {names} may differ between the groups, so they share the constant term, and "
        "lines must all meet at an input of zero. The data show that they do not, so the "
        f"result is wrong. Use {option}={free}, or subtract from the input the value at "
        "which they do meet."
    )
    return Need(call.request, False, warning)


def _slopes_differ(pilot: PilotFit, terms: GroupTerms, design: Array) -> float:
    """The p-value of a relation for each group, beside one for all, by an F test."""
    weights = (pilot.counts / pilot.variance)[:, None]
    table = np.column_stack([design, pilot.scores * np.sqrt(pilot.variance)])
    means = terms.members @ (weights * table) / (terms.members @ weights + TINY)
    within = (table - means[terms.codes]) * np.sqrt(weights)
    products = terms.sums(within, within)
    least = _UNMEASURED * np.mean(weights * design**2) if design.size else 0
    each, used = _explained(products, least)
    common, shared = _explained(products.sum(axis=0)[None], least)
    misfit, spare = products[:, -1, -1].sum() - each, len(table) - len(means) - used
    return f_test(each - common, used - shared, misfit, spare)


def _explained(products: Array, least: float) -> tuple[float, int]:
    """The chi-square that some regressions (G, P + 1, P + 1) remove, and their rank."""
    sizes, axes = np.linalg.eigh(products[:, :-1, :-1])
    pulls = np.einsum("gdk,gd->gk", axes, products[:, :-1, -1])
    measured = sizes > least
    return float(np.sum(pulls[measured] ** 2 / sizes[measured])), int(measured.sum())


def _spans_constant(design: Array) -> bool:
    """Whether some combination of these terms (N, J) raises the whole relation."""
    ones = np.ones(len(design))
    return bool(np.allclose(design @ np.linalg.lstsq(design, ones)[0], ones, 0, 1e-3))


def group_means(call: Call, pilot: PilotFit) -> Need | None:
    """Whether the offsets follow the groups' mean inputs (Hausman 1978; Mundlak 1978).

    The slope within the groups would then differ from that between them.
    """
    groups, terms = call.observations.groups, pilot.groups
    if groups is None or terms is None:
        return None
    if groups.errors is not None or {*groups.vary} - {"sigma_68"}:  # the user's choice
        return None
    means, size = _mean_inputs(pilot, terms), pilot.design.shape[1]
    count = len(groups.labels)
    if not (size and 0 < len(means) < count - 2 and _spans_constant(terms.design)):
        return None
    # Scale the means so that the comparison between groups measures each coefficient to 1.
    between = pilot.solved(means.T[terms.codes]).information
    means = np.linalg.solve(np.linalg.cholesky(between), means)
    both = pilot.solved(np.hstack([pilot.design, means.T[terms.codes]]))
    rest, cross = both.information[:size, :size], both.information[size:, :size]
    information = both.information[size:, size:] - cross @ np.linalg.pinv(rest) @ cross.T
    if (kept := np.linalg.eigvalsh(information)[0]) < _UNMEASURED:
        return None
    trend, spare = both.change[size:], count - len(means) - 1
    chi_square = float(trend @ information @ trend)
    p_value = f_test(chi_square, len(means), spare, spare)

    evident = p_value < _MEANS_LEVEL
    if not (evident or _AT_RISK[0] < np.sqrt(max(1 / kept - 1, 0)) < _AT_RISK[1]):
        return None
    width = max(_SMALL, min(chi_square - len(means), _WIDE) * float(np.linalg.norm(trend)))
    return Need(
        _with_groups(call.request, trend=width * means),
        warning="The slope within the groups disagrees with that between them: their "
        "offsets follow their inputs. The fit gives a blend of the two. For the slope "
        'within groups, name the model\'s constant term in vary, as in vary="intercept".'
        * (p_value < SURE),
        evident=evident,
    )


def _mean_inputs(pilot: PilotFit, terms: GroupTerms) -> Array:
    """(J, G): independent combinations of the groups' mean inputs, centred.

    An input that does not vary within the groups has no slope there, and is left out.
    """
    inputs = pilot.data.inputs.T
    means = terms.members @ inputs / terms.members.sum(axis=1)[:, None]
    varies = (inputs - means[terms.codes]).std(axis=0) > np.sqrt(_UNMEASURED)
    axes, sizes, _ = np.linalg.svd((means - means.mean(axis=0))[:, varies], False)
    return np.asarray(axes[:, sizes > np.sqrt(_UNMEASURED)].T)


def _with_groups(request: Request, **changes: Any) -> Request:
    assert request.observations.groups is not None
    groups = request.observations.groups._replace(**changes)
    return request._replace(observations=replace(request.observations, shared=groups))
