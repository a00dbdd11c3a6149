"""The correction for a cut on the output is no longer safe.

docs/calibration.rst sets how often these tests warn beside the coverage.
"""

import numpy as np

from ..._inference.objects.evaluation import log_probability
from ..._inputs.settings import is_fitted_here
from ..._inputs.survey import can_infer_parent
from ..._model.arrays import log_sum
from ..._model.measurement.flux import as_normal
from ..._model.measurement.truncated import moments_between
from ...exceptions import NoisyInputWarning, UnconstrainedWarning
from ..finding import Finding, Fit

_LEAST_PASSED = 0.1  # the share of the parent

_MAX_BIAS = 0.5  # sigmas
_DRAWS, _OBJECTS = 60, 200  # that are looked at


def only_a_tail(fit: Fit) -> Finding | None:
    """In a tenth of the draws, a typical object had little chance of passing."""
    if not fit.regression.data.selected:
        return None
    some = fit.regression.take(slice(None, None, 1 + fit.regression.data.size // _OBJECTS))
    medians = []
    for draw in fit.record.single_draws(fit.record.spaced(_DRAWS)):
        ingredients, _, _, residuals, _ = some.predict(draw)
        log_p = log_probability(residuals, ingredients.scatter, some.passing)
        medians.append(np.median(log_p - log_sum(residuals.log_weight)))
    if np.percentile(medians, 10) > np.log(_LEAST_PASSED):
        return None
    return Finding(
        "The sample may be only the tail of its parent: the data allow that the cut on "
        f"{fit.record.observations.names[-1]} keeps under {_LEAST_PASSED:.0%} of objects "
        "like these. The relation then rests on the assumed shape of the scatter, and on "
        "the default prior. Add objects that are well clear of the cut, or fix what you "
        "know, such as sigma_68.",
        UnconstrainedWarning,
    )


def changed_population(fit: Fit) -> Finding | None:
    """The cut has changed the inputs' population, which the fit takes for the parent's.

    That population is tilted by the chance of passing. So an object's expected output moves
    by the variance that its inputs leave in it, times the gradient of the log of that
    chance. We sum this to first order, for normal scatter.
    """
    record, regression = fit.record, fit.regression
    fitted = (
        is_fitted_here(record.settings["x_prior"]) and regression.parts.population.fixed
    )
    if not (regression.data.selected and fitted):
        return None
    moments, data = fit.moments, as_normal(regression.scaling.apply(record.data))
    assert data.cuts is not None
    from_inputs = np.maximum(moments.variance - data.errors[-1] ** 2, 0.0)
    whole = moments.variance + moments.scatter + data.cuts.width**2
    ends = (
        np.stack([data.cuts.above[-1], data.cuts.below[-1]])
        - data.output
        + moments.residual
    )
    shift, spread = moments_between(ends / np.sqrt(whole))
    if not np.sum((from_inputs / whole * shift) ** 2 * spread) > _MAX_BIAS**2:
        return None
    *inputs, output = record.observations.names
    remedy = 'Use x_prior="joint", which infers the parent, or give it as x_prior.'
    if not can_infer_parent(record.template, record.settings["scatter"]):
        remedy = "Give the parent's population as x_prior."
    return Finding(
        f"The cut on {output} has changed the population of {', '.join(inputs)}, which "
        "this fit takes for the parent's. With inputs as uncertain as these, that "
        f"biases the fit. {remedy}",
        NoisyInputWarning,
    )
