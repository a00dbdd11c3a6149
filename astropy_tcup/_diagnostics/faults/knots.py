"""A broken line has a knot that the data do not need."""

from ..._inference.knots import spare_knots
from ...exceptions import UnconstrainedWarning
from ..finding import Finding, Fit


def warning(fit: Fit) -> Finding | None:
    parameters = fit.call.parameters
    if not (spare := spare_knots(parameters, fit.regression.parts, fit.record.draws)):
        return None
    both = " or the scatter" * (fit.record.settings["scatter"] == "segments")
    fewer = "a straight line" if sum(map(len, parameters.knots)) == 1 else "fewer knots"
    return Finding(
        f"The data do not need every knot: they show no clear change in the slope{both} at "
        f"{', '.join(spare)}. Such a knot can lie almost anywhere, and the slopes beside "
        f"it depend on the default prior. Fit {fewer}, and choose with compare().",
        UnconstrainedWarning,
    )
