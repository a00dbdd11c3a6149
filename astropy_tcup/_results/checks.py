"""The table of checks, with what to do about each that fails."""

import textwrap
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from .._diagnostics.run import run_checks
from .._record.record import Record

_WIDTH = 79  # characters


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


def check_table(record: Record, rng: np.random.Generator) -> Table:
    """See `Posterior.check`."""
    findings, first = run_checks(record, rng)
    p_values, advice = np.array([finding.p_value for finding in findings.values()]), []
    for name, finding in findings.items():
        text = finding.advice if finding.failed or np.isnan(finding.p_value) else ""
        if finding.failed and name != first:
            text += f" But this may follow from {first!r}: start there."
        advice.append(text)
    table = _Checks({"check": list(findings)})
    table["p_value"] = MaskedColumn(p_values, mask=np.isnan(p_values), format=".2g")
    table["passed"], table["advice"] = [not one.failed for one in findings.values()], advice
    table["advice"].format = "<"
    return table
