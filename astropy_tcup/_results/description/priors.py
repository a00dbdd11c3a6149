"""The sentences that state a fit's priors and fixed values, in the data's units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._inputs.data.conversions import plain_unit
from ..._inputs.model.recipes import encode_prior
from ..._inputs.settings import is_distribution
from ..._model.stated_prior import StatedPrior
from ..._record.record import Record
from .markup import Plain, listed

_MOST_TERMS = 10  # of a mean, beyond which nobody would read them


def priors(record: Record, markup: Plain) -> Iterator[str]:
    """Those of one output."""
    text, wide = markup.text, record.info["priors"] == "wide"
    source = "the package's wide ones" if wide else "those of Martin & Mortlock (2025)"
    if fixed := list(_fixed(record, markup)):
        yield f"We fixed {listed(fixed)}."
    if tied := [name for name in record.model.param_names if record.model.tied[name]]:
        yield text(f"We tied {listed(tied)} to the other parameters.")
    if own := list(_users(record, markup)):
        yield f"We chose the prior{'s' * (len(own) > 1)} {listed(own)}."
    if record.priors is None:
        yield text(
            f"The default priors were {source}. [This fit is from a file that is too old "
            "to hold their values. Fit again to have them written out.]"
        )
    elif own := [_default(record, prior, markup) for prior in record.priors]:
        opening = f"The default priors were {source}, which in the units of the data are: "
        yield text(opening) + "; ".join(own) + "."


def distribution(prior: Any, markup: Plain) -> str:
    """A user's, by its NumPyro name and arguments. A file may hold only its name."""
    recipe = prior if isinstance(prior, dict) else encode_prior(prior)
    if isinstance(recipe, str):
        return markup.text(recipe.removeprefix("__main__."))
    if not isinstance(recipe, dict):
        # str gives only the digits that its precision holds, and + 0 makes a bool a number.
        numbers = [markup.number(float(str(a + 0))) for a in np.ravel(recipe)]
        return numbers[0] if np.ndim(recipe) == 0 else f"[{', '.join(numbers)}]"
    own = {k: distribution(a, markup) for k, a in recipe["arguments"].items()}
    if recipe["distribution"] == "Rescaled":  # into the unit of the data
        offset = f" + {own['offset']}" if recipe["arguments"]["offset"] else ""
        return f"{own['factor']} {markup.times} {own['base']}{offset}"
    if recipe["distribution"] == "InverseGamma":  # NumPyro calls its scale a rate
        own = {"shape": own["concentration"], "scale": own["rate"]}
    arguments = ", ".join(f"{markup.text(name)} {value}" for name, value in own.items())
    return f"{recipe['distribution']}({arguments})"


def _unit(record: Record, unit_of: str | int | None, markup: Plain) -> str:
    if isinstance(unit_of, int):
        unit = record.observations.units[unit_of]
        return markup.unit(unit and plain_unit(unit))
    return markup.unit(unit_of and getattr(record.quantity(unit_of), "unit", None))


def _fixed(record: Record, markup: Plain) -> Iterator[str]:
    names = [name for name in record.model.param_names if record.model.fixed[name]]
    names += ["sigma_68"] * (record.settings["sigma_68"] is not None)
    names += ["nu"] * isinstance(record.settings.get("nu"), int | float | np.number)
    for name in names:
        value = markup.number(float(f"{record.draws[name][0]:.10g}"))
        yield f"{markup.text(name)} at {value}{_unit(record, name, markup)}"


def _users(record: Record, markup: Plain) -> Iterator[str]:
    model, settings = record.model, record.settings
    chosen = {
        name: (getattr(model, name).prior, model.bounds[name])
        for name in model.param_names
        if not (model.fixed[name] or model.tied[name])
    }
    chosen["sigma_68"] = settings["sigma_prior"], (None, None)
    chosen["nu"] = settings.get("nu"), (None, None)
    for name, (prior, bounds) in chosen.items():
        if is_distribution(prior) or isinstance(prior, str):
            own = distribution(prior, markup) + _unit(record, name, markup)
            yield f"{markup.text(name)} {markup.is_drawn_from} {own}{_cut(bounds, markup)}"


def _default(record: Record, prior: StatedPrior, markup: Plain) -> str:
    if not prior.family:
        return markup.text(prior.remark)
    name = prior.name
    if isinstance(prior.unit_of, int):
        name = name.replace("{}", record.observations.labels[prior.unit_of])
    values = {key: markup.number(value) for key, value in prior.arguments.items()}
    if len(terms := prior.terms or {}) > _MOST_TERMS:
        values["mean"] = "linear in the parameters before it"
    else:
        for other, factor in terms.items():
            sign, size = "+" if factor > 0 else markup.minus, markup.number(abs(factor))
            values["mean"] += f" {sign} {size} {markup.times} {markup.text(other)}"
    arguments = ", ".join(f"{key} {value}" for key, value in values.items())
    return (
        f"{markup.text(name)} {markup.is_drawn_from} {prior.family}({arguments})"
        + _unit(record, prior.unit_of, markup)
        + _cut(prior.bounds, markup)
        + markup.text(prior.remark and f", {prior.remark}")
    )


def _cut(bounds: tuple[Any, Any], markup: Plain) -> str:
    ends = [
        f"{side} {markup.number(end)}"
        for side, end in zip(("above", "below"), bounds, strict=True)
        if end is not None and np.isfinite(end)
    ]
    return f", kept {listed(ends)}" if ends else ""
