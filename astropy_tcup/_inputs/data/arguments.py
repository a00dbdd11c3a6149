"""Match the arguments of a call to a model's inputs and output."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple


class Signature(NamedTuple):
    """What the reading of data needs to know of a model."""

    name: str  # of its class
    axes: tuple[str, ...]  # the argument names of the inputs, and then of the output
    names: tuple[str, ...]  # the model's own names for the same
    input_units: tuple[Any, ...]  # None where any will do
    equivalencies: dict[str, Any]  # its own, by its names

    @property
    def n_inputs(self) -> int:
        return len(self.input_units)


def bind(
    axes: Sequence[str],
    positional: Sequence[Any],
    keywords: dict[str, Any],
    options: Iterable[str],
) -> dict[str, Any]:
    """Arguments by name, without those that are None."""
    order = [*axes, *(f"{axis}err" for axis in axes)]
    if len(positional) > len(order):
        raise TypeError(
            f"Got {len(positional)} data arguments, but this model takes at most "
            f"{len(order)}: {', '.join(order)}."
        )
    given = {k: v for k, v in zip(order, positional, strict=False) if v is not None}
    known = [*order, *options]
    for name, value in keywords.items():
        if name == "z" and value is None:  # astropy's way to say "one input"
            continue
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(known)}."
            raise TypeError(f"Unknown keyword {name!r} for this model. {hint}")
        if value is not None:
            if name in given:
                raise TypeError(f"{name} is given both by position and by name.")
            given[name] = value
    if missing := [axis for axis in axes if axis not in given]:
        raise TypeError(
            f"{' and '.join(missing)} must be given: this model takes {', '.join(order)}."
        )
    return given


def by_axis(option: str, given: Any, model: Signature) -> Iterator[tuple[int, str, Any]]:
    """The index of each axis that an option speaks of, a name for errors, and its value.

    Unless it is a mapping by axis name, it is for the output.
    """
    if not isinstance(given, Mapping):
        if given is not None:
            yield model.n_inputs, option, given
        return
    # A model's own names will do too, where they do not clash with the arguments'.
    known = {name: i for names in (model.names, model.axes) for i, name in enumerate(names)}
    seen = set()
    for key, value in given.items():
        if key not in known:
            raise ValueError(
                f"{option} names the axis {key!r}, but this model's are "
                f"{', '.join(map(repr, model.axes))}."
            )
        if known[key] in seen:
            raise ValueError(f"{option} names the axis {model.axes[known[key]]!r} twice.")
        seen.add(known[key])
        if value is not None:
            yield known[key], f"{option}[{key!r}]", value
