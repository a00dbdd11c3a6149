"""The output's error bars follow its values, as sqrt(counts) and "10 %" do.

An object that scatters low is then given a small error, and so too much weight. We take off
the errors' trend along the relation, which is harmless, and ask whether what is left of
them follows the residuals.

A residual r of variance V adds r / V to the derivative of the log likelihood. If r is
correlated with ln e, for an error e, the mean of that is -2 e**2 cov(r, ln e) / V**2.
"""

import numpy as np

from ..._model.arrays import Array
from ..._model.data import Covariance
from ..._model.regression import Regression
from ..._record.record import Record
from ..finding import Evidence, Finding, Fit
from ..residuals import quantile_residuals
from ..trends import CLIP, MAX_BIAS, Spline, bias, follows, plain_errors, regress


def warning(fit: Fit) -> Finding | None:
    data, (rows, logs) = fit.regression.data, _suspects(fit.record)
    if fit.call.suspect or not rows.any():
        return None
    residual, variance, scatter, _, defined = fit.moments
    weight, rows = 1 / np.sqrt(variance + scatter), rows & defined
    along = _along(fit.regression, data.output - residual)
    products = _products(residual * weight, logs, rows & (data.limit == 0), along)
    # Limits and cuts alone could give a trend. These slower residuals allow for them.
    survey = data.limit.any() or data.selected or fit.record.settings["background"]
    if products is not None and survey:
        exact = quantile_residuals(fit.regression, [fit.central], fit.record.rng("errors"))
        products = _products(exact.scores[0], logs, rows, along)
        weight = exact.weight * (1 - exact.stray)
    if products is None:
        return None
    if not (size := bias(fit, 2 * data.errors[-1] ** 2 * weight**3 * products)) > MAX_BIAS:
        return None
    return Finding(
        f"The errors in {fit.record.observations.names[-1]} follow its values, which "
        f"biases the fit by about {size:.1f} sigma. {remedy(fit.record)} For logarithms of "
        "fluxes, pass the fluxes' own errors with their unit."
    )


def remedy(record: Record) -> str:
    """For errors that follow the values."""
    name = record.observations.names[-1]
    return (
        f"Give {name}err as a function of the relation's value: {name}err=np.sqrt for "
        f"counts, or {name}err=lambda {name}: 0.1 * {name} for 10 %."
    )


def seen_by_checks(evidence: Evidence) -> bool:
    """Whether the residuals of ``check()`` follow the errors."""
    record, (rows, logs) = evidence.record, _suspects(evidence.record)
    values = record.regression.relation.at_data(record.central[None])[0]
    along, rows = _along(record.regression, values), rows & np.isfinite(values)
    return _products(evidence.residuals.scores[0], logs, rows, along) is not None


def _along(regression: Regression, values: Array) -> Array:
    """The relation's values, and for a curve, its inputs too."""
    return np.vstack(
        [values, *(() if regression.relation.flat else regression.data.inputs)]
    )


def _suspects(record: Record) -> tuple[Array, Array]:
    """As `plain_errors`, for a fit that could take a function in their place."""
    observations = record.observations
    rows, logs = plain_errors(observations.data, -1)
    rows &= observations.error_function is None
    rows &= not isinstance(observations.shared, Covariance)
    return rows & (record.settings["scatter"] != "orthogonal"), logs


def _products(scores: Array, logs: Array, rows: Array, along: Array) -> Array | None:
    """(N,): each residual in sigmas times ln e, if they are correlated in these rows.

    Both first lose any trend with the quantities in ``along``.
    """
    if not rows.any():
        return None
    terms = np.hstack([Spline.along(quantity).terms for quantity in along[:, rows]])
    scores, logs = (
        regress(own[rows], terms)[1] for own in (scores.clip(-CLIP, CLIP), logs)
    )
    if not follows(scores, logs[:, None], terms.shape[1]):
        return None
    products = np.zeros(len(rows))
    products[rows] = scores * logs
    return products
