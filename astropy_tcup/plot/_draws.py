"""Figures of the draws themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._extras import require
from .._inference.runtime.shield import shielded
from ._outputs import each_output
from ._style import Layer, layers, legend, panels_of, pyplot, with_unit


@shielded()
def corner(
    fitted: Any, *, names: Sequence[str] | None = None, ax: Any = None, **options: Any
) -> Any:
    """Every pair of parameters, with contours that hold 68 and 95 % of the draws.

    Parameters
    ----------
    fitted : `~astropy.modeling.Model`, list or dict
        A fit, or several by label. A list of several outputs has the names of its first.
    names : list of str, optional
        What to show. The default is everything that is free in all of the fits.
    ax : array of `matplotlib.axes.Axes`, optional
        The axes of an earlier corner plot, or any square grid that fills a figure.
    **options
        Passed to ``corner.corner``.

    Returns
    -------
    `matplotlib.figure.Figure`
    """
    library, (fits, names) = (
        require("corner", "plot", "A corner plot"),
        _read(fitted, names),
    )
    labels, scales, samples = _columns(fits, names)
    ends = np.array([np.quantile(sample, [0.002, 0.99], axis=0) for sample in samples])
    low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    margin = (high - low) / 10 * np.equal(scales, "linear")
    figure = options.pop("fig", None)
    if ax is not None:
        figure = panels_of(ax, len(labels) ** 2)[0].figure
    for layer, sample in zip(fits, samples, strict=True):
        style = {
            "labels": labels,
            "axes_scale": scales,
            "color": layer.color,
            "range": np.transpose([low - margin, high + margin]),
            "levels": (0.68, 0.95),
            "bins": 30,
            "smooth": 1.0,
            "max_n_ticks": 4,
            "plot_datapoints": False,
            "plot_density": False,
            "no_fill_contours": True,
            "hist_kwargs": {"density": True, "label": layer.label},
        }
        figure = library.corner(sample, fig=figure, **{**style, **options})
    first = figure.axes[0]
    for axes in figure.axes[:: len(labels) + 1]:
        axes.set_ylim(0, 1.1 * axes.dataLim.y1)
    figure.legends.clear()
    legend(figure, *first.get_legend_handles_labels(), loc="upper right", frameon=False)
    return figure


@shielded()
def trace(fitted: Any, *, names: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Each parameter's draws in order, with the chains side by side.

    Parameters
    ----------
    fitted : `~astropy.modeling.Model`, list or dict
        A fit, or several by label. A list of several outputs has the names of its first.
    names : list of str, optional
        What to show. The default is everything that is free in all of the fits.
    ax : array of `matplotlib.axes.Axes`, optional
        One for each name.

    Returns
    -------
    array of `matplotlib.axes.Axes`
    """
    fits, names = _read(fitted, names)
    labels, scales, samples = _columns(fits, names)
    if ax is None:
        size = (7, 0.5 + 1.4 * len(labels))
        ax = pyplot().subplots(
            len(labels), sharex=True, figsize=size, layout="constrained"
        )[1]
    panels = panels_of(ax, len(labels))
    for layer, sample in zip(fits, samples, strict=True):
        length = layer.record.shape[1]
        diverged = np.flatnonzero(layer.record.stats.get("diverging", []))
        for panel, label, column in zip(panels, labels, sample.T, strict=True):
            panel.plot(column, color=layer.color, lw=0.3, alpha=0.7, label=layer.label)
            if diverged.size:
                panel.plot(diverged, column[diverged], "kx", label="divergence")
            for start in range(length, len(column), length):
                panel.axvline(start, color="k", lw=0.6)
            panel.set_ylabel(label)
            panel.margins(x=0)
    for panel, scale in zip(panels, scales, strict=True):
        panel.set_yscale(scale)
    panels[-1].set_xlabel("draw, chain after chain")
    drawn = legend(
        panels[0], loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False
    )
    for line in drawn.get_lines():
        line.set_linewidth(2)
    return panels


def _read(fitted: Any, names: Sequence[str] | None) -> tuple[list[Layer], Sequence[str]]:
    """The fits, and what to show. One of several outputs leaves out the others' own."""
    outputs = each_output(fitted)
    fits = layers(outputs[0] if outputs else fitted)
    if names is not None:
        return fits, names
    shown = fits[0].record.declarations if outputs else fits[0].record.own_names
    return fits, [
        name for name in shown if all(name in f.record.info["rhat"] for f in fits)
    ]


def _columns(fits: list[Layer], names: Sequence[str]) -> tuple[list[Any], ...]:
    """Labels, axis scales, and each fit's draws (draws, names) in the first's units."""
    first = fits[0].posterior
    units = [getattr(first[name], "unit", None) for name in names]
    symbols = [fits[0].record.declarations[name].symbol or name for name in names]
    labels = list(map(with_unit, symbols, units))

    def column(layer: Layer, name: str, unit: Any) -> Any:
        draws = layer.posterior[name]
        return np.asarray(draws if unit is None else draws << unit)

    pairs = list(zip(names, units, strict=True))
    # The wide prior lets nu reach towards infinity.
    wide = any(layer.record.info["priors"] == "wide" for layer in fits)
    scales = ["log" if wide and name == "nu" else "linear" for name in names]
    return (
        labels,
        scales,
        [np.column_stack([column(f, *pair) for pair in pairs]) for f in fits],
    )
