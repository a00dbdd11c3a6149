"""Turn every way of giving errors into two sides and a correlation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import NDData

from ..._model.arrays import Array
from ..._model.measurement.split_normal import MAX_RATIO
from ...uncertainty import AsymmetricError
from .columns import MAX_VALUES, Column, check_shape, read_column, refuse_rows
from .conversions import error_factor, plain_unit

ROUNDING = 1e-6  # allowed in a correlation matrix, which may have been float32


def read_errors(
    given: dict[str, Any], axes: Sequence[str], like: Column, n_inputs: int
) -> dict[str, Column]:
    """Each error argument with one entry for each row, refusing any given twice."""
    output = axes[-1] if len(axes) > n_inputs else None
    inputs = [f"{axis}err" for axis in axes[:n_inputs]]
    rivals = {
        "weights": [f"{output}err"],
        "cov_x": [*inputs, *["corr"] * (n_inputs > 1)],
        "cov": [*inputs, f"{output}err", "weights", "corr", "cov_x"],
    }
    for name, others in rivals.items():
        for other in others:
            if name in given and other in given:
                raise ValueError(f"{other} and {name} both give the same errors; pass one.")

    columns = {}
    for axis in axes:
        error = given.get(name := f"{axis}err")
        if isinstance(error, AsymmetricError):
            for side in ("minus", "plus"):
                label = f"{name}.{side}"
                columns[label] = read_column(label, getattr(error, side)).per_row(like)
        elif callable(error):
            if axis != output:
                raise TypeError(
                    f"{name} cannot be a function: only the output's error can, in a fit. "
                    'If these errors depend on the values, use x_prior="conditional".'
                )
        elif error is not None:
            columns[name] = read_column(name, error).per_row(like)
        elif isinstance(given[axis], NDData) and given[axis].uncertainty is not None:
            ways = {"cov", *(("weights", "cov_y") if axis == output else ("cov_x",))}
            if not ways & given.keys():
                own = read_column(f"{axis}.uncertainty", given[axis].uncertainty)
                columns[name] = own.per_row(like)
    for name in ("weights", "corr"):
        if name in given:
            columns[name] = read_column(name, given[name]).per_row(like)
    if weights := columns.get("weights"):
        weightless = (weights.values == 0) & ~weights.mask
        columns["weights"] = replace(weights, weightless=weightless)
    for name, size in (("cov_x", n_inputs), ("cov", n_inputs + 1)):
        if name in given:
            columns[name] = read_matrices(name, given[name], like, size)
    return columns


def read_matrices(name: str, given: Any, like: Column, size: int) -> Column:
    """A covariance for each row. Its size is checked before anything is copied."""
    if like.values.size * size**2 > MAX_VALUES:
        raise ValueError(
            f"There are {like.values.size:,} points, and the limit with a {size} x {size} "
            f"{name} is {MAX_VALUES // size**2:,}. Fit a random subset."
        )
    if hasattr(given, "shape"):
        check_shape(name, tuple(given.shape), like, (size, size))
    return read_column(name, given).per_row(like, (size, size))


def fill_blank_errors(
    columns: dict[str, Column], axes: Sequence[str], index: int, limits: Array
) -> dict[str, Column]:
    """Read a limit on one axis whose error is masked or NaN as a limit with no error.

    So is one whose bar has only one side, which is how some catalogues draw the arrow.
    """
    error, is_output = f"{axes[index]}err", index == len(axes) - 1
    own = [error, f"{error}.minus", f"{error}.plus", "weights" if is_output else "cov_x"]
    own += ["cov", *["corr"] * (index < 2)]
    filled, either_side = dict(columns), np.zeros_like(limits)
    for name in columns.keys() & own[1:3]:
        side = columns[name]
        either_side |= side.mask | np.isnan(side.values) | (side.values == 0)
    for name in columns.keys() & own:
        column = columns[name]
        blank = ((column.mask | np.isnan(column.values)).T & limits).T
        if name in own[1:3]:
            blank = either_side & limits
        elif name.startswith("cov"):
            line = np.arange(blank.shape[-1]) == index
            blank &= line | line[:, None]
        values = np.where(blank, 0.0, column.values)
        filled[name] = replace(column, values=values, mask=column.mask & ~blank)
    return filled


def stretch(minus: Array, plus: Array, factor: Array) -> tuple[Array, Array]:
    """Scale the two sides. A negative factor swaps them."""
    flipped, size = factor < 0, np.abs(factor)
    return np.where(flipped, plus, minus) * size, np.where(flipped, minus, plus) * size


def combine_errors(
    columns: dict[str, Column],
    values: Sequence[Column],
    equivalencies: Sequence[list[Any]],
    used: Array,
) -> tuple[Array, Array, Array | None]:
    """Minus, plus and correlation as in `Data`, in the values' units.

    Only the rows in ``used`` are checked, and only they are meaningful.
    """

    def entries(name: str) -> Array:
        return np.where(used, columns[name].values.T, 0.0).T

    minus, plus = np.zeros((2, len(values), len(used)))
    for row, value in enumerate(values):
        name = f"{value.name}err"
        sides = [name] * 2 if name in columns else [f"{name}.minus", f"{name}.plus"]
        if sides[0] not in columns:
            continue
        lengths = []
        for side in sides:
            refuse_rows(entries(side) < 0, f"{side} is negative", "Errors are lengths.")
            factor = error_factor(side, columns[side].unit, value, equivalencies[row])
            lengths.append(entries(side) * np.where(used, np.abs(factor), 0.0))
        minus[row], plus[row] = stretch(lengths[0], lengths[1], np.sign(factor))
        refuse_rows(
            np.maximum(*lengths) > MAX_RATIO * np.minimum(*lengths),
            f"One side of {name} is over {MAX_RATIO:g} times the other",
            "Such a measurement is better given as upper_limit or lower_limit.",
        )

    if "weights" in columns:
        weights, unit = entries("weights"), columns["weights"].unit
        refuse_rows(weights < 0, "weights is negative")
        factor = error_factor(
            "1 / weights", unit and unit**-1, values[-1], equivalencies[-1]
        )
        minus[-1] = plus[-1] = np.abs(factor) / np.where(weights > 0, weights, np.inf)

    if not columns.keys() & {"corr", "cov_x", "cov"}:
        return minus, plus, None
    correlation = np.eye(len(values))[..., None].repeat(len(used), axis=-1)
    for name in columns.keys() & {"cov_x", "cov"}:
        size = columns[name].values.shape[-1]
        cov = entries(name) * _cov_factor(columns[name], values[:size])
        minus[:size], correlation[:size, :size] = _split_cov(name, cov)
        plus[:size] = minus[:size]
    if "corr" in columns:
        corr = entries("corr") * _corr_factor(columns["corr"])
        refuse_rows(np.abs(corr) > 1, "corr is outside -1 to 1")
        if not (plus[0].any() and plus[1].any()) and corr.any():
            first, second = (f"{value.name}err" for value in values[:2])
            raise ValueError(f"corr is the correlation of {first} and {second}; give both.")
        refuse_rows(
            (corr != 0) & (minus[:2] != plus[:2]).any(axis=0),
            "corr is not supported with an AsymmetricError, but both are given",
        )
        correlation[0, 1] = correlation[1, 0] = corr
    return minus, plus, correlation


def _corr_factor(corr: Column) -> float:
    if not plain_unit(corr.unit).is_equivalent(u.one):
        raise u.UnitsError(f"corr must be dimensionless, but it is in '{corr.unit}'.")
    return float(plain_unit(corr.unit).to(u.one))


def _cov_factor(cov: Column, values: Sequence[Column]) -> Array:
    if cov.unit is None:
        return np.ones(1)
    units = [plain_unit(value.unit) for value in values]
    try:
        return np.abs([[cov.unit.to(a * b) for a in units] for b in units])
    except u.UnitsError:
        raise u.UnitsError(
            f"{cov.name} is in '{cov.unit}', which does not fit every pair of axes. Pass "
            "bare numbers, with each entry in the product of its two axes' units."
        ) from None


def _split_cov(name: str, cov: Array) -> tuple[Array, Array]:
    """Errors (K, N) and correlations (K, K, N), from covariances (N, K, K)."""
    variance = np.einsum("nii->ni", cov)
    indefinite = f"{name} is not positive semi-definite"
    refuse_rows((variance < 0).any(axis=1), f"{indefinite}: a variance is negative")
    error = np.sqrt(variance)
    product = error[:, None] * error[..., None]
    lopsided = np.abs(cov - cov.mT) > ROUNDING * product
    refuse_rows(lopsided.any(axis=(1, 2)), f"{name} is not symmetric")
    refuse_rows((np.abs(cov) > (1 + ROUNDING) * product).any(axis=(1, 2)), indefinite)
    correlation = (cov + cov.mT) / 2 / np.where(product > 0, product, 1.0)
    correlation[:, *np.diag_indices(cov.shape[-1])] = 1.0
    refuse_rows(np.linalg.eigvalsh(correlation)[:, 0] < -ROUNDING, indefinite)
    return error.T, np.clip(correlation, -1, 1).T
