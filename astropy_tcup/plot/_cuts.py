"""Draw the cuts that made a sample."""

from typing import Any

import numpy as np

from .._model.arrays import Array
from .._model.data import Cuts, Data

_COLOUR = "#009E73"
_LINE: dict[str, Any] = {"color": _COLOUR, "ls": "-.", "lw": 1.1, "zorder": 2.6}
_LABEL = "selection cut"


def draw_output_cuts(
    ax: Any, data: Data, across: Array, baseline: Array | float = 0.0
) -> None:
    """At each object's place ``across``, less a baseline. A soft cut is shaded."""
    if (cuts := data.cuts) is None:
        return
    for ends in (cuts.above[-1], cuts.below[-1]):
        # A width in the flux was converted at each object's value, and not at the cut.
        gap = np.nan_to_num(data.output - ends, posinf=0, neginf=0)
        width = cuts.width * np.exp(cuts.log_scale * gap)
        _draw(ax, across, ends - baseline, width, upright=False)


def draw_input_cuts(ax: Any, cuts: Cuts | None, heights: Array) -> None:
    """For a figure with the one input across, and its objects at these heights."""
    for ends in () if cuts is None else (cuts.above[0], cuts.below[0]):
        _draw(ax, heights, ends, 0 * heights, upright=True)


def _draw(ax: Any, places: Array, ends: Array, width: Array, upright: bool) -> None:
    """One line if the ends are level or follow the places, and otherwise a tick each."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Polygon

    rows = np.flatnonzero(np.isfinite(ends) & np.isfinite(places))
    if not len(rows):
        return
    rows = rows[np.argsort(places[rows])]
    label = None if _LABEL in ax.get_legend_handles_labels()[1] else _LABEL
    shade: dict[str, Any] = {"color": _COLOUR, "alpha": 0.12, "lw": 0}
    whole = len(rows) == len(ends)
    places, ends, width = (a[rows] for a in (places, ends, width))
    if whole and not np.ptp(ends):
        (ax.axvline if upright else ax.axhline)(ends[0], label=label, **_LINE)
        if (typical := np.median(width)) > 0:
            ax.axhspan(ends[0] - typical, ends[0] + typical, **shade)
        return
    style: dict[str, Any] = _LINE | {
        "ls": "none",
        "marker": "|" if upright else "_",
        "ms": 5,
    }
    if whole and np.abs(np.diff(ends)).sum() < 2.01 * np.ptp(ends):
        style = dict(_LINE)
        if width.any():
            outline = (
                np.append(places, places[::-1]),
                np.append(ends - width, (ends + width)[::-1]),
            )
            ax.add_artist(Polygon(np.transpose(outline), **shade))
    # As a bare artist, a cut that is far from the data leaves the axes' range alone.
    across, up = (ends, places) if upright else (places, ends)
    ax.add_artist(Line2D(across, up, label=label, rasterized=len(rows) > 1000, **style))
