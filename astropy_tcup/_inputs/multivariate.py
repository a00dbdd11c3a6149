"""A call with a list of models, one for each of several outputs."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError

from .._model.arrays import Array
from .._model.data import Data
from .._warn import for_each_output, warn
from ..exceptions import UnconstrainedWarning
from .call import Call, Request, prepare_call
from .data.arguments import Signature
from .data.lists import error_correlation, share_out
from .data.observations import Observations, read_axes
from .model.signature import read_signature, refuse_reserved
from .settings import Settings, is_auto, is_sampled

if TYPE_CHECKING:
    from .._model.multivariate.regression import MultivariateRegression

MAX_OUTPUTS = 10
_RESERVED = re.compile(r"output\d_|correlation_\d_\d$")  # among the result's names


@dataclass(frozen=True)
class MultivariateCall:
    """Each output's call has all of the objects; see `Observations.measured`."""

    outputs: tuple[Call, ...]
    regression: "MultivariateRegression"


def read_lists(
    models: Sequence[Model], positional: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[list[Signature], list[dict[str, Any]], Array | None]:
    """Each model's signature and arguments, and the whole of any ``cov``."""
    if not 1 <= len(models) <= MAX_OUTPUTS:
        raise ModelsError(
            f"model is a list of {len(models)} models, and must have from 1 to "
            f"{MAX_OUTPUTS}: one for each output."
        )
    signatures = for_each_output(read_signature, models)
    first = signatures[0]
    for number, own in enumerate(signatures):
        if own.n_inputs != first.n_inputs:
            raise ModelsError(
                f"model[{number}] has {own.n_inputs} input(s), and model[0] has "
                f"{first.n_inputs}. All must take the same inputs. To leave one out of a "
                "plane, fix its slope at 0."
            )
    each, cov = share_out(first, positional, keywords, len(models))
    return [own._replace(axes=first.axes) for own in signatures], each, cov


def read_multivariate_call(
    models: Sequence[Model],
    positional: tuple[Any, ...],
    keywords: dict[str, Any],
    settings: Settings,
    with_additions: Callable[[Call, Call | None], Call],
) -> MultivariateCall:
    """As `read_call`, for two or more outputs. Each gets the additions that it needs."""
    signatures, arguments, cov = read_lists(models, positional, keywords)
    _check_settings(settings)
    each_settings = replace(settings, priors="wide").seeded().for_outputs(len(models))
    outputs = for_each_output(_read_output, signatures, arguments)
    # A masked threshold drops its row, though it is given for only one output.
    used = np.all([own.used for own in outputs], axis=0)
    outputs = [_labelled(own.only(used[own.used]), j) for j, own in enumerate(outputs)]
    correlation = error_correlation(outputs, cov)
    if is_auto(settings.x_prior) and not _can_share_population(outputs):
        each_settings = [replace(own, x_prior="xd") for own in each_settings]
    _check_outputs(outputs, each_settings[0])

    calls: list[Call] = []

    def prepare(number: int) -> None:
        like, own = calls[0] if calls else None, outputs[number]
        if like:  # the first output has settled the errors of the inputs
            own = replace(own, data=_with_input_errors(own, like.observations))
        data = signatures[number], own, arguments[number]
        request = Request(models[number], *data, each_settings[number], settings.auto)
        calls.append(with_additions(prepare_call(request, like), like))

    for_each_output(prepare, range(len(models)))
    from .parts import make_multivariate

    regressions = [call.regression for call in calls]
    regression = make_multivariate(regressions, outputs, correlation)
    for call in calls:
        names = call.regression.names
        refuse_reserved(filter(_RESERVED.match, names), names)
    _warn_of_priors_alone(calls, regression.measured)
    return MultivariateCall(tuple(calls), regression)


def _can_share_population(outputs: Sequence[Observations]) -> bool:
    """Whether one sampled population could serve them all, whatever their relations."""
    same_units = len({own.units[:-1] for own in outputs}) == 1
    cut = any(own.data.cuts is not None for own in outputs)
    return same_units and not (cut and len(outputs[0].data.inputs) > 1)


def _with_input_errors(own: Observations, first: Observations) -> Data:
    """One output's data, with any changes that were made to the first's input errors."""
    data, settled = own.data, first.data
    changed = (data.log_scales != settled.log_scales)[:-1].any(axis=1)
    for axis in np.flatnonzero(changed) if own.units[:-1] == first.units[:-1] else ():
        data = data.as_fluxes(int(axis), settled.plus[axis], settled.log_scales[axis])
    return replace(data, error_slopes=settled.error_slopes)


def _read_output(signature: Signature, given: dict[str, Any]) -> Observations:
    if given[signature.axes[-1]] is None:
        raise ValueError(f"{signature.axes[-1]} has no data: it is None.")
    given = {name: value for name, value in given.items() if value is not None}
    wanted = [*signature.input_units, None]
    return read_axes(signature, given, signature.axes, wanted, keep_missing=True)


def _labelled(observations: Observations, number: int) -> Observations:
    """An output that is not a named column is known by its place in the list."""
    *inputs, label = observations.labels
    label = f"{label}[{number}]" if label == observations.names[-1] else label
    return replace(observations, labels=(*inputs, label))


def _check_settings(settings: Settings) -> None:
    refused = {
        "background=True": settings.has_background,
        "scatter='orthogonal'": settings.scatter == "orthogonal",
        "scatter='segments'": settings.scatter == "segments",
        "priors='paper'": settings.priors == "paper",
    }
    if option := next((name for name, used in refused.items() if used), None):
        raise ValueError(f"{option} cannot be used with several outputs.")


def _check_outputs(outputs: Sequence[Observations], settings: Settings) -> None:
    """They must see the same inputs, and only one may have a cut."""
    if len(cut := [j for j, own in enumerate(outputs) if own.data.selected]) > 1:
        raise ValueError(
            f"selected_above and selected_below give cuts on the outputs {cut}, but only "
            "one output can have any. Give None for the others."
        )
    first = outputs[0]
    for number, own in enumerate(outputs):
        rescaled = (own.factors[:-1] > 0) & (first.factors[:-1] > 0)
        allowed = rescaled & (not is_sampled(settings.x_prior))
        for name, unit, wanted, fine in zip(
            own.names, own.units, first.units, allowed, strict=False
        ):
            if (unit or u.one) != (wanted or u.one) and not fine:
                raise u.UnitsError(
                    f"model[{number}] takes {name} in '{unit}', and model[0] in "
                    f"'{wanted}'. Convert {name}, and write all the models for that unit."
                )


def _warn_of_priors_alone(calls: Sequence[Call], measured: Array) -> None:
    for j, k in combinations(range(len(calls)), 2):
        fixed = (calls[number].regression.parts.sigma_68.fixed for number in (j, k))
        if 0 in fixed:
            cause = f"sigma_68 is 0 for output {j} or {k}"
        elif not (measured[j] & measured[k]).any():
            cause = f"No object has both output {j} and output {k}"
        else:
            continue
        warn(
            UnconstrainedWarning(
                f"{cause}, so the data cannot measure their correlation. Its posterior is "
                "only the prior, within what any other correlations allow."
            )
        )
