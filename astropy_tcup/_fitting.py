"""The steps of a fit, in order. JAX is imported only once the call has been checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from astropy.modeling import Model
from astropy.modeling.fitting import ModelsError

from ._inference.runtime.progress import Progress
from ._inference.runtime.shield import float64, shielded
from ._inputs.call import Call, read_call
from ._inputs.groups import differences_in_use
from ._inputs.model.signature import refuse_reserved
from ._inputs.multivariate import MultivariateCall, read_lists, read_multivariate_call
from ._inputs.settings import Settings
from ._model.relation.formula import UntraceableError
from ._warn import warn

if TYPE_CHECKING:
    from ._diagnostics.finding import Fit
    from ._inference.run import Run


@shielded()
def fit(
    model: Any,
    data: tuple[Any, ...],
    keywords: dict[str, Any],
    settings: Settings,
    inplace: bool,
    parallel: Any,
    keep_info: Callable[[dict[str, Any]], None],
) -> Any:
    """The fitted model, or a list of them. Its ``fit_info`` is kept before any warning."""
    models = _as_list(model)
    if inplace and len(set(map(id, models))) < len(models):
        raise ValueError("inplace=True needs a separate model for each output.")
    with Progress(settings.progress) as progress:
        progress.stage("Reading the data, and fitting their population")
        call = _read(model, data, keywords, settings, parallel, progress)
        run = _sample(models, call, progress)

        progress.stage("Checking the fit")
        from ._diagnostics.run import warnings_for

        fits = _each_output(call, run)
        fitted = [_result(*own, inplace) for own in zip(models, fits, strict=True)]
        keep_info(fitted[0].posterior.fit_info)
        warnings = warnings_for(fits)
    for warning in warnings:
        warn(warning)
    return fitted if isinstance(model, list | tuple) else fitted[0]


def numpyro_model(
    model: Any, data: tuple[Any, ...], keywords: dict[str, Any], settings: Settings
) -> Callable[[], None]:
    """See the fitters' method."""
    from ._inference.standalone import require_x64, standalone_model

    require_x64("numpyro_model")
    with shielded():
        call = _read(model, data, keywords, settings, None)
    for own in call.outputs:
        refuse_reserved(("objects", "measurements"), own.regression.names)
    try:
        with float64():
            return standalone_model(_set_up(call))
    except UntraceableError as error:
        raise ModelsError(
            f"numpyro_model cannot write this {_kinds(_as_list(model))} in JAX: {error}. "
            "Write the relation in JAX yourself, and use Likelihood."
        ) from error


def _as_list(model: Any) -> list[Model]:
    return list(model) if isinstance(model, list | tuple) else [model]


def _kinds(models: list[Model]) -> str:
    return type(models[0]).__name__ if len(models) == 1 else "list of models"


def _read(
    model: Any,
    data: tuple[Any, ...],
    keywords: dict[str, Any],
    settings: Settings,
    parallel: Any,
    progress: Progress | None = None,
) -> Call | MultivariateCall:
    def with_additions(call: Call, like: Call | None = None) -> Call:
        from ._additions import run

        if progress is not None:
            progress.stage("Finding starting points, and choosing the model")
        with float64():
            return run.with_additions(call, like)

    if isinstance(model, list | tuple) and len(model) > 1:
        return read_multivariate_call(model, data, keywords, settings, with_additions)
    if isinstance(model, list | tuple):  # of one, which is the plain call
        keywords = read_lists(model, data, keywords)[1][0]
        model, data, parallel = model[0], (), None
    return with_additions(read_call(model, data, keywords, settings, parallel))


def _set_up(call: Call | MultivariateCall) -> Any:
    from ._inference.multivariate import set_up_outputs

    if isinstance(call, Call):
        return call.setup
    return set_up_outputs(call.regression, tuple(own.setup for own in call.outputs))


def _sample(
    models: list[Model], call: Call | MultivariateCall, progress: Progress
) -> "Run":
    from ._inference.run import sample_posterior

    first = call.outputs[0]
    try:
        with float64():
            return sample_posterior(_set_up(call), first.options, progress)
    except UntraceableError as error:
        fault = f"cannot fit this {_kinds(models)}: {error}"
        if option := differences_in_use(first.observations):
            raise ModelsError(f"{option} needs NUTS, which {fault}.") from error
        raise ModelsError(
            f"sampler='nuts' {fault}. Use sampler='auto' or 'emcee'."
        ) from error


def _each_output(call: Call | MultivariateCall, run: "Run") -> list["Fit"]:
    """Each as if it had been fitted alone, to the objects that have it."""
    from ._diagnostics.finding import Fit
    from ._record.multivariate import make_multivariate_record
    from ._record.record import make_record

    if isinstance(call, Call):
        return [Fit(make_record(call, run), run, call)]
    whole, fits = make_multivariate_record(call, run), []
    for number, own in enumerate(call.outputs):
        own = replace(own, regression=own.regression.take(call.regression.measured[number]))
        fits.append(Fit(whole.output(number), run.of_output(number), own))
    return fits


def _result(model: Model, fit: "Fit", inplace: bool) -> Model:
    from ._diagnostics.domain import check_domain
    from ._results.agreement import check_agreement
    from ._results.fitted import fitted_model, write_into

    check_domain(fit)
    record, given = fit.record, fit.call.observations
    inplace = inplace and not fit.call.units_restored
    fitted = write_into(model, record, given) if inplace else fitted_model(record)
    check_agreement(fitted, record, given)
    return fitted
