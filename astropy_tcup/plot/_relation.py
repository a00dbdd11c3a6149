"""Figures of the data beside the fitted relation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._inference.runtime.shield import shielded
from .._inputs.data.conversions import plain_unit
from .._model.arrays import Array
from .._model.data import Data
from .._model.measurement.flux import as_normal
from .._results.groups import groups_of, without_groups
from ._bands import (
    curves_of,
    draw_bands,
    draw_group_relations,
    draw_scatter_band,
    grid_across,
    label_bands,
    scatter_widths,
)
from ._cuts import draw_input_cuts, draw_output_cuts
from ._outputs import each_output, residual_pairs, side_by_side
from ._points import draw_groups, draw_points, error_bars, mark_objects
from ._style import Layer, layers, legend, pyplot, with_unit


@shielded()
def fit(
    fitted: Any,
    *,
    ax: Any = None,
    color: str | None = None,
    data: bool = True,
    outliers: float | None = 0.5,
    by_group: bool = False,
) -> Any:
    """The data and the relation, for a model with one input.

    The dark band is the relation's 68 % credible interval, and the light one adds
    ``sigma_68``. Correlated errors are one-sigma ellipses, and limits are arrows.
    Posterior samples are a bar from 16 to 84 %, or a contour if they are joint. Above
    1,000 points, the data are dots without error bars. With a background, the points are
    shaded by their chance of belonging to it. A selection cut is a green line, or a tick
    for each object, and the relation is then that of the parent population. With groups,
    each group's offset is taken off its points, and the bands leave out the error that
    the relation's height shares with those offsets. With ``vary`` or ``pool``, each
    group's points, line and bands have a colour of their own. Beyond 12 groups, the bands
    are those of the mean relation.

    Parameters
    ----------
    fitted : `~astropy.modeling.Model`, list or dict
        A fit, or several by label. The first gives the data and the outliers. A list of
        several outputs gets a panel for each.
    ax : `matplotlib.axes.Axes`, optional
        Where to draw, or for a list an array of them. The default is a new figure.
    color : str, optional
        For the relation.
    data : bool, optional
        Whether to draw the points.
    outliers : float or None, optional
        Ring the points whose ``outlier_probability``, less any
        ``background_probability``, is above this.
    by_group : bool, optional
        Colour the points by their ``groups``.

    Returns
    -------
    `matplotlib.axes.Axes`
        Or for a list, an array of them.
    """
    if outputs := each_output(fitted):
        options = {"color": color, "data": data, "outliers": outliers, "by_group": by_group}
        return side_by_side(fit, outputs, ax, **options)
    fits = layers(fitted, color)
    observations = fits[0].record.observations
    for layer in fits:
        if layer.record.model.n_inputs != 1:
            raise ValueError("fitted has several inputs; use edge_on or residuals.")
        _check_units(layer, fits[0], slice(None))
    ax = _axes(ax)
    for layer in fits:
        if _has_classes(layer):
            draw_group_relations(ax, layer, color, named=len(fits) > 1)
        else:
            grid = grid_across(layer.data)
            draw_bands(ax, layer, grid[0], curves_of(layer, grid))
    if data:
        first, points = fits[0], without_groups(fits[0].record, offsets_only=True)
        if _has_classes(first):
            draw_groups(ax, points, groups_of(first.record))
            first, by_group = first._replace(color="k"), False
        else:
            draw_points(ax, points)
        mark_objects(ax, first, points.values, outliers, by_group)
        draw_output_cuts(ax, points, points.inputs[0])
        draw_input_cuts(ax, points.cuts, points.output)
    across = with_unit(observations.labels[0], observations.units[0])
    label_bands(ax, interval=True)
    return _finish(ax, across, fits[0].output_label(offsets_only=True))


@shielded()
def residuals(
    fitted: Any,
    *,
    ax: Any = None,
    color: str | None = None,
    outliers: float | None = 0.5,
    by_group: bool = False,
) -> Any:
    """The output less the fitted model, against the input or, for several, the model.

    The error bars include the inputs' errors, carried through the model's slope. An input's
    limit moves the residual too, so its arrow is diagonal. The arguments and the result are
    as for `fit`. Further fits of one input are drawn as differences from the first.

    For a list of several outputs, each pair has a panel of one's residuals against the
    other's. The solid ellipse is their intrinsic scatter, out to ``sigma_68``. The dashed
    one adds the median errors, which an error in an input that they share correlates too.
    """
    if outputs := each_output(fitted):
        if len(outputs) > 1:
            return residual_pairs(outputs, ax, color)
        options = {"color": color, "outliers": outliers, "by_group": by_group}
        return side_by_side(residuals, outputs, ax, **options)
    fits = layers(fitted, color)
    first = fits[0]
    observations = first.record.observations
    names, units = observations.labels, observations.units
    points, model = _against_model(first), _central(first)
    lever = points.plus[0]
    shared = 0.0 if points.correlation is None else points.correlation[0, 1]
    minus, plus = (
        np.sqrt(np.maximum(side[1] ** 2 + lever**2 - 2 * shared * side[1] * lever, 0))
        for side in error_bars(points)
    )
    ax = _axes(ax)
    if len(names) == 2:
        across, label = observations.data.inputs[0], with_unit(names[0], units[0])
        grid = grid_across(observations.data)
        for layer in fits:
            _check_units(layer, first, slice(None))
            draw_bands(ax, layer, grid[0], curves_of(layer, grid) - model(grid))
    else:
        across, label = points.values[0], with_unit(f"fitted {names[-1]}", units[-1])
        for layer in fits:
            _check_units(layer, first, slice(-1, None))
            _plane_band(ax, layer, across, level=True)
    values = np.stack([across, points.output - points.values[0]])
    sides = (np.stack([0 * side, side]) for side in (minus, plus))
    sideways = (observations.data if len(names) == 2 else points).limits[:1]
    # Where limits on the output and the model pull opposite ways, the output's is drawn.
    limit = np.where(points.limit != 0, points.limit, -points.limits[0])
    draw_points(ax, Data(values, next(sides), next(sides), None, limit, sideways))
    mark_objects(ax, first, values, outliers, by_group)
    draw_output_cuts(ax, first.data, across, points.values[0])
    if len(names) == 2:
        draw_input_cuts(ax, observations.data.cuts, values[1])
    label_bands(ax, interval=len(names) == 2)
    return _finish(ax, label, with_unit("residual", units[-1] and plain_unit(units[-1])))


@shielded()
def edge_on(
    fitted: Any,
    *,
    ax: Any = None,
    color: str | None = None,
    outliers: float | None = 0.5,
    by_group: bool = False,
) -> Any:
    """A plane seen edge-on: the measured output against the fitted model's value.

    The band is ``sigma_68``. The arguments and the result are as for `fit`. Each
    further fit adds its own scatter band, and its view of the points in its colour.
    """
    if outputs := each_output(fitted):
        options = {"color": color, "outliers": outliers, "by_group": by_group}
        return side_by_side(edge_on, outputs, ax, **options)
    fits = layers(fitted, color)
    ax = _axes(ax)
    for layer in fits:
        _check_units(layer, fits[0], slice(-1, None))
        points = _against_model(layer)
        _plane_band(ax, layer, points.values[0], level=False)
        if layer is fits[0]:
            draw_points(ax, replace(points, correlation=None))
            mark_objects(ax, layer, points.values, outliers, by_group)
            draw_output_cuts(ax, layer.data, points.values[0])
        else:
            ax.plot(*points.values, ".", ms=3, color=layer.color, rasterized=True)
    observations = fits[0].record.observations
    name, unit = observations.labels[-1], observations.units[-1]
    label_bands(ax, interval=False)
    return _finish(ax, with_unit(f"fitted {name}", unit), fits[0].output_label())


def _axes(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _finish(ax: Any, across: str, up: str) -> Any:
    ax.set(xlabel=across, ylabel=up)
    # Looking for the best place tests every point.
    crowded = any(len(line.get_xdata()) > 5000 for line in ax.lines)
    columns = 1 + len(ax.get_legend_handles_labels()[1]) // 8
    legend(ax, loc="upper left" if crowded else "best", fontsize="small", ncols=columns)
    return ax


def _check_units(layer: Layer, first: Layer, axes: slice) -> None:
    if layer.record.observations.units[axes] != first.record.observations.units[axes]:
        raise ValueError(f"The fits {first.label!r} and {layer.label!r} differ in units.")


def _has_classes(layer: Layer) -> bool:
    groups = layer.record.observations.groups
    return bool(groups and groups.differing)


def _central(layer: Layer) -> Callable[[Array], Array]:
    parameters = layer.record.central[None]

    def model(inputs: Array) -> Array:
        with np.errstate(all="ignore"):
            return layer.record.template.function(parameters, inputs)[0]

    return model


def _plane_band(ax: Any, layer: Layer, fitted: Array, level: bool) -> None:
    """Against the model's values at the data. A width that varies is shown by its trend."""
    across = np.linspace(np.nanmin(fitted), np.nanmax(fitted), 50)
    inputs = layer.data.inputs
    width = scatter_widths(layer, inputs[:, :1])
    if layer.record.settings["scatter"] == "varying":
        own = _central(layer)(inputs)
        rows = np.flatnonzero(np.isfinite(own))[:: 1 + len(own) // 2000]
        log_width = np.log(scatter_widths(layer, inputs[:, rows]))
        degree = int(np.ptp(own[rows]) > 0)
        width = np.exp(np.polynomial.Polynomial.fit(own[rows], log_width, degree)(across))
    draw_scatter_band(ax, layer, across, 0 * across if level else across, width)


def _against_model(layer: Layer) -> Data:
    """Points (model at the inputs, output), with the inputs' errors carried along."""
    data, model = layer.data, _central(layer)
    swing = np.zeros_like(data.inputs)
    for index in data.noisy_inputs:
        step = np.zeros_like(data.inputs)
        step[index] = as_normal(data).errors[index] / 100
        swing[index] = 50 * (model(data.inputs + step) - model(data.inputs - step))
    swing = np.nan_to_num(swing)
    error, correlation = np.linalg.norm(swing, axis=0), None
    if data.correlation is not None:
        variance = np.einsum("in,ijn,jn->n", swing, data.correlation[:-1, :-1], swing)
        error = np.sqrt(np.maximum(variance, 0))
        shared = (swing * data.correlation[:-1, -1]).sum(axis=0)
        correlation = np.ones((2, 2, data.size))
        correlation[0, 1] = correlation[1, 0] = shared / np.where(error > 0, error, 1)
    return Data(
        np.stack([model(data.inputs), data.output]),
        np.stack([error, data.minus[-1]]),
        np.stack([error, data.plus[-1]]),
        correlation,
        data.limit,
        None if data.input_limit is None else _model_limit(data, model)[None],
        data.log_scale if data.log_scale is None else data.log_scale[-1] * [[0], [1]],
    )


def _model_limit(data: Data, model: Callable[[Array], Array]) -> Array:
    """As `Data.limit`, for a plane's value. Of two inputs' limits, the stronger decides."""
    step = data.limits[:-1] * data.inputs.std(axis=1, keepdims=True)
    return np.sign(model(data.inputs + step) - model(data.inputs))
