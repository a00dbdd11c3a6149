"""Draw data points: bars or ellipses, arrows for limits, and marks of their standing."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._model.arrays import Array
from .._model.data import Data, Groups
from ._samples import draw_contours, sample_intervals
from ._style import Layer, group_colours, literal

_CROWDED = 1000  # points, above which error bars would hide the data
_GREY = "0.25"
NAMED = 12  # groups, above which a legend would hide the data


def draw_points(ax: Any, data: Data, color: Any = _GREY, whole: Data | None = None) -> None:
    """``data`` has the two coordinates. It may be only a part of the ``whole`` sample."""
    whole = whole or data
    (x, y), limits = data.values, data.limits
    detected, crowded = ~data.limited, whole.size > _CROWDED
    kinds = [tuple(kind) for kind in np.unique(limits[:, ~detected].T, axis=0).tolist()]
    if crowded:
        alpha = float(np.clip(30 / np.sqrt(whole.size), 0.05, 0.6))
        style = {"color": color, "alpha": alpha, "rasterized": True, "mew": 0, "zorder": 1}
        ax.plot(x[detected], y[detected], ".", ms=2, **style)
        for kind in kinds:
            own = data.values[:, np.equal(kind, limits.T).all(axis=1)]
            triangle = 3, 0, np.degrees(np.arctan2(kind[0], -kind[1]))
            ax.plot(*own, ls="none", marker=triangle, ms=3, **style)
        return

    small = whole.size > 100
    style = {"color": color, "elinewidth": 0.4 if small else 0.8, "zorder": 3}
    style["alpha"] = 0.5 if small else 0.9
    tilted = np.zeros(data.size, bool)
    if data.correlation is not None:
        tilted = detected & (data.correlation[0, 1] != 0) & data.plus.all(axis=0)
        if data.samples is not None:  # joint ones, even if they are uncorrelated
            tilted[:] = data.plus.all(axis=0)
        (_ellipses if data.samples is None else draw_contours)(ax, data.take(tilted), color)
    across, up = np.stack(error_bars(data), axis=1) * ~tilted
    ax.errorbar(
        x[detected],
        y[detected],
        up[:, detected],
        across[:, detected],
        "o",
        ms=2 if small else 3.5,
        **style,
    )
    arrows = 0.04 * np.ptp(np.quantile(whole.values, [0.02, 0.98], axis=1), axis=0)
    for kind in kinds:
        rows = np.equal(kind, limits.T).all(axis=1)
        if all(kind):
            _diagonal_arrows(ax, data.values[:, rows], kind, style)
            continue
        bars = (arrows[1], across[:, rows]) if kind[1] else (up[:, rows], arrows[0])
        name = ("" if kind[1] else "x") + ("uplims" if sum(kind) > 0 else "lolims")
        marker = "_" if kind[1] else "|"
        ax.errorbar(
            x[rows], y[rows], *bars, marker, capsize=0, ms=5, **{name: True}, **style
        )


def draw_groups(ax: Any, data: Data, groups: Groups) -> None:
    """As `draw_points`, with each group in its own colour."""
    colours, index = np.unique(
        group_colours(len(groups.labels)), axis=0, return_inverse=True
    )
    for number, colour in enumerate(colours):
        own = data.take(index.ravel()[groups.codes] == number)
        draw_points(ax, own, tuple(colour), data)


def error_bars(data: Data) -> tuple[Array, Array]:
    """Down and up. A flux's reach one sigma in the flux, but at most a factor of 10."""
    scale = data.log_scales
    if data.samples is not None:
        own = zip(sample_intervals(data), (data.minus, data.plus), strict=True)
        minus, plus = (np.where(data.sampled[:, None], *sides) for sides in own)
        data = replace(data, minus=minus, plus=plus)
    step = np.where(scale != 0, scale, 1.0)
    minus, plus = (
        sign * np.log(np.maximum(1 + sign * step * side, 0.1)) / step
        for sign, side in ((-1, data.minus), (1, data.plus))
    )
    return np.where(scale != 0, minus, data.minus), np.where(scale != 0, plus, data.plus)


def _diagonal_arrows(
    ax: Any, points: Array, kind: tuple[int, ...], style: dict[str, Any]
) -> None:
    """For limits on both axes."""
    ax.plot(*points, ".", ms=2, color=style["color"], alpha=style["alpha"], zorder=3)
    spans = np.ptp(ax.dataLim.get_points(), axis=0)
    tips = points - 0.035 * (spans * kind)[:, None]
    ax.update_datalim(tips.T)
    ax.quiver(
        *points,
        *(tips - points),
        angles="xy",
        scale_units="xy",
        scale=1,
        units="inches",
        width=style["elinewidth"] / 72,
        headwidth=5 / style["elinewidth"],
        headlength=5 / style["elinewidth"],
        headaxislength=5 / style["elinewidth"],
        color=style["color"],
        alpha=style["alpha"],
        zorder=3,
    )


def _ellipses(ax: Any, data: Data, color: Any) -> None:
    from matplotlib.collections import PolyCollection

    assert data.correlation is not None
    angle = np.linspace(0, 2 * np.pi, 48)[:, None]
    phase = np.arccos(np.clip(data.correlation[0, 1], -1, 1))
    circle = np.stack([np.cos(angle + 0 * phase), np.cos(angle + phase)])
    outlines = data.values[:, None] + data.plus[:, None] * circle
    ax.add_collection(
        PolyCollection(
            list(outlines.T), facecolors="none", edgecolors=color, linewidths=0.6, zorder=3
        )
    )


def mark_objects(
    ax: Any, layer: Layer, points: Array, threshold: float | None, by_group: bool
) -> None:
    """Shade the points by their membership, and ring the members that are outliers."""
    if (weights := layer.data.weights) is not None:
        _show_weights(ax, points, weights)
    if by_group:
        _colour_groups(ax, layer, points)
    if threshold is not None and not 0 <= threshold <= 1:
        raise ValueError(f"outliers must be a probability or None, not {threshold!r}.")
    shaded, crowded = layer.record.settings["background"], points.shape[1] > _CROWDED
    if threshold is None and not shaded:
        return
    table = layer.posterior.objects(draws=50 if crowded else 400 if shaded else None)
    table = table[layer.record.observations.used]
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


def _show_weights(ax: Any, points: Array, weights: Array) -> None:
    """A disc behind each point, whose area follows its weight."""
    areas = weights * min(300 / weights.max(), 8000 / weights.sum())
    style = {"color": _GREY, "alpha": 0.25, "lw": 0, "zorder": 0.9}
    ax.scatter(*points, s=areas, rasterized=len(areas) > _CROWDED, **style)
    ax.scatter([], [], s=60, label="area \N{PROPORTIONAL TO} weight", **style)


def _colour_groups(ax: Any, layer: Layer, points: Array) -> None:
    groups = layer.record.observations.groups
    if groups is None:
        raise ValueError("by_group is for a fit with groups, and this one has none.")
    colours = group_colours(len(groups.labels))
    size, crowded = len(groups.codes), len(groups.codes) > _CROWDED
    area = 6 if crowded else 12 if size > 100 else 26
    style = {"s": area, "lw": 0, "rasterized": crowded, "zorder": 1.2 if crowded else 3.5}
    ax.scatter(*points, c=colours[groups.codes], **style)
    if len(colours) <= NAMED:
        for label, colour in zip(groups.labels, colours, strict=True):
            ax.plot([], [], "o", ms=4, color=colour, label=literal(label))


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
