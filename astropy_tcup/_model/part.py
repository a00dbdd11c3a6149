"""What a part of the model is: the quantities that it reports, and those that it samples.

Everything here is in scaled units (see `Scaling`) unless it says otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from .data import AnyArray, Array, Scaling
from .trees import Tree

__all__ = [
    "Constant",
    "Declaration",
    "Part",
    "RoughFit",
    "Split",
    "Unknown",
    "Values",
    "constrain",
]

#: Quantities by name: one point of the posterior, or with a leading axis, many draws.
Values: TypeAlias = dict[str, AnyArray]


class Declaration(NamedTuple):
    """One number that the posterior reports."""

    name: str
    symbol: str | None = None  # in LaTeX
    output_power: int = 0  # its unit is the output's to this power
    derived_from: str | None = None  # the quantity that it rises or falls with
    per_input: int | None = None  # its unit is also divided by this input's
    all_axes: bool = False  # it has that unit only if the axes share it


class Split(NamedTuple):
    """With a background, a first guess at which objects belong to the relation."""

    members: Array  # (N,), true or false
    cloud: Any  # the background
    population: Any  # the members', as a mixture
    blur: Array  # (K + 1,), a variance that each of their Gaussians has at least


class RoughFit(NamedTuple):
    """A first estimate, from which a search for a mode starts."""

    variables: Array  # of the relation
    scatter: float
    error: float  # the typical error of a residual; never zero
    floor: float  # a residual well above the rounding error
    size: int  # the number of objects
    scaling: Scaling
    wide: bool  # the wide priors, and not the paper's
    reach: float  # their scale, along the output
    censored: float  # the share of the outputs that are limits
    split: Split | None = None
    offsets: Array | None = None  # that objects share


class Unknown(Tree, ABC):
    """Some sampled numbers: their map from unbounded ones, their prior and their start.

    A subclass is a frozen dataclass; see `Tree` for its fields.
    """

    @property
    def size(self) -> int:
        """How many of a sampler's coordinates it takes."""
        return 1

    @property
    @abstractmethod
    def diagnosed(self) -> tuple[str, ...]:
        """The draws on whose R-hat and effective sample size convergence is judged."""

    @abstractmethod
    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        """Values for coordinates (..., size), and the log Jacobian up to a constant.

        The Jacobian need be right only for a single position. The map should make the
        posterior nearly normal.
        """

    @abstractmethod
    def prior(self, values: Values) -> None:
        """Score the values with NumPyro's ``sample(..., obs=...)``."""

    @abstractmethod
    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        """Coordinates, and the posterior's rough width along each."""

    def widened(self) -> Self:
        """With the wide prior in place of the paper's. It needs no new compilation."""
        return self

    def log_default(self, values: Values) -> Array | float:
        """The part of `prior` that `widened` changes, in NumPy and up to a constant."""
        return 0.0

    def conflicts(self, values: Values) -> tuple[str, ...]:
        """The names whose draws lie where the paper's prior hardly expects them."""
        return ()

    def diagnose(self, values: Values) -> dict[str, Any]:
        """Fields of `ModelDiagnostics` that these draws bear on."""
        return {}


@dataclass(frozen=True)
class Constant(Unknown):
    """A quantity that is held fixed. It takes no coordinate, and is not compiled in."""

    name: ClassVar[str]
    value: AnyArray

    size = 0
    diagnosed = ()

    def prior(self, values: Values) -> None:
        """A constant has none."""

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        return {self.name: xp.full(raw.shape[:-1], self.value)}, 0.0

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        return np.zeros(0), np.zeros(0)


class Part(Tree):
    """A piece of the model. A subclass is a frozen dataclass."""

    def declarations(self) -> tuple[Declaration, ...]:
        """What it adds to summaries, tables, ArviZ, plots and files."""
        return ()

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        """What it adds to the sampler's position."""
        return ()

    def restore(self, values: Values, scaling: Scaling) -> Values:
        """Its own values, in the data's units."""
        return self._stretch(values, scaling.spread[-1])

    def scale(self, draws: Values, scaling: Scaling) -> Values:
        """The inverse of `restore`."""
        return self._stretch(draws, 1 / scaling.spread[-1])

    def derive(self, name: str, draws: Values) -> Array:
        """The draws of a quantity that is declared as derived."""
        raise KeyError(name)

    def _stretch(self, values: Values, factor: float) -> Values:
        return {
            d.name: values[d.name] * factor**d.output_power
            for d in self.declarations()
            if d.derived_from is None
        }


def constrain(
    unknowns: Sequence[Unknown], position: AnyArray, xp: ModuleType = np
) -> tuple[Values, AnyArray]:
    """As `Unknown.constrain`, for a position that holds each one's coordinates in turn."""
    values: Values = {}
    first, log_jacobian = 0, 0.0
    for unknown in unknowns:
        own, term = unknown.constrain(position[..., first : first + unknown.size], xp)
        values |= own
        first, log_jacobian = first + unknown.size, log_jacobian + term
    return values, log_jacobian
