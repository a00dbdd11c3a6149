"""Figures of a fit with several outputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import softmax

from .._inference.objects.vectors import VectorPrediction
from .._inputs.data.conversions import plain_unit
from .._model.arrays import Array
from .._model.data import Data
from .._model.measurement.flux import with_plain_output
from .._model.multivariate.model import with_prefix
from .._record.multivariate import OutputRecord
from .._results.posterior import records_of
from ._points import draw_points
from ._style import Layer, layers, legend, new_panels, panels_of, pyplot, with_unit

_CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 100))


def each_output(fitted: Any) -> list[Any] | None:
    """For a list, or a dict of lists, what to draw for each output. Otherwise None."""
    fits = fitted if isinstance(fitted, Mapping) else {None: fitted}
    if not any(isinstance(own, list | tuple) for own in fits.values()):
        return None
    counts = {len(records_of(own)) * isinstance(own, list | tuple) for own in fits.values()}
    if len(counts) > 1:
        raise ValueError("fitted must hold lists of the same length, or no lists.")
    if not isinstance(fitted, Mapping):
        return list(fitted)
    return [dict(zip(fits, own, strict=True)) for own in zip(*fits.values(), strict=True)]


def side_by_side(
    draw: Callable[..., Any], outputs: list[Any], ax: Any, **options: Any
) -> Any:
    """A panel for each output."""
    panels = new_panels(len(outputs)) if ax is None else panels_of(ax, len(outputs))
    for panel, own in zip(panels, outputs, strict=True):
        draw(own, ax=panel, **options)
    return panels


def residual_pairs(outputs: list[Any], ax: Any, color: str | None) -> Any:
    """See `residuals`."""
    fits, count = layers(outputs[0], color), len(outputs)
    pairs = list(combinations(range(count), 2))
    if ax is None:
        size = 1 + 3 * (count - 1) ** 0.8
        figure = pyplot().figure(figsize=(size + 1, size), layout="constrained")
        grid = figure.add_gridspec(count - 1, count - 1)
        ax = [figure.add_subplot(grid[k - 1, j]) for j, k in pairs]
    panels = panels_of(ax, len(pairs))
    first: Any = fits[0].record
    observations = [own.observations for own in first.whole.outputs]
    residuals, cov = _residuals(first)
    labels = [
        with_unit(
            f"residual in {own.labels[-1]}", own.units[-1] and plain_unit(own.units[-1])
        )
        for own in observations
    ]
    limits = np.array([own.data.limit for own in observations])
    for panel, pair in zip(panels, map(list, pairs), strict=True):
        both = first.whole.regression.measured[pair].all(axis=0)
        noise = cov[np.ix_(pair, pair)][..., both]
        if both.any():
            points = _as_points(residuals[pair][:, both], noise, limits[pair][:, both])
            draw_points(panel, points, color="0.55")
        for layer in fits:
            _draw_ellipses(panel, layer, pair, noise)
        for line in (panel.axhline, panel.axvline):
            line(0, color="0.8", lw=0.6, zorder=0)
        panel.set(xlabel=labels[pair[0]], ylabel=labels[pair[1]])
    legend(panels[0], fontsize="small")
    return panels


def _residuals(record: OutputRecord) -> tuple[Array, Array]:
    """About the fitted models (M, N), with their covariance from errors alone (M, M, N)."""
    values = record.single_draws(record.spaced(1))[0]
    for number, own in enumerate(record.whole.outputs):
        values |= with_prefix(
            dict(zip(own.model.param_names, own.central, strict=True)), number
        )
    pieces = [_moments(chunk, values) for chunk in record.whole.regression.chunks()]
    mean, cov = (np.concatenate(own, axis=-1) for own in zip(*pieces, strict=True))
    units = np.array([[own.template.scaling.spread[-1]] for own in record.whole.outputs])
    return mean * units, cov * units * units[:, None]


def _moments(regression: Any, values: Any) -> tuple[Array, Array]:
    """Averaged over what the measured inputs allow of the true ones."""
    outputs = (replace(a, data=with_plain_output(a.data)) for a in regression.outputs)
    own = VectorPrediction.of(replace(regression, outputs=tuple(outputs)), values).residuals
    share, size = softmax(own.log_weight, axis=(0, 1)), len(own.residual)
    residual = np.array(np.broadcast_arrays(share, *own.residual))[1:]
    mean = (share * residual).sum(axis=(1, 2))
    spread, cov = residual - mean[:, None, None], np.empty((size, *mean.shape))
    for j, k in zip(*np.tril_indices(size), strict=True):
        term = share * (own.noise[j][k] + spread[j] * spread[k])
        cov[j, k] = cov[k, j] = term.sum(axis=(0, 1))
    return mean, cov


def _as_points(values: Array, cov: Array, limits: Array) -> Data:
    """With plain error bars, since an ellipse for each would hide the intrinsic one."""
    errors = np.sqrt(np.maximum(np.einsum("jjn->jn", cov), 0))
    return Data(values, errors, errors, None, limits[1], limits[:1])


def _draw_ellipses(ax: Any, layer: Layer, pair: list[int], noise: Array) -> None:
    record: Any = layer.record
    widths = np.array([np.median(record.whole.outputs[j].draws["sigma_68"]) for j in pair])
    matrix = np.median(layer.posterior.scatter_correlation(), axis=0)[np.ix_(pair, pair)]
    intrinsic = matrix * np.outer(widths, widths)
    outline = _outline(intrinsic)
    ax.fill(*outline, color=layer.color, alpha=0.2, lw=0, zorder=2)
    style = {"color": layer.color, "zorder": 4}
    ax.plot(*outline, lw=1.5, label=f"intrinsic scatter ({layer.label})", **style)
    if noise.any():
        whole = _outline(intrinsic + np.median(noise, axis=-1))
        ax.plot(*whole, "--", lw=1, label=f"with typical errors ({layer.label})", **style)


def _outline(cov: Array) -> Array:
    """(2, points): the ellipse that reaches one sigma along each axis."""
    variances, axes = np.linalg.eigh(cov)
    return np.asarray(
        axes * np.sqrt(np.maximum(variances, 0)) @ [_CIRCLE.real, _CIRCLE.imag]
    )
