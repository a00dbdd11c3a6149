"""Plain text and LaTeX, behind one interface."""

import re
from collections.abc import Iterable
from typing import Any

_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{character: "\\" + character for character in "&%$#_{}"},
}
_SYMBOLS = {
    "sigma_68": r"$\sigma_{68}$",
    "sigma_orthogonal": r"$\sigma_\perp$",
    "sigma_group": r"$\sigma_\mathrm{group}$",
    "nu": r"$\nu$",
    "R-hat": r"$\hat{R}$",
}


class Plain:
    """Every word of a paragraph passes through one of these methods."""

    is_drawn_from, minus, times = "~", "-", "*"

    def text(self, words: str) -> str:
        """Ours, or a user's."""
        return words

    def number(self, value: float) -> str:
        """With all of its digits, so round it first."""
        short, full = f"{value:g}", f"{value:.15g}"
        return short if float(short) == float(full) else full

    def unit(self, unit: Any) -> str:
        """With the space before it, or nothing."""
        return f" {unit}" if str(unit or "") else ""


class Latex(Plain):
    """For running text, with no package."""

    is_drawn_from, minus, times = r"$\sim$", "$-$", r"$\times$"

    def text(self, words: str) -> str:
        pieces = re.split(rf"\b({'|'.join(_SYMBOLS)})\b", words)
        return "".join(
            _SYMBOLS.get(p) or p.translate(str.maketrans(_ESCAPES)) for p in pieces
        )

    def number(self, value: float) -> str:
        digits, _, power = super().number(value).replace("inf", r"\infty").partition("e")
        return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"

    def unit(self, unit: Any) -> str:
        return f"~{unit:latex_inline}" if str(unit or "") else ""


def listed(items: Iterable[str]) -> str:
    """As in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    """As in "1 row" and "2,000 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
