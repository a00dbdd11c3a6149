"""Notice when a model has been changed, so that its posterior is no longer its own."""

from typing import Any

from astropy.modeling import Parameter

from .._record.central import FittedValue
from .._warn import warn
from ..exceptions import DataWarning


def warn_of_change(names: list[str]) -> None:
    """Say that these parameters have left their posterior."""
    warn(
        DataWarning(
            f"The posterior no longer belongs to this model: {', '.join(names)} changed "
            "after the fit, by hand or by another fitter. The draws, errors and data are "
            "still those of the earlier fit. Fit again to replace them."
        )
    )


class _FittedParameter(Parameter):
    """A parameter whose ``posterior`` warns once its value has changed."""

    fitted: FittedValue | None = None

    @property
    def posterior(self) -> Any:
        if self.fitted is not None and self.fitted.differs(self):
            warn_of_change([self.name])
        return Parameter.posterior.fget(self)

    @posterior.setter
    def posterior(self, value: Any) -> None:
        self.fitted = None
        Parameter.posterior.fset(self, value)


_FittedParameter.__name__ = Parameter.__name__  # it is shown in the repr


def attach_draws(parameter: Parameter, draws: Any, fitted: FittedValue) -> None:
    """Set a parameter's value and its posterior."""
    if type(parameter) is Parameter:
        parameter.__class__ = _FittedParameter
    parameter.value, parameter.posterior = fitted.value, draws
    if isinstance(parameter, _FittedParameter):
        parameter.fitted = fitted
