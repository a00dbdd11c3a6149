"""Colours and labels that the figures share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u

from .._extras import require
from .._inputs.data.groups import as_text
from .._model.data import Data
from .._record.record import Record
from .._results.groups import without_groups
from .._results.posterior import Posterior, record_of

# Okabe & Ito's palette, which stays distinct under colour blindness.
_PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# A legend leaves out any label that starts with an underscore. This goes before it.
_GUARD = "\N{ZERO WIDTH SPACE}"


class Layer(NamedTuple):
    """One fit in a figure."""

    label: str
    posterior: Posterior
    record: Record
    color: str
    data: Data  # less how each group differs from the mean relation

    def output_label(self, offsets_only: bool = False) -> str:
        """For an axis of those data, or of the data less their offsets alone."""
        observations, less = self.record.observations, ""
        if (groups := observations.groups) and groups.differing and not offsets_only:
            less = " \N{MINUS SIGN} group difference"
        elif groups and groups.has_offsets:
            less = " \N{MINUS SIGN} group offset"
        return with_unit(observations.labels[-1] + less, observations.units[-1])


def pyplot() -> Any:
    """matplotlib's pyplot."""
    return require("matplotlib.pyplot", "plot", "Plotting")


def layers(fits: Any, color: str | None = None) -> list[Layer]:
    """t-cup is vermilion and n-cup is blue, until a colour is needed twice."""
    named = fits.items() if isinstance(fits, Mapping) else [(None, fits)]
    result: list[Layer] = []
    for label, fitted in named:
        record = record_of(fitted)
        own = _PALETTE[not record.scatter.heavy_tailed]
        taken = [layer.color for layer in result]
        spare = [c for c in (own, *_PALETTE[2:], *_PALETTE) if c not in taken]
        name = record.scatter.label if label is None else literal(label, maths=True)
        shade = color or (spare or ["k"])[0]
        result.append(Layer(name, Posterior(record), record, shade, without_groups(record)))
    if not result:
        raise ValueError("fitted is an empty dict: there is nothing to plot.")
    return result


def group_colours(count: int) -> Any:
    """RGBA (count, 4). If our palette is too short, twenty colours repeat."""
    from matplotlib import colormaps, colors

    if count <= len(_PALETTE):
        return colors.to_rgba_array(_PALETTE[:count])
    order = np.arange(count)
    return colormaps["tab20"]((2 * order + order // 10 % 2) % 20)  # the dark ones first


def new_panels(count: int, most_columns: int = 3) -> Any:
    """The axes of a new figure, as a flat array."""
    rows = -(-count // most_columns)
    columns = -(-count // rows)
    figure = pyplot().figure(figsize=(4 * columns, 3.4 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def panels_of(ax: Any, count: int) -> Any:
    """The user's axes, as a flat array."""
    panels = np.ravel(ax)
    if len(panels) != count:
        raise ValueError(f"ax must hold {count} axes for this plot, not {len(panels)}.")
    return panels


def literal(label: Any, maths: bool = False) -> str:
    """A user's label, as matplotlib must be given it to show it as it is.

    With ``maths``, one that is sound mathtext is left to be typeset.
    """
    text = as_text(label if isinstance(label, bytes) else str(label))
    text = text if maths and _is_mathtext(text) else text.replace("$", r"\$")
    return _GUARD * text.startswith("_") + text


def _is_mathtext(text: str) -> bool:
    if "$" not in text or pyplot().rcParams["text.usetex"]:
        return True
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return False
    return True


def legend(parent: Any, *entries: Any, **style: Any) -> Any:
    """Of axes or a figure."""
    drawn = parent.legend(*entries, **style)
    for text in drawn.get_texts():
        text.set_text(text.get_text().removeprefix(_GUARD))
    return drawn


def with_unit(name: str, unit: Any) -> str:
    """An axis label."""
    name = literal(name, maths=True).removeprefix(_GUARD)
    if unit is None or unit == u.one:
        return name
    return f"{name} [{unit.to_string('latex_inline')}]"
