"""Draw a relation: its median, its credible band, and the band of its scatter."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from .._model.arrays import Array
from .._model.data import Data
from .._results.groups import common_motion, groups_of
from .._results.new_groups import groups_for
from ._points import NAMED
from ._style import Layer, group_colours, literal

_DRAWS = 2000
_DARK, _LIGHT = 0.35, 0.13  # the opacities of the two bands
_INTERVAL, _SCATTER = "68 % interval of the fit", "with intrinsic scatter"


def grid_across(data: Data) -> Array:
    """Inputs (1, M) that are even, and also dense where the data are."""
    inputs = data.inputs[0]
    even = np.linspace(inputs.min(), inputs.max(), 300)
    return np.union1d(even, np.quantile(inputs, np.linspace(0, 1, 200)))[None]


def curves_of(layer: Layer, inputs: Array) -> Array:
    """With groups, they move with the groups' own relations, as the points would."""
    function = layer.record.template.function
    parameters, offset = common_motion(layer.record, layer.record.spaced(_DRAWS))
    with np.errstate(all="ignore"):
        return function(function.tie(parameters), inputs) + offset


def draw_bands(
    ax: Any, layer: Layer, across: Array, curves: Array, factor: float = 1.0
) -> None:
    """``factor`` widens the scatter, to that of one group."""
    low, median, high = np.quantile(curves, ndtr([-1, 0, 1]), axis=0)
    ax.fill_between(across, low, high, color=layer.color, alpha=_DARK, lw=0, zorder=2)
    width = np.hypot(factor * scatter_widths(layer, across[None]), (high - low) / 2)
    draw_scatter_band(ax, layer, across, median, width)


def scatter_widths(layer: Layer, inputs: Array) -> Array:
    """The median of the scatter's width, at each of the inputs (K, M)."""
    record = layer.record
    changes = record.settings["scatter"] in ("varying", "segments")
    indices = record.spaced(200 if changes else None)
    return np.median(record.widths(indices, inputs), axis=0)


def draw_scatter_band(
    ax: Any, layer: Layer, across: Array, centre: Array, width: Array
) -> None:
    band = (across, centre - width, centre + width)
    ax.fill_between(*band, color=layer.color, alpha=_LIGHT, lw=0, zorder=2)
    style = "-" if layer.record.scatter.heavy_tailed else "--"
    ax.plot(across, centre, style, color=layer.color, lw=1.5, label=layer.label, zorder=2.5)


def label_bands(ax: Any, interval: bool) -> None:
    """Give the legend one entry for each kind of band, after those of all the fits.

    Without an ``interval``, the scatter's band is the only one.
    """
    labels = (_INTERVAL, _SCATTER) if interval else ("intrinsic scatter",)
    for patch in [patch for patch in ax.patches if patch.get_label() in labels]:
        patch.remove()  # from an earlier call on these axes
    opacities = (_DARK + _LIGHT, _LIGHT) if interval else (_LIGHT,)
    for label, alpha in zip(labels, opacities, strict=True):
        ax.fill([np.nan], [np.nan], color="0.2", alpha=alpha, lw=0, label=label)


def draw_group_relations(ax: Any, layer: Layer, color: str | None, named: bool) -> None:
    """Each group's relation, across its own inputs. ``named`` adds the fit's label."""
    record, groups = layer.record, groups_of(layer.record)
    count, indices = len(groups.labels), record.spaced(_DRAWS)
    colours = [color] * count if color else group_colours(count)
    if count > NAMED:
        _many_relations(ax, layer._replace(color=color or "k"), colours)
        return
    for group, (label, colour) in enumerate(zip(groups.labels, colours, strict=True)):
        own = layer.data.take(groups.codes == group)
        # A group at one input is drawn across them all.
        grid = grid_across(own if np.ptp(own.inputs) else layer.data)
        members = groups_for(record, np.full(grid.shape[1], group), indices, grid.shape[1])
        with np.errstate(all="ignore"):
            curves = members.relation(record, grid) - record.group_offsets[group]
        name = literal(label) + f" ({layer.label})" * named
        factor = float(np.median(members.scatter))
        draw_bands(ax, layer._replace(label=name, color=colour), grid[0], curves, factor)


@np.errstate(all="ignore")
def _many_relations(ax: Any, layer: Layer, colours: Any) -> None:
    """A thin line for each group, and bands for their mean."""
    record, grid = layer.record, grid_across(layer.data)
    function, codes = record.template.function, groups_of(record).codes
    curves = function(record.parameters[record.spaced(_DRAWS)], grid)
    label = f"mean of {len(colours)} groups ({layer.label})"
    draw_bands(ax, layer._replace(label=label), grid[0], curves)
    central = np.broadcast_to(record.group_central, (len(colours), len(record.central)))
    for group, colour in enumerate(colours):
        grid = grid_across(layer.data.take(codes == group))
        line = function(central[group, None], grid)[0]
        ax.plot(grid[0], line, color=colour, lw=0.7, zorder=2.2)
