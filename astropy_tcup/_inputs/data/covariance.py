"""Read a covariance of the outputs' errors between objects."""

from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling.fitting import NonFiniteValueError
from astropy.nddata import NDUncertainty

from ..._model.arrays import Array
from ..._model.data import Covariance
from ..._model.shared.matrices import correlations
from .columns import Column, first_rows, read_column, refuse_rows
from .conversions import difference_factor

MAX_SIZE = 5000
# In a correlation, from a text file of three or four digits.
_ASYMMETRY, _ROUNDING = 2e-3, 1e-5
_INDEFINITE = "cov_y is not positive semi-definite"


def is_covariance(given: Any) -> bool:
    """Whether this is astropy's ``Covariance``, which older versions do not have."""
    return isinstance(given, NDUncertainty) and hasattr(given, "to_dense")


class GivenCovariance:
    """The ``cov_y`` of a call, in the square of the output's unit."""

    def __init__(self, given: dict[str, Any], output: Column, like: Column) -> None:
        _refuse_rivals(given, output.name)
        matrix, size = given["cov_y"], like.values.size
        if size > MAX_SIZE:
            raise ValueError(
                f"cov_y can be for at most {MAX_SIZE:,} objects, and there are {size:,}. "
                "Bin them, or describe what they share with groups."
            )
        # astropy's Covariance and scipy's sparse arrays have a shape before they are dense.
        if is_covariance(matrix):
            _check_shape(matrix.shape, output.name, size)
            matrix = (
                u.Quantity(matrix.to_dense(), matrix.unit)
                if matrix.unit
                else matrix.to_dense()
            )
        elif hasattr(matrix, "shape"):
            _check_shape(matrix.shape, output.name, size)
        column = read_column(
            "cov_y", matrix.toarray() if hasattr(matrix, "toarray") else matrix
        )
        _check_shape(column.values.shape, output.name, size)
        self._matrix, self._mask = column.values, column.mask
        self._matrix *= _unit_factor(column.unit, output)

    def errors(self) -> Column:
        """The roots of the diagonal, so that a blank one is dealt with as any error is."""
        roots = np.sqrt(np.abs(np.diag(self._matrix)))
        column = Column("cov_y", roots, np.diag(self._mask), None)
        return column.per_row(column)

    def checked(self, used: Array) -> Covariance:
        """For the rows that are fitted."""
        blank = self._mask | ~np.isfinite(self._matrix)
        exact = np.diag(blank)  # if it is used, it is a limit with no error
        blank = blank & used & used[:, None]
        if (bad := np.asarray((blank & ~exact & ~exact[:, None]).any(axis=1))).any():
            raise NonFiniteValueError(
                f"cov_y is masked, NaN or infinite off its diagonal in {first_rows(bad)}. "
                "Fill in 0 where errors are independent."
            )
        self._matrix[blank] = 0.0
        refuse_rows(
            used & (np.diag(self._matrix) < 0), f"{_INDEFINITE}: a variance is negative"
        )
        matrix = self._matrix if used.all() else self._matrix[np.ix_(used, used)]
        rows, errors = np.flatnonzero(used), np.sqrt(np.diag(matrix))
        scale = errors * errors[:, None]
        if pair := _first(np.abs(matrix - matrix.T) > _ASYMMETRY * scale):
            (i, j), (one, other) = rows[list(pair)], (matrix[pair], matrix.T[pair])
            raise ValueError(
                f"cov_y is not symmetric: entry ({i}, {j}) is {one:.6g}, and entry "
                f"({j}, {i}) is {other:.6g}."
            )
        matrix = (matrix + matrix.T) / 2
        if pair := _first(np.abs(matrix) > (1 + _ASYMMETRY) * scale):
            i, j = rows[list(pair)]
            raise ValueError(
                f"{_INDEFINITE}: rows {i} and {j} have a correlation beyond 1."
            )
        if not is_definite(matrix, _ROUNDING * np.sqrt(len(matrix))):
            least = np.linalg.eigvalsh(correlations(matrix)[1])[0]
            raise ValueError(
                f"{_INDEFINITE}: its matrix of correlations has an eigenvalue of "
                f"{least:.3g}. It must be the whole covariance, with each object's own "
                "variance included."
            )
        return Covariance(matrix)


def is_definite(matrix: Array, slack: float) -> bool:
    """Whether each eigenvalue of the correlations is above ``-slack``."""
    correlation = correlations(matrix)[1]
    np.fill_diagonal(correlation, 1 + slack)
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        return False
    return True


def _first(marks: Array) -> tuple[Any, ...] | None:
    return np.unravel_index(marks.argmax(), marks.shape) if marks.any() else None


def _refuse_rivals(given: dict[str, Any], output: str) -> None:
    error = f"{output}err"
    if callable(given.get(error)):
        raise ValueError(
            f"cov_y is the whole covariance of the errors in {output}, so it cannot be "
            f"used with a function as {error}. Describe what objects share with groups."
        )
    for name, variance in ((error, f"{error}**2"), ("weights", "weights**-2")):
        if name in given:
            raise ValueError(
                f"cov_y is the whole covariance of the errors in {output}, so {name} "
                f"cannot be given too. Add them: cov_y + np.diag({variance})."
            )
    for name in ("cov", *["corr"] * (output == "y" and "x" in given)):
        if name in given:
            raise ValueError(
                f"cov_y cannot be used with {name}: the errors in {output} can be "
                "correlated between objects, or with the inputs' errors, but not both."
            )
    if "groups" in given:
        raise ValueError(
            "cov_y cannot be used with groups. Add the groups to it: "
            "cov_y + group_err**2 * (groups == groups[:, None])."
        )


def _check_shape(shape: tuple[int, ...], output: str, size: int) -> None:
    if tuple(shape) != (size, size):
        hint = f" For independent errors, pass {output}err." * (len(shape) < 2)
        raise ValueError(
            f"cov_y has shape {tuple(shape)}, but {output} has {size} values, so its shape "
            f"must be {(size, size)}.{hint}"
        )


def _unit_factor(unit: Any, output: Column) -> float:
    if unit is None:
        return 1.0
    try:
        return difference_factor("cov_y", unit**0.5, output.name, output.unit) ** 2
    except u.UnitsError:
        held = "no unit" if output.unit is None else f"the unit '{output.unit}'"
        raise u.UnitsError(
            f"cov_y is in '{unit}', but must be in the square of the unit of an error in "
            f"{output.name}, which has {held}."
        ) from None
