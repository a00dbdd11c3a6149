"""Which models and settings can take a survey's cuts, and its limits on the inputs."""

from astropy.modeling.fitting import ModelsError

from .model.template import Template
from .settings import Settings, is_sampled


def can_infer_parent(template: Template, scatter: str) -> bool:
    """Whether the chance that any object passes can be summed over its inputs.

    That has a closed form for a plane with a constant scatter and known errors. One input
    can be sliced.
    """
    plain = template.linear is not None and scatter == "constant"
    plain &= template.observations.error_function is None
    return plain or template.model.n_inputs == 1


def check_survey(template: Template, settings: Settings) -> None:
    """Refuse, by name, the pairs that do not work together."""
    data = template.observations.data
    used = {
        "selected_above or selected_below": data.cuts is not None,
        "an upper_limit or lower_limit on an input": data.input_limit is not None,
    }
    for option in (name for name, given in used.items() if given):
        if settings.background:
            raise ValueError(f"background=True cannot be used with {option}.")
        if settings.scatter == "orthogonal":
            raise ValueError(
                f"scatter='orthogonal' has no population of true inputs, so it cannot be "
                f"used with {option}."
            )
    if data.input_limit is not None and not (template.linear and template.linear.flat):
        raise ModelsError(
            "An upper_limit or lower_limit on an input is for lines and planes. This "
            f"{type(template.model).__name__} is a curve, or has tied parameters."
        )
    sampled = (
        is_sampled(settings.x_prior) and template.observations.own_data.noisy_inputs.size
    )
    if sampled and data.cuts and not can_infer_parent(template, settings.scatter):
        raise ValueError(
            f"With several inputs, x_prior={settings.x_prior!r} can be used with "
            "selected_above or selected_below only for a plane with scatter='constant', "
            f"and with {template.observations.names[-1]}err as numbers and not a function."
        )
