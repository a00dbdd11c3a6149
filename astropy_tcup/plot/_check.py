"""The figure that goes with ``posterior.check()``."""

from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from .._diagnostics.residuals import residuals_of
from .._inference.runtime.shield import shielded
from .._model.arrays import Array
from .._record.thinned import thinned
from ._outputs import each_output
from ._style import Layer, layers, legend, new_panels, panels_of, with_unit

_BAND = 0.025, 0.975
_SHOWN = 1500  # points of a quantile plot, beside those of its tails
_GREY = "0.88"


@shielded()
def check(fitted: Any, *, ax: Any = None) -> Any:
    """Residuals against each input, and their quantile plot.

    The residuals are those of ``posterior.check()``, which are unit normals if the model is
    right, whatever its options. A limit's is drawn from the range that it allows, and is an
    open circle. Members of a background are left out, and a weighted sample is thinned.

    Against an input, the lines follow the residuals' mean and their spread in bins. They
    should keep within the grey bands about 0 and ±1, and so should the points of the
    quantile plot within theirs. Each band holds 95 % at any one place.

    Parameters
    ----------
    fitted : `~astropy.modeling.Model`, list or dict
        A fit, or several by label. A list of several outputs gets a row of panels for each.
    ax : array of `matplotlib.axes.Axes`, optional
        One for each input, and one more.

    Returns
    -------
    array of `matplotlib.axes.Axes`
    """
    if outputs := each_output(fitted):
        count = len(layers(outputs[0])[0].record.observations.names)
        total = len(outputs) * count
        panels = new_panels(total, count) if ax is None else panels_of(ax, total)
        for row, own in zip(panels.reshape(-1, count), outputs, strict=True):
            check(own, ax=row)
            row[0].set_title(layers(own)[0].output_label(), loc="left")
        return panels.reshape(-1, count)
    fits = layers(fitted)
    observations = fits[0].record.observations
    count = len(observations.names)
    if any(f.record.observations.units[:-1] != observations.units[:-1] for f in fits):
        raise ValueError("The fits differ in their inputs, or in those inputs' units.")
    panels = new_panels(count) if ax is None else panels_of(ax, count)
    for layer in fits:
        record = thinned(layer.record)
        found = residuals_of(record, record.rng("check"))[1]
        members, limits = found.stray < 0.5, record.observations.data.limit != 0
        scores = found.scores[:, members]
        # The median of a limit's draws would hide their spread.
        own = np.where(limits[members], scores[0], np.median(scores, axis=0))
        inputs = record.template.scaling.restore_inputs(found.inputs)[:, members]
        for panel, values in zip(panels, inputs, strict=False):
            _against(panel, layer, values, own, limits[members], layer is fits[0])
        _quantiles(panels[-1], layer, scores, layer is fits[0])
    for panel, *label in zip(
        panels[:-1], observations.labels, observations.units, strict=False
    ):
        panel.set(xlabel=with_unit(*label), ylabel="residual in sigmas")
    panels[-1].set(xlabel="expected residual in sigmas", ylabel="residual in sigmas")
    legend(panels[-1], loc="upper left", fontsize="small")
    return panels


def _against(
    ax: Any, layer: Layer, values: Array, scores: Array, limits: Array, first: bool
) -> None:
    size = len(scores)
    style = {"color": layer.color, "rasterized": size > 1000, "mew": 0.6, "ls": "none"}
    style |= {
        "ms": np.clip(35 / np.sqrt(size), 1, 4),
        "alpha": np.clip(8 / np.sqrt(size), 0.1, 0.7),
    }
    ax.plot(values[~limits], scores[~limits], marker="o", **style)
    ax.plot(values[limits], scores[limits], marker="o", mfc="none", **style)
    bins = np.array_split(np.argsort(values), int(np.clip(np.sqrt(size / 4), 1, 15)))
    across = [np.median(values[rows]) for rows in bins]
    mean, spread = np.transpose(
        [(scores[rows].mean(), scores[rows].std()) for rows in bins]
    )
    if len(bins) > 1:
        ax.plot(across, mean, "-s", color=layer.color, ms=4, mec="k", mew=0.5, zorder=3)
        ax.plot(across, np.outer(spread, [-1, 1]), "--", color=layer.color, zorder=3)
    if first:
        reach = ndtri(_BAND[1]) / np.sqrt(size / len(bins))
        for level, half in ((0, reach), (-1, reach / np.sqrt(2)), (1, reach / np.sqrt(2))):
            ax.axhline(level, color="0.55", lw=0.6, zorder=1)
            if len(bins) > 1:
                ax.axhspan(level - half, level + half, color=_GREY, lw=0, zorder=0)


def _quantiles(ax: Any, layer: Layer, scores: Array, first: bool) -> None:
    size = scores.shape[1]
    ranks, ends = np.arange(size), min(size, 100)
    ranks = np.union1d(ranks[:: 1 + size // _SHOWN], [ranks[:ends], ranks[-ends:]])
    low, middle, high = (
        ndtri(betaincinv(ranks + 1, size - ranks, share))
        for share in (_BAND[0], 0.5, _BAND[1])
    )
    if first:
        ax.fill_between(middle, low, high, color=_GREY, lw=0, label="expected, 95 %")
        ax.plot(middle, middle, color="0.55", lw=0.6)
    ordered = np.median(np.sort(scores, axis=1)[:, ranks], axis=0)
    ax.plot(middle, ordered, "o", ms=3, color=layer.color, label=layer.label)
