"""Say what is doubtful about a finished fit, and what to change."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc, chdtr, erf, ndtri

from .._inference.samples import (
    MAX_RHAT,
    MIN_ESS,
    Leverage,
    ModelDiagnostics,
    PriorShift,
)
from .._inputs.call import Call
from .._inputs.data.columns import first_rows
from .._inputs.settings import is_fitted_here
from .._inputs.survey import can_infer_parent
from .._model.part import Values
from ..exceptions import (
    ConvergenceWarning,
    DataWarning,
    NoisyInputWarning,
    PriorWarning,
    TcupWarning,
    UnconstrainedWarning,
)
from .record import Record
from .summary import digits_format

__all__ = ["doubts"]

#: Set from measured coverage; see docs/population.rst.
MAX_NOISE_SHARE = 0.1
_MAX_ERROR_EXCESS = 2.5
#: Likewise; see docs/varying.rst and docs/orthogonal.rst.
_MAX_WIDTH_BLUR, _MAX_TILT_BIAS = 0.25, 1.5
_MAX_OVERTURNED = 0.05
#: Likewise; see docs/selection.rst.
_MAX_CUT_BIAS, _LEAST_PASSED = 0.5, 0.1
_LEAST_SPARE_GROUPS, _MAX_GROUP_EXCESS = 1.5, 1.4


def doubts(
    record: Record, diagnostics: ModelDiagnostics, call: Call
) -> Iterator[TcupWarning]:
    """The warnings for a fit, with causes before their symptoms."""
    names = record.observations.names
    if excess := call.observations.weighted and _error_excess(record):
        yield DataWarning(
            f"weights are read as 1 / error, and those errors are {excess:.3g} times the "
            "residuals, so the intervals are too wide. If the weights are only relative, "
            "scale them to true errors, or leave them out if they are all equal."
        )
    if diagnostics.unconstrained:
        yield UnconstrainedWarning(
            f"The data leave {', '.join(diagnostics.unconstrained)} unconstrained, so the "
            "result depends on the default prior. Fix one, or give it a prior. If the "
            "errors are far larger than the spread of the data, check their unit."
        )
    if diagnostics.least_passed < _LEAST_PASSED:
        yield UnconstrainedWarning(
            "The sample may be only the tail of its parent: the data allow that the cut "
            f"on {names[-1]} keeps under {_LEAST_PASSED:.0%} of objects like these. The "
            "relation then rests on the assumed shape of the scatter, and on the default "
            "prior. Add objects that are well clear of the cut, or fix what you know, "
            "such as sigma_68."
        )
    yield from map(UnconstrainedWarning, _of_groups(record, diagnostics))
    inferred = is_fitted_here(record.settings["x_prior"])
    if diagnostics.cut_bias > _MAX_CUT_BIAS and inferred:
        yield NoisyInputWarning(_cut_bias(record, diagnostics.cut_bias))
    elif diagnostics.noise_share > MAX_NOISE_SHARE and inferred:
        yield NoisyInputWarning(
            f"The errors in {', '.join(names[:-1])} are large beside the spread of the "
            f"true values, or of their clumps (noise share {diagnostics.noise_share:.0%}). "
            "The default treats the fitted population as exact, which makes the intervals "
            'too narrow at this level. Use x_prior="joint".'
        )
    if diagnostics.leverage is not None and not call.suspect:
        yield DataWarning(_leverage(record, diagnostics.leverage))
    yield from map(DataWarning, _of_options(record, diagnostics))
    if diagnostics.at_floor:
        yield DataWarning(_exact_points(record))
    # Either of these is the cause of any shift, and has said so.
    if diagnostics.prior_shifts and not (excess or diagnostics.unconstrained):
        yield PriorWarning(_shifts(record, diagnostics.prior_shifts[:3]))
    if not diagnostics.resolved:
        yield DataWarning(
            "The model changes too sharply within the error bars of its input for an "
            "accurate integral over the true values. Treat the result as approximate."
        )
    if diagnostics.passed_over is not None:
        yield ConvergenceWarning(
            "This fit is of the feature that the starting guess points to. Another one "
            f"fits the data better ({_listed(diagnostics.passed_over)}), and is counted "
            "as scatter here. Add it to the model, or mask it."
        )
    if diagnostics.rivals is not None:
        rivals = "; or ".join(map(_listed, diagnostics.rivals))
        yield ConvergenceWarning(
            f"The posterior has {len(diagnostics.rivals)} separate modes: the data support "
            f"competing relations ({rivals}). The chains do not move between them, so "
            "the medians and intervals are not reliable. Fit each population apart, or "
            "choose one with bounds or a prior."
        )
    elif not record.info["converged"]:
        yield ConvergenceWarning(_symptoms(record))


def _exact_points(record: Record) -> str:
    observations = record.observations
    exact = observations.data.errors[-1] == 0
    cause = "Most points lie exactly on the relation and have no errors"
    if exact.any() and not exact.all():
        cause = (
            f"{observations.names[-1]} has zero error in "
            f"{first_rows(observations.rows(exact), 30)}, and the relation has been forced "
            "through such points"
        )
    return (
        f"{cause}, so sigma_68 and the intervals show only the limit of the arithmetic. "
        "Give the errors."
    )


def _of_groups(record: Record, diagnostics: ModelDiagnostics) -> Iterator[str]:
    if "sigma_group" not in record.draws:
        return
    count = record.sharing()["n_groups"]
    if diagnostics.spare_groups < _LEAST_SPARE_GROUPS:
        cause = ", once the relation is fitted through them" * (count > 2)
        yield (
            f"There are too few groups ({count}) to infer the width of their "
            f"offsets{cause}. So sigma_group, and the error of the relation's height, rest "
            "on the default prior. Give group_err."
        )
    elif count == record.info["n_points"] and record.settings["sigma_68"] is None:
        yield (
            "All of the groups have one object, so the data cannot tell sigma_group from "
            "sigma_68. Check the labels, or give group_err."
        )


def _cut_bias(record: Record, sigmas: float) -> str:
    *inputs, output = record.observations.names
    remedy = 'Use x_prior="joint", which infers the parent, or give it as x_prior.'
    if not can_infer_parent(record.template, record.settings["scatter"]):
        remedy = "Give the parent's population as x_prior."
    return (
        f"The cut on {output} has changed the population of {', '.join(inputs)}, which the "
        "default takes for the parent's. With inputs as uncertain as these, that biases "
        f"the fit by up to about {sigmas:.1f} sigma. {remedy}"
    )


def _leverage(record: Record, leverage: Leverage) -> str:
    observations = record.observations
    without = {name: leverage.without[name] for name in record.free}
    return (
        f"A few points far out in {' and '.join(observations.names[:-1])} decide the "
        f"slope against the rest: {first_rows(observations.rows(leverage.rows), 12)}. The "
        f"rest give about {_listed(without, 3)}. Heavy tails do not guard against such "
        "leverage. If they may be another kind of object, use background=True. If the "
        "relation may bend, fit a curve."
    )


def _of_options(record: Record, diagnostics: ModelDiagnostics) -> Iterator[str]:
    if diagnostics.group_excess > _MAX_GROUP_EXCESS:
        yield (
            f"The groups differ {diagnostics.group_excess:.1f} times as much as group_err "
            "and their own errors allow, so the intervals are too narrow. Check its value "
            "and unit, or leave it out to infer the width."
        )
    if diagnostics.crowded:
        yield (
            "The background holds about half of the objects, which is the most that "
            "background=True allows. The members may have been chosen wrongly: look at the "
            "plot, and remove what you know to be interlopers."
        )
    if diagnostics.width_blur > _MAX_WIDTH_BLUR:
        yield (
            f"The scatter changes by a factor of {np.exp(diagnostics.width_blur):.1f} "
            "within a typical error of the inputs, and scatter='varying' takes its average "
            "there. Treat the scatter and its slope as approximate."
        )
    if diagnostics.overturned > _MAX_OVERTURNED:
        yield (
            f"The relation may be vertical: {diagnostics.overturned:.0%} of the draws lie "
            "beyond it, where a slope jumps from one infinity to the other. So the slope's "
            "median and interval mislead. Swap the output with an input, or use the draws."
        )
    elif diagnostics.tilt_bias > _MAX_TILT_BIAS:
        yield (
            "The errors are oblique to the relation, which biases the slope of "
            f"scatter='orthogonal' by about {diagnostics.tilt_bias:.1f} sigma here. "
            "Compare it with the default fit, which allows for that."
        )


def _listed(values: Values, digits: int = 4) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values.items())


def _shifts(record: Record, shifts: list[PriorShift]) -> str:
    other, advice = "wide", 'Use priors="wide".'
    if record.info["priors"] == "wide":
        other, advice = "flat", "Set Parameter.prior to a distribution that you believe."
    moves = []
    for name, sigmas, without in shifts:
        draws = record.quantity(name)
        median, unit = np.median(np.asarray(draws)), getattr(draws, "unit", "")
        style = digits_format(np.array([median]), 3 * abs(without - median))
        values = f"from {without:{style}} to {median:{style}} {unit}".rstrip()
        moves.append(f"{name} by about {sigmas:.1f} sigma ({values})")
    return (
        f"The default prior moves {', and '.join(moves)}, beside {other} priors. {advice}"
    )


def _error_excess(record: Record) -> float | None:
    """How many times the output's errors exceed the residuals, if it is beyond doubt."""
    data = record.likelihood.data
    residuals = data.output - record.likelihood.relation.at_data(record.central[None])[0]
    rows = (data.limit == 0) & (data.plus[-1] > 0) & np.isfinite(residuals)
    sizes = np.sort(np.abs(residuals[rows]) / data.plus[-1, rows])
    # The fit can take as many residuals to zero as it has free parameters.
    spare = len(sizes) - len(record.free)
    if spare < 1:
        return None
    # Each is a typical residual, and the chance of one so small. The second, from
    # the median, ignores outliers.
    chi2, rank = np.sum(sizes**2), (spare + 1) // 2
    middle = sizes[rank - 1 - spare]
    for typical, chance in (
        (np.sqrt(chi2 / spare), chdtr(spare, chi2)),
        (middle / ndtri(0.75), bdtrc(rank - 1, spare, erf(middle / np.sqrt(2)))),
    ):
        if typical < 1 / _MAX_ERROR_EXCESS and chance < 1e-4:
            return float(1 / max(typical, 1e-16))
    return None


def _symptoms(record: Record) -> str:
    info, symptoms = record.info, []
    worst = max(info["rhat"], key=info["rhat"].get)
    if info["rhat"][worst] >= MAX_RHAT:
        symptoms.append(
            f"R-hat is {info['rhat'][worst]:.3f} for {worst} (limit {MAX_RHAT})"
        )
    ess, worst = min(
        (v, k) for kind in ("ess_bulk", "ess_tail") for k, v in info[kind].items()
    )
    if ess < MIN_ESS:
        symptoms.append(
            f"the effective sample size is {ess:.0f} for {worst} (needs {MIN_ESS})"
        )
    draws = max(1000, 2 * record.settings["draws"])
    advice = f"Try draws={draws} and a longer warmup."
    if info["divergences"]:
        symptoms.append(f"{info['divergences']} draws diverged")
        advice += (
            " If divergences remain, give sigma_prior or fix nu, or use sampler='emcee'."
        )
    elif info["sampler"] == "emcee":
        advice += " Check the starting guess, and bound or fix poorly measured parameters."
    return f"The fit has not converged: {'; '.join(symptoms)}. {advice}"
