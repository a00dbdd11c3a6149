"""A scatter that changes along the relation (Breusch & Pagan 1979; Koenker 1981)."""

from .._inputs.call import Call
from .._inputs.settings import is_auto
from .need import Need, follows
from .pilot import PilotFit

_LEVEL = 0.02


def varying_scatter(call: Call, pilot: PilotFit) -> Need | None:
    """It gives no warning, since ``check()`` reports a fan that is left in."""
    settings = call.request.settings
    found = is_auto(settings.scatter) and settings.sigma_68 is None and fans_out(pilot)
    return Need(call.request, settings={"scatter": "varying"}) if found else None


def fans_out(pilot: PilotFit) -> bool:
    """Whether the sizes of the residuals follow the inputs."""
    share = pilot.share[:, None]
    p_value = follows(pilot.variance_scores, share * pilot.inputs.T, share, pilot.counts)
    return pilot.has_scatter and p_value < _LEVEL
