"""The default priors have moved the result.

The paper's priors are compared with the wide ones, by importance sampling or else by
sampling again. A wide prior is compared with a flat one, to first order.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..._inference.density import LOG_PRIOR
from ..._model.arrays import Array
from ..._model.part import Part
from ..._model.relation.prior import VARIABLES, RelationPrior
from ..._model.scatter.sigma_68 import SIGMA_68
from ..._record.digits import digits_format
from ...exceptions import PriorWarning
from ..finding import Finding, Fit

# In sigmas of the posterior; docs/priors.rst has how often they warn. A prior that
# agrees with the data is meant to move the result a little. One that they contradict is
# not.
_MAX_SHIFT, _MAX_SHIFT_IN_CONFLICT = 1.1, 0.3
# The data contradict the paper's prior on nu if it alone lowers sigma_68 by this much.
_LIGHT_TAILS = 0.4
# Weights that leave less than this share of the draws' worth are led by the last few draws.
_MIN_EFFICIENCY = 1 / 4
_DRAWS = 480  # when sampling again


def warning(fit: Fit) -> Finding | None:
    # nu is no result in itself, and its prior always matters.
    names, paper = np.array(fit.run.diagnosed), fit.record.info["priors"] == "paper"
    draws = np.array([fit.run.values[name] for name in names])
    low, median, high = np.percentile(draws, [16, 50, 84], axis=1)
    error = np.where((high > low) & (names != "nu"), (high - low) / 2, np.inf)
    allowed = np.full(len(names), _MAX_SHIFT)
    if paper:
        without, from_nu = _under_wide_priors(fit, draws)
        in_conflict = _weak_relation(fit) | (from_nu > _LIGHT_TAILS * error)
        allowed[in_conflict & (names == SIGMA_68.name)] = _MAX_SHIFT_IN_CONFLICT
    else:
        without = median + _first_order(fit, draws)
    sigmas = np.abs(without - median) / error

    moves = []
    for index in [i for i in np.argsort(-sigmas) if sigmas[i] > allowed[i]][:3]:
        style = digits_format(median[index, None], 3 * abs(without[index] - median[index]))
        unit = getattr(fit.record.quantity(names[index]), "unit", "")
        values = f"from {without[index]:{style}} to {median[index]:{style}} {unit}".rstrip()
        moves.append(f"{names[index]} by about {sigmas[index]:.1f} sigma ({values})")
    if not moves:
        return None
    other, advice = "wide", 'Use priors="wide".'
    if not paper:
        other, advice = "flat", "Set Parameter.prior to a distribution that you believe."
    return Finding(
        f"The default prior moves {', and '.join(moves)}, beside {other} priors. {advice}",
        PriorWarning,
    )


def _weak_relation(fit: Fit) -> bool:
    """Whether the scatter is most of the output's spread, against the paper's prior."""
    parts, scaling = fit.regression.parts, fit.regression.scaling
    share = 1 / 2 if parts.scatter.heavy_tailed else 3 / 4  # tails hold part of the scatter
    wide = fit.central[SIGMA_68.name] > share * scaling.std[-1] * scaling.spread[-1]
    return bool(wide and parts.sigma_68.user_prior is None)


def _under_wide_priors(fit: Fit, draws: Array) -> tuple[Array, Array]:
    """The medians, and the part of their change that comes from the prior on nu.

    That part is to first order. The paper's prior falls so steeply towards normal scatter
    that a few draws would have all of the weight.
    """
    run, wide = fit.run, fit.run.setup.widened()
    positions, parts = np.concatenate(run.chains.positions), wide.regression.parts

    def log_ratio(relation: RelationPrior, **changed: Part) -> Array:
        own = replace(
            run.density, parts=run.density.parts._replace(**changed), relation=relation
        )
        return np.asarray(own.values(positions)[LOG_PRIOR] - run.values[LOG_PRIOR])

    from_nu = np.zeros(len(draws))
    if "nu" in run.diagnosed and fit.record.settings["nu"] is None:
        from_nu = _covariance(draws, log_ratio(run.density.relation, scatter=parts.scatter))
    weights = softmax(log_ratio(wide.relation_prior(), sigma_68=parts.sigma_68))
    if weights.mean() ** 2 > _MIN_EFFICIENCY * np.mean(weights**2):
        medians = np.quantile(draws, 0.5, 1, method="inverted_cdf", weights=weights)
        return medians + from_nu, from_nu
    values = run.again(wide, _DRAWS).values
    return np.array([np.median(values[name]) for name in run.diagnosed]), from_nu


def _covariance(draws: Array, log_weights: Array) -> Array:
    """To first order, these weights move each mean by this much."""
    deviations = log_weights - log_weights.mean()
    return np.asarray((draws - draws[:, :1]) @ deviations / len(deviations))


def _first_order(fit: Fit, draws: Array) -> Array:
    """Without the prior, each mean moves by its covariance with minus the log prior."""
    prior, variables = fit.run.setup.relation.prior, fit.run.values[VARIABLES]
    cost = variables @ (
        prior.to_standard(variables.mean(axis=0)) @ prior.to_standard.matrix
    )
    return _covariance(draws, cost)
