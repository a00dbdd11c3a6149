"""Summary tables."""

import numpy as np
from astropy import units as u
from astropy.table import MaskedColumn, Table

from .._model.part import Values
from .._model.shared.effects import BY_GROUP
from .._record.digits import digits_format
from .._record.record import Record

_FEW = 6  # groups, up to which a summary shows them side by side


def summary_table(record: Record) -> Table:
    """See `Posterior.summary`."""
    draws, info = record.quantities(), record.info
    values = np.array([np.asarray(column) for column in draws.values()])
    low, median, high = np.quantile(values, [0.16, 0.5, 0.84], axis=1)
    varies = high > low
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
        table[name].format = digits_format(median, (high - low) / 2)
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


def _classes(record: Record) -> dict[str, Values]:
    """If the groups are few, each one's draws of what differs, by its label."""
    groups = record.observations.groups
    if groups is None or not groups.differing or len(groups.labels) > _FEW:
        return {}
    return {
        str(label): {name: record.draws[BY_GROUP + name][:, g] for name in groups.differing}
        for g, label in enumerate(groups.labels.tolist())
    }


def latex_table(summary: Table, record: Record) -> Table:
    """The summary as a journal prints it."""
    rows = [
        (
            record.declarations[row["name"]].symbol or row["name"].replace("_", " "),
            _interval(row["median"], row["p16"], row["p84"]),
            _typeset(getattr(record.quantity(row["name"]), "unit", u.one)),
        )
        for row in summary
    ]
    table = Table(rows=rows, names=["Parameter", "Value", "Unit"])
    for label, own in _classes(record).items():
        cells = [
            _interval(*np.quantile(own[name], [0.5, 0.16, 0.84])) if name in own else ""
            for name in summary["name"]
        ]
        heading = label.replace("_", " ")
        table.add_column(cells, len(table.columns) - 1, heading, rename_duplicate=True)
    return table


def _typeset(unit: u.UnitBase) -> str:
    return f"{unit:latex_inline}" if str(unit) else ""


def _interval(median: float, low: float, high: float) -> str:
    """Rounded to two digits of the smaller error."""
    error = min(high - median, median - low)
    if not error > 0:
        return f"${median:g}$"
    power = int(np.floor(np.log10(max(abs(median), error))))
    power = power if (error < 1e-4 and power < -2) or error > 1e4 else 0
    places = max(0, 1 - int(np.floor(np.log10(error))) + power)
    middle, up, down = (
        f"{value / 10.0**power:.{places}f}"
        for value in (median, high - median, median - low)
    )
    text = f"{middle}^{{+{up}}}_{{-{down}}}"
    return rf"$({text}) \times 10^{{{power}}}$" if power else f"${text}$"
