"""Read the labels of groups, and the widths of their offsets."""

import re
import sys
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from astropy.utils.masked import Masked

from ..._model.arrays import Array
from ..._model.data import Groups
from ..._warn import warn
from ...exceptions import DataWarning
from .columns import Column, read_column, refuse_rows
from .conversions import difference_factor

MAX_GROUPS = 10_000  # every draw keeps an offset for each
#: The keywords that say how groups differ. They are read once the model is known.
GROUP_OPTIONS = ("vary", "pool", "group_inputs")
# Spaces of any kind, and the invisible marks that come with pasted text.
_SPACES = re.compile(r"[\s\u200b\ufeff]+")


def by_label(errors: Any, like: Column) -> Any:
    """``group_err``, with a pandas Series that is not one of the rows as a mapping."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(errors, pandas.Series) and len(errors) != like.values.size:
        return errors.to_dict()
    return errors


def read_groups(
    given: dict[str, Any], output: Column, like: Column, used: Array
) -> Groups | None:
    """For the rows that are ``used``."""
    if "groups" not in given:
        for option in ("group_err", *GROUP_OPTIONS):
            if given.get(option, False) is not False:
                raise ValueError(f"{option} needs groups: a label for each object.")
        return None
    labels, missing = _read_labels(given["groups"])
    if labels.shape != like.values.shape:
        raise ValueError(
            f"groups has shape {labels.shape}, but {like.name} has shape "
            f"{like.values.shape}: it needs a label for each object."
        )
    refuse_rows(
        missing.ravel() & used,
        "groups is masked or blank",
        "Give each such object a label of its own, or mask the object too.",
    )
    labels, index = np.unique(_one_spelling(labels.ravel()[used]), return_inverse=True)
    if len(labels) > MAX_GROUPS:
        raise ValueError(
            f"groups has {len(labels):,} different labels; the limit is {MAX_GROUPS:,}. "
            "Fit a random subset of the groups."
        )
    _check_cases(labels)
    groups = Groups(index, labels, None)
    if "group_err" not in given:
        return groups
    return groups._replace(
        errors=_read_errors(given["group_err"], groups, output, like, used)
    )


def find_groups(name: str, given: Any, groups: Groups) -> Array:
    """The index among the fitted groups of each of some labels, in their own shape."""
    labels, missing = _read_labels(given)
    if missing.any():
        raise ValueError(f"{name} is masked or blank.")
    fitted = {label: index for index, label in enumerate(groups.labels.tolist())}
    known = _looked_up(labels.ravel().tolist(), fitted)
    if unknown := [label for label in labels.ravel().tolist() if label not in known]:
        raise ValueError(
            f"{name}: the fit has no group {unknown[0]!r}. Its groups are "
            f"{listed_labels(list(fitted))}."
        )
    return np.reshape([known[label] for label in labels.ravel().tolist()], labels.shape)


def listed_labels(labels: list[Any]) -> str:
    """The first few."""
    more = f" and {len(labels) - 5} more" * (len(labels) > 5)
    return ", ".join(map(repr, labels[:5])) + more


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return as_text(label) if isinstance(label, bytes) else label


def as_text(label: bytes | str) -> str:
    """Bytes are read as UTF-8, or failing that as Latin-1. So are any left in a string."""
    raw = label if isinstance(label, bytes) else label.encode(errors="surrogateescape")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _read_labels(given: Any) -> tuple[Array, Array]:
    """As numbers or text, and whether each is missing."""
    missing: Any = False
    if isinstance(given, Masked):
        given, missing = given.unmasked, given.mask
    elif isinstance(given, np.ma.MaskedArray):
        given, missing = given.data, np.ma.getmaskarray(given)
    elif hasattr(given, "isna"):  # pandas, whose missing integers would become floats
        given, missing = given.astype(object), np.asarray(given.isna())
    # As objects, a NaN among strings stays what it is.
    labels = np.asarray(given, object if isinstance(given, list | tuple) else None)
    if labels.dtype.kind in "OST":
        items = [_plain(item) for item in labels.ravel().tolist()]
        blank = np.broadcast_to(missing, labels.shape).ravel()
        blank = blank | np.array(list(map(_is_blank, items)), bool)
        missing = blank.reshape(labels.shape)
        found = [item for item, gone in zip(items, blank, strict=True) if not gone]
        _check_kinds(found)
        filler = found[0] if found else ""
        filled = [filler if gone else item for item, gone in zip(items, blank, strict=True)]
        labels = np.reshape(filled, labels.shape)
    if labels.dtype.kind not in "Uiubf":
        raise TypeError(
            f"groups must hold strings or integers, but it holds {labels.dtype}."
        )
    if labels.dtype.kind == "U":
        missing = missing | (np.char.strip(labels) == "")
    elif labels.dtype.kind == "f":
        missing = missing | np.isnan(labels)
    return labels, np.broadcast_to(missing, labels.shape)


def _is_blank(label: Any) -> bool:
    if label is None or label is np.ma.masked:
        return True
    return isinstance(label, float) and bool(np.isnan(label))


def _check_kinds(labels: list[Any]) -> None:
    kinds = set(map(type, labels))
    if not any(all(issubclass(kind, whole) for kind in kinds) for whole in (str, Real)):
        names = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(
            f"groups must hold either strings or integers, but it holds {names}."
        )


def _without_spaces(label: Any) -> Any:
    """So "NGC 224" and "NGC224 " are the same. A space between two digits still counts."""
    if not isinstance(label, str):
        return label
    return re.sub(r"(?<!\d) | (?!\d)", "", _SPACES.sub(" ", label))


def _one_spelling(labels: Array) -> Array:
    """Labels that differ only by spaces all get their commonest spelling, trimmed."""
    if labels.dtype.kind != "U" or not labels.size:
        return labels
    written, index, counts = np.unique(labels, return_inverse=True, return_counts=True)
    rarest_first = written[np.argsort(counts, kind="stable")].tolist()
    spelling = {_without_spaces(a): _SPACES.sub(" ", a).strip() for a in rarest_first}
    return np.array([spelling[_without_spaces(label)] for label in written.tolist()])[index]


def _looked_up(labels: list[Any], table: dict[Any, Any]) -> dict[Any, Any]:
    """The entries for any of these labels that it has, whatever their spaces."""
    bare = {_without_spaces(key): value for key, value in table.items()}
    found = [label for label in set(labels) if _without_spaces(label) in bare]
    return {label: table.get(label, bare[_without_spaces(label)]) for label in found}


def _check_cases(labels: Array) -> None:
    """They may be a slip, or may differ on purpose, as the R and r bands do."""
    first: dict[str, str] = {}
    for label in labels.tolist() if labels.dtype.kind == "U" else ():
        if (twin := first.setdefault(_without_spaces(label).casefold(), label)) != label:
            warn(
                DataWarning(
                    f"groups has the labels {twin!r} and {label!r}, which differ only in "
                    "case, and are fitted apart. If they are one group, spell them alike."
                )
            )
            break


def _read_errors(
    given: Any, groups: Groups, output: Column, like: Column, used: Array
) -> Array:
    """(G,), in the output's unit."""
    labels = groups.labels.tolist()
    if isinstance(given, Mapping):
        known = _looked_up(labels, {_plain(key): value for key, value in given.items()})
        if lacking := [label for label in labels if label not in known]:
            raise ValueError(
                f"group_err has no value for the group {listed_labels(lacking)}."
            )
        return np.array([_one(f"group_err[{k!r}]", known[k], output) for k in labels])
    column = read_column("group_err", given)
    if not column.values.ndim:
        return np.full(len(labels), _one("group_err", given, output))
    if column.values.shape != like.values.shape:
        raise ValueError(
            f"group_err has shape {column.values.shape}, but {like.name} has shape "
            f"{like.values.shape}. Give one value, one for each object, or a dict by label."
        )
    values = _converted(column, output).ravel()
    refuse_rows(
        used & ~(np.isfinite(values) & (values >= 0)),
        "group_err is negative, masked or not finite",
    )
    first = values[used][np.unique(groups.codes, return_index=True)[1]]
    differs = np.zeros_like(used)
    differs[used] = ~np.isclose(values[used], first[groups.codes], 1e-6, 0)
    refuse_rows(
        differs,
        "group_err differs from its value for the first object of the same group",
        "A group shares one offset, so it has one width.",
    )
    return np.asarray(first)


def _converted(column: Column, output: Column) -> Array:
    """NaN where it is masked."""
    values = np.where(column.mask, np.nan, column.values)
    if column.unit is None:
        return values
    return values * difference_factor(column.name, column.unit, output.name, output.unit)


def _one(name: str, given: Any, output: Column) -> float:
    value = _converted(read_column(name, given), output)
    if value.ndim or not 0 <= value < np.inf:
        raise ValueError(f"{name} must be one finite number, 0 or more, not {given!r}.")
    return float(value)
