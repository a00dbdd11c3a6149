"""Summary tables."""

import numpy as np
from astropy import units as u
from astropy.table import MaskedColumn, Table

from .._model.part import Values
from .._model.shared.effects import BY_GROUP
from .._record.digits import digits_format
from .._record.groups import group_record
from .._record.record import Record
from .description.markup import Latex

_FEW = 6  # groups, up to which a summary shows them side by side
_NOISE = 0.1  # sigmas, by which the median of the draws may miss that of the posterior


def summary_table(record: Record) -> Table:
    """See `Posterior.summary`."""
    draws, info = record.quantities(), record.info
    values = np.array([np.asarray(column) for column in draws.values()])
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84], axis=1)
    varies, errors = high > low, (high - low) / 2
    # The fitted model's own values belong together, and here are medians but for noise.
    for row, name in enumerate(draws):
        if (fitted := record.fitted_values.get(name)) is not None:
            if abs(fitted.value - median[row]) < _NOISE * errors[row]:
                median[row] = fitted.value
            errors[row] = min(errors[row], _precision(record, name))
    table = Table(
        {
            "name": list(draws),
            "median": median,
            "p16": low,
            "p84": high,
            "std": values.std(axis=1, ddof=1) * varies,
            "unit": [str(getattr(column, "unit", "")) for column in draws.values()],
        },
        meta={"priors": info["priors"], "added": info["added"], **record.options()},
    )
    for name in ("median", "p16", "p84"):
        table[name].format = digits_format(median, errors)
    table["std"].format = ".3g"

    # A derived quantity has the ranks of its source, so they are equally mixed.
    sources = [d.derived_from or d.name for d in record.declarations.values()]
    for kind, style in (("rhat", ".3f"), ("ess_bulk", ".0f"), ("ess_tail", ".0f")):
        column = np.array([info[kind].get(name, np.nan) for name in sources])
        table[kind] = MaskedColumn(column, mask=np.isnan(column), format=style)

    for label, own in _classes(record).items():
        shown = [own.get(name, np.full(record.size, np.nan)) for name in draws]
        for kind, column in (
            ("median", np.median(shown, 1)),
            ("std", np.std(shown, 1, ddof=1)),
        ):
            style = table[kind].format
            table[f"{kind}_{label}"] = MaskedColumn(
                column, mask=np.isnan(column), format=style
            )
    return table


def _precision(record: Record, name: str) -> float:
    """With two digits of this, rounding moves the relation by a small part of its error."""
    return 3 * record.tolerances.get(name, np.inf)


def _classes(record: Record) -> dict[str, Values]:
    """If the groups are few, each one's draws of what differs, by its label."""
    groups = record.observations.groups
    if groups is None or not groups.differing or len(groups.labels) > _FEW:
        return {}
    return {
        str(label): {name: record.draws[BY_GROUP + name][:, g] for name in groups.differing}
        for g, label in enumerate(groups.labels.tolist())
    }


def latex_table(record: Record) -> Table:
    """The summary as a journal prints it."""
    draws = record.quantities()
    rows = [
        (
            _symbol(record, name),
            _cell(record, name),
            _typeset(getattr(own, "unit", u.one)),
        )
        for name, own in draws.items()
    ]
    table = Table(rows=rows, names=["Parameter", "Value", "Unit"])
    for group, (label, own) in enumerate(_classes(record).items()):
        alone = group_record(record, group, with_offset=False)
        cells = [_cell(alone, name) if name in own else "" for name in draws]
        heading = Latex().text(label)
        table.add_column(cells, len(table.columns) - 1, heading, rename_duplicate=True)
    return table


def _symbol(record: Record, name: str) -> str:
    """With several outputs, it ends with the user's label for one, in brackets."""
    whole = record.declarations[name].symbol or name.replace("_", " ")
    symbol, bracket, label = whole.partition(" (")
    return symbol + bracket + Latex().text(label)


def _typeset(unit: u.UnitBase) -> str:
    return f"{unit:latex_inline}" if str(unit) else ""


def _cell(record: Record, name: str) -> str:
    """A parameter of the relation is given at the fitted model's own value."""
    low, middle, high = np.quantile(np.asarray(record.quantity(name)), [0.16, 0.5, 0.84])
    middle = record.fitted_values[name].value if name in record.fitted_values else middle
    return _interval(middle, low, high, _precision(record, name))


def _interval(middle: float, low: float, high: float, precision: float = np.inf) -> str:
    """Rounded to two digits of the smaller error, or of any finer ``precision``."""
    if not high > low:
        return Latex().number(float(f"{middle:.10g}"))
    error = max(min(high - middle, middle - low), (high - low) / 20)
    power = int(np.floor(np.log10(max(abs(middle), error))))
    power = power if (error < 1e-4 and power < -2) or error > 1e4 else 0

    def written(value: float, size: float, sign: str = "") -> str:
        places = max(0, 1 - int(np.floor(np.log10(size))) + power)
        return f"{value / 10.0**power:{sign}.{places}f}"

    up, down = (written(end - middle, error, "+") for end in (high, low))
    text = f"{written(middle, min(error, precision))}^{{{up}}}_{{{down}}}"
    return rf"$({text}) \times 10^{{{power}}}$" if power else f"${text}$"
