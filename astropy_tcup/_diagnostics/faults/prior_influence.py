"""The default priors have moved the result.

The paper's priors are compared with the wide ones, by importance sampling or else by
sampling again. A wide prior is compared with a flat one, to first order.
"""

from dataclasses import replace

import numpy as np

from ..._inference.density import LOG_PRIOR
from ..._model.arrays import Array
from ..._model.relation.prior import VARIABLES
from ..._model.scatter.sigma_68 import SIGMA_68
from ..._record.digits import digits_format
from ...exceptions import PriorWarning
from ..finding import Finding, Fit

# In sigmas of the posterior; docs/calibration.rst has how often they warn. A prior that
# agrees with the data is meant to move the result a little. One that they contradict is
# not.
_MAX_SHIFT, _MAX_SHIFT_IN_CONFLICT = 1.1, 0.3
# Weights that leave less than this share of the draws' worth are led by the last few draws.
_MIN_EFFICIENCY = 1 / 4
_DRAWS = 480  # when sampling again


def warning(fit: Fit) -> Finding | None:
    names, paper = fit.run.diagnosed, fit.record.info["priors"] == "paper"
    draws = np.array([fit.run.values[name] for name in names])
    low, median, high = np.percentile(draws, [16, 50, 84], axis=1)
    without = _under_wide_priors(fit, draws) if paper else median + _first_order(fit, draws)
    sigmas = np.abs(without - median) / np.where(high > low, (high - low) / 2, np.inf)
    in_conflict = (np.array(names) == SIGMA_68.name) & (paper and _weak_relation(fit))
    allowed = np.where(in_conflict, _MAX_SHIFT_IN_CONFLICT, _MAX_SHIFT)
    allowed[np.array(names) == "nu"] = np.inf  # its prior always matters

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


def _under_wide_priors(fit: Fit, draws: Array) -> Array:
    """The medians. The weights leave out the prior on nu, which always matters."""
    run, wide = fit.run, fit.run.setup.widened()
    parts = run.density.parts._replace(sigma_68=wide.regression.parts.sigma_68)
    density = replace(run.density, parts=parts, relation=wide.relation_prior())
    ratio = (
        density.values(np.concatenate(run.chains.positions))[LOG_PRIOR]
        - run.values[LOG_PRIOR]
    )
    weights = np.exp(ratio - ratio.max())
    if weights.mean() ** 2 > _MIN_EFFICIENCY * np.mean(weights**2):
        return np.asarray(
            np.quantile(draws, 0.5, 1, method="inverted_cdf", weights=weights)
        )
    values = run.again(wide, _DRAWS).values
    return np.array([np.median(values[name]) for name in run.diagnosed])


def _first_order(fit: Fit, draws: Array) -> Array:
    """Without the prior, each mean moves by its covariance with minus the log prior."""
    prior, variables = fit.run.setup.relation.prior, fit.run.values[VARIABLES]
    cost = variables @ (
        prior.to_standard(variables.mean(axis=0)) @ prior.to_standard.matrix
    )
    return np.asarray((draws - draws[:, :1]) @ (cost - cost.mean()) / len(cost))
