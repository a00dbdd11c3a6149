"""Draw data points: bars or ellipses, arrows for limits, and marks of their standing."""

from typing import Any

import numpy as np

from .._core.data import Array, Data
from ._style import Layer

__all__ = ["draw_points", "mark_objects"]

_CROWDED = 1000  # points, above which error bars would hide the data
_GREY = "0.25"


def draw_points(ax: Any, data: Data) -> None:
    """``data`` has the horizontal and the vertical coordinate."""
    (x, y), detected = data.values, data.limit == 0
    crowded = data.size > _CROWDED
    if crowded:
        alpha = float(np.clip(30 / np.sqrt(data.size), 0.05, 0.6))
        style = {"color": _GREY, "alpha": alpha, "rasterized": True, "mew": 0, "zorder": 1}
        ax.plot(x[detected], y[detected], ".", ms=2, **style)
        for sign, marker in ((1, "v"), (-1, "^")):
            ax.plot(*data.values[:, data.limit == sign], marker, ms=2.5, **style)
        return

    small = data.size > 100
    style = {"color": _GREY, "elinewidth": 0.4 if small else 0.8, "zorder": 3}
    style["alpha"] = 0.5 if small else 0.9
    tilted = np.zeros(data.size, bool)
    if data.correlation is not None:
        tilted = detected & (data.correlation[0, 1] != 0) & data.plus.all(axis=0)
        _ellipses(ax, data.take(tilted))
    across, up = np.stack([data.minus, data.plus], axis=1) * ~tilted
    ax.errorbar(
        x[detected],
        y[detected],
        up[:, detected],
        across[:, detected],
        "o",
        ms=2 if small else 3.5,
        **style,
    )
    arrow = 0.04 * np.ptp(np.quantile(y, [0.02, 0.98]))
    for sign, kind in ((1, "uplims"), (-1, "lolims")):
        if (rows := data.limit == sign).any():
            ax.errorbar(
                x[rows],
                y[rows],
                arrow,
                across[:, rows],
                "_",
                capsize=0,
                ms=5,
                **{kind: True},
                **style,
            )


def _ellipses(ax: Any, data: Data) -> None:
    from matplotlib.collections import PolyCollection

    assert data.correlation is not None
    angle = np.linspace(0, 2 * np.pi, 48)[:, None]
    phase = np.arccos(np.clip(data.correlation[0, 1], -1, 1))
    circle = np.stack([np.cos(angle + 0 * phase), np.cos(angle + phase)])
    outlines = data.values[:, None] + data.plus[:, None] * circle
    ax.add_collection(
        PolyCollection(
            list(outlines.T), facecolors="none", edgecolors=_GREY, linewidths=0.6, zorder=3
        )
    )


def mark_objects(ax: Any, layer: Layer, points: Array, threshold: float | None) -> None:
    """Shade the points by their membership, and ring the members that are outliers."""
    if threshold is not None and not 0 <= threshold <= 1:
        raise ValueError(f"outliers must be a probability or None, not {threshold!r}.")
    shaded, crowded = layer.record.settings["background"], points.shape[1] > _CROWDED
    if threshold is None and not shaded:
        return
    table = layer.posterior.objects(draws=50 if crowded else 400 if shaded else None)
    stray = table["background_probability"].compressed() if shaded else 0.0
    if shaded:
        _shade(ax, points, np.asarray(stray))
    odd = table["outlier_probability"].compressed() - stray > (
        np.inf if threshold is None else threshold
    )
    if odd.any():
        ax.plot(
            *points[:, odd],
            "o",
            ms=3.5 if crowded else 11,
            mfc="none",
            mec=layer.color,
            mew=0.7 if crowded else 1.3,
            rasterized=crowded,
            label=f"outlier ({layer.label})",
            zorder=1.5 if crowded else 4,
        )


def _shade(ax: Any, points: Array, chance: Array) -> None:
    """From black for a member to white for the background."""
    size, crowded = len(chance), len(chance) > _CROWDED
    marks = ax.scatter(
        *points,
        s=5 if crowded else 14 if size > 100 else 28,
        c=chance,
        cmap="gray",
        vmin=0,
        vmax=1,
        edgecolors=_GREY,
        linewidths=0.2 if crowded else 0.6,
        rasterized=crowded,
        zorder=1.2 if crowded else 3.5,
    )
    ax.figure.colorbar(marks, ax=ax, label="background probability", fraction=0.05)
