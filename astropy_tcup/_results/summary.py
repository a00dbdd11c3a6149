"""Summary tables."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import MaskedColumn, Table

from .._core.data import Array

__all__ = ["digits_format", "latex_table", "summary_table"]

_SYMBOLS = {"sigma_68": r"$\sigma_{68}$", "nu": r"$\nu$"}


def digits_format(values: Array, errors: Array | float) -> str:
    """A column format with enough digits to show two of each value's error."""
    precision = np.abs(values) / np.where(np.greater(errors, 0), errors, np.inf)
    digits = np.ceil(np.log10(np.nanmax(precision, initial=1))) + 2
    return f".{int(np.clip(digits, 3, 15))}g"


def summary_table(draws: dict[str, Array], info: dict[str, Any]) -> Table:
    """See `Posterior.summary`."""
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
        }
    )
    for name in ("median", "p16", "p84"):
        table[name].format = digits_format(median, (high - low) / 2)
    table["std"].format = ".3g"

    # The outlier fraction falls steadily with nu, so their ranks are equally mixed.
    sources = ["nu" if name == "outlier_fraction" else name for name in draws]
    for kind, style in (("rhat", ".3f"), ("ess_bulk", ".0f"), ("ess_tail", ".0f")):
        column = np.array([info[kind].get(name, np.nan) for name in sources])
        table[kind] = MaskedColumn(column, mask=np.isnan(column), format=style)
    return table


def latex_table(summary: Table, draws: dict[str, Array]) -> Table:
    """The summary as a journal prints it."""
    rows = [
        (
            _SYMBOLS.get(row["name"], row["name"].replace("_", " ")),
            _interval(row["median"], row["p16"], row["p84"]),
            f"{u.Quantity(draws[row['name']], subok=True).unit:latex_inline}"
            if row["unit"]
            else "",
        )
        for row in summary
    ]
    return Table(rows=rows, names=["Parameter", "Value", "Unit"])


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
