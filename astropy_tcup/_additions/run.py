"""Test each candidate in turn, and apply its remedy before the next is tested."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from astropy.modeling.fitting import ModelsError

from .._inference.setup import Setup, set_up
from .._inference.tracing import trace_curves
from .._inputs.call import Call, Request, prepare_call
from .._inputs.groups import differences_in_use
from .._model.data import Covariance
from .._model.relation.formula import UntraceableError
from .._warn import warn
from ..exceptions import DataWarning
from . import error_bars, groups
from .background import background
from .linearise import pilot_fit
from .need import Need
from .pilot import PilotFit
from .rounding import rounding
from .scatter import varying_scatter

_EXACT = 1e-6  # a typical residual, as a share of the output's spread


class _Trial:
    """A call, and the fits of it that the tests may ask for."""

    def __init__(self, call: Call, like: Call | None) -> None:
        self.call, self.like = call, like

    @cached_property
    def setup(self) -> Setup:
        """With several outputs, it is of the objects that have this one."""
        call, measured = self.call, self.call.observations.measured
        regression = call.regression if measured is None else call.regression.take(measured)
        return set_up(regression, call.parameters, call.wide)

    @cached_property
    def pilot(self) -> PilotFit:
        return pilot_fit(self.setup)

    def changed(self, request: Request) -> "_Trial":
        """It raises the usual error for options that do not work together."""
        trial = _Trial(prepare_call(request, self.like), self.like)
        if differences_in_use(trial.call.observations) and trial.setup.curved:
            trace_curves(trial.setup)  # since they need NUTS
        return trial


def _input_errors(trial: _Trial) -> Need | None:
    def gain(request: Request) -> float:
        return trial.changed(request).pilot.log_posterior - trial.pilot.log_posterior

    return None if trial.like else error_bars.input_errors(trial.call, gain)


def _on_residuals(test: Callable[..., Need | None], trial: _Trial) -> Need | None:
    """The pilot fit has no covariance between objects, orthogonal scatter or added parts.

    Points that lie exactly on the relation have no residuals to test.
    """
    settings = trial.call.request.settings
    foreign = settings.scatter == "orthogonal" or settings.extensions
    if foreign or isinstance(trial.call.observations.shared, Covariance):
        return None
    testable = trial.setup.noise > _EXACT and trial.pilot.counts.any()
    return test(trial.call, trial.pilot) if testable else None


#: By their names in ``fit_info["added"]``. One effect can pass for a later one, but seldom
#: for an earlier one.
CANDIDATES: list[tuple[str, Callable[[_Trial], Need | None]]] = [
    ("input_errors", lambda trial: error_bars.flux_errors(trial.call, slice(-1))),
    ("output_errors", lambda trial: error_bars.flux_errors(trial.call, slice(-1, None))),
    ("output_errors", lambda trial: rounding(trial.call, trial.setup)),
    ("group_inputs", lambda trial: groups.group_inputs(trial.call)),
    ("input_errors", _input_errors),
    ("output_errors", partial(_on_residuals, error_bars.output_errors)),
    ("pooled_slopes", partial(_on_residuals, groups.pooled_slopes)),
    ("", partial(_on_residuals, groups.common_origin)),  # which can only warn
    ("background", partial(_on_residuals, background)),
    ("varying_scatter", partial(_on_residuals, varying_scatter)),
    ("group_means", partial(_on_residuals, groups.group_means)),
]


def with_additions(call: Call, like: Call | None) -> Call:
    """The call with all that its data need. It warns of whatever it may not add.

    With several outputs, the first is ``like`` the rest, and has settled their inputs.
    """
    trial, messages = _Trial(call, like), []
    for name, test in CANDIDATES:
        if (need := test(trial)) is None:
            continue
        refusal = ""
        if need.allowed and call.request.settings.may_add:
            added = tuple(dict.fromkeys([*need.remedy.added, *[name] * need.evident]))
            try:
                settings = replace(need.remedy.settings, **need.settings)
                trial = trial.changed(need.remedy._replace(settings=settings, added=added))
                continue
            except (ValueError, ModelsError, UntraceableError) as error:
                refusal = f" The fit could not do that by itself: {error}"
        if need.warning:
            messages.append(need.warning + refusal)
    # Bad data can pass for any of these effects.
    for warning in trial.call.doubts or map(DataWarning, messages):
        warn(warning)
    return replace(trial.call, setup=trial.setup, units_restored=call.units_restored)
