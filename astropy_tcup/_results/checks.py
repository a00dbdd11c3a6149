"""The table of checks, with what to do about each that fails."""

import textwrap
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from .._diagnostics.evidence import Finding
from .._diagnostics.residuals import Residuals, quantile_residuals
from .._diagnostics.run import CHECKS, LEVEL, Freedom, Outcome, run_checks
from .._inputs.data.columns import first_rows
from .._model.part import Values
from .record import Record

__all__ = ["check_table", "outcome_of", "residuals_of"]

_EFFORT = 1.2e5  # components x draws
_WIDTH = 79  # characters
_DRAWS = 10, 100  # the fewest and the most


class _Checks(Table):
    """Wraps its advice when printed. A plain table would drop the columns that overflow."""

    def __str__(self) -> str:
        if "advice" not in self.colnames[1:]:
            return str(super().__str__())
        others = self[[name for name in self.colnames if name != "advice"]]
        lines = others.pformat(max_lines=-1, max_width=-1)
        start, width = len(lines) - len(self), max(_WIDTH - len(lines[0]), 30)
        notes = ["advice", *[""] * (start - 2), "------", *map(str, self["advice"])]
        return "\n".join(
            f"{'' if index else line:{len(line)}} {piece}".rstrip()
            for line, note in zip(lines, notes, strict=True)
            for index, piece in enumerate(textwrap.wrap(note, width) or [""])
        )

    __repr__ = __str__

    def pprint(self, *args: Any, **kwargs: Any) -> None:
        if args or kwargs:
            super().pprint(*args, **kwargs)
        else:
            print(self)


def residuals_of(
    record: Record, rng: np.random.Generator
) -> tuple[list[Values], Residuals]:
    """Some draws, and their residuals."""
    likelihood = record.likelihood
    cost = likelihood.data.size * likelihood.size * (1 + record.scatter.heavy_tailed)
    draws = record.scaled_draws(record.spaced(int(np.clip(_EFFORT / cost, *_DRAWS))))
    return draws, quantile_residuals(likelihood, draws, rng)


def outcome_of(record: Record, rng: np.random.Generator) -> Outcome:
    """What the checks find."""
    draws, residuals = residuals_of(record, rng)
    inputs, settings = record.observations.data.inputs, record.settings
    if record.template.function.pointwise:
        inputs = record.template.scaling.restore_inputs(residuals.inputs)
    some = record.parameters[record.spaced(2 * len(record.free) + 6)]
    with np.errstate(all="ignore"):
        curves = record.template.function(some, inputs)
    freedom = Freedom(
        curves,
        np.isin(record.model.param_names, record.free),
        settings["sigma_68"] is None,
        record.scatter.tail_chance(record.draws) if settings.get("nu") is None else None,
    )
    return run_checks(record.likelihood, draws, residuals, freedom, rng)


def check_table(record: Record, rng: np.random.Generator) -> Table:
    """See `Posterior.check`."""
    findings, skipped, first = outcome_of(record, rng)
    chances = np.array([findings[n].chance if n in findings else np.nan for n in CHECKS])
    advice = []
    for name, chance in zip(CHECKS, chances, strict=True):
        text = f"Does not apply: {skipped[name]}." if name in skipped else ""
        if chance < LEVEL:
            text = _ADVICE[name](record, findings[name])
            text += f" But this may follow from {first!r}: start there." * (name != first)
        advice.append(text)
    table = _Checks({"check": CHECKS})
    table["p_value"] = MaskedColumn(chances, mask=np.isnan(chances), format=".2g")
    table["passed"], table["advice"] = ~(chances < LEVEL), advice
    table["advice"].format = "<"
    return table


def _rows(record: Record, finding: Finding) -> str:
    assert finding.rows is not None
    return first_rows(record.observations.rows(finding.rows), 12)


def _background(record: Record) -> str:
    """The option, and what would have to give way to it."""
    rivals = {
        "groups": "n_groups" in record.sharing(),
        "cov_y": "cov_y" in record.sharing(),
        "selection": record.observations.data.cuts is not None,
        "limits on inputs": record.observations.data.input_limit is not None,
        "orthogonal scatter": record.likelihood.form.turns,
    }
    rival = next((name for name, used in rivals.items() if used), None)
    if rival is None:
        return "use background=True"
    return f"mask them, since background=True does not work with {rival}"


def _curvature(record: Record, finding: Finding) -> str:
    names = record.observations.names
    trend = f"The residuals have a trend with {names[finding.axis]}."
    if finding.rows is not None:
        return (
            f"{trend} It comes from {_rows(record, finding)}. Fit a curved model, or if "
            f"they may be another kind of object, {_background(record)}."
        )
    if finding.kind == "tilt" and len(record.free) < len(record.model.param_names):
        return f"{trend} Free a parameter that is fixed or tied, or fit a curved model."
    if record.likelihood.form.turns:
        return f"{trend} Fit a curved model, which needs the default scatter."
    if len(names) == 2 and len(record.model.param_names) <= 2:
        return f"{trend} Fit a curved model, such as Polynomial1D(2)."
    return f"{trend} Fit a curved model that has a term for it."


def _fan(record: Record, finding: Finding) -> str:
    text = f"The scatter changes with {record.observations.names[finding.axis]}."
    free = ", with sigma_68 left free" * (record.settings["sigma_68"] is not None)
    instead = " in place of 'orthogonal'" * record.likelihood.form.turns
    return f'{text} Use scatter="varying"{instead}{free}.'


def _tails(record: Record, finding: Finding) -> str:
    if finding.kind == "wide":
        return (
            "The residuals are larger than the errors and the fixed scatter allow, so the "
            "intervals are too narrow. Leave sigma_68 free, or use TcupFitter."
        )
    named = finding.rows is not None and finding.rows.any() and finding.kind != "heavy"
    text = "There are more outliers than the scatter allows"
    text += f": {_rows(record, finding)}." if named else "."
    remedies = []
    if not record.scatter.heavy_tailed:
        remedies.append("Use TcupFitter.")
    elif record.settings["nu"] is not None:
        remedies.append("Leave nu free.")
    if record.likelihood.background is None:
        remedies.append(f"If they may be another kind of object, {_background(record)}.")
    return " ".join([text, *(remedies or ["One background does not describe them all."])])


def _skew(record: Record, finding: Finding) -> str:
    output = record.observations.names[-1]
    if finding.kind in ("floor", "ceiling"):
        end, keyword = ("low", "above") if finding.kind == "floor" else ("high", "below")
        return (
            f"The sample ends sharply at {end} {output}. If that is selection, give the "
            f"cut as selected_{keyword}. If {output} cannot pass a bound, fit in logs."
        )
    keyword = "above" if finding.kind == "high" else "below"
    return (
        f"The residuals are lopsided, with a long tail to {finding.kind} {output}. If the "
        f"scatter is a factor, fit in logs. If selection has cut the other side, give "
        f"selected_{keyword}."
    )


def _leverage(record: Record, finding: Finding) -> str:
    return (
        f"A few objects decide the slope against the rest: {_rows(record, finding)}. If "
        f"they may be another kind of object, {_background(record)}."
    )


_ADVICE = dict(zip(CHECKS, (_curvature, _fan, _tails, _skew, _leverage), strict=True))
