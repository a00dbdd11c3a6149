"""The scatter's form: how its width varies, and which way it is measured."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, Self

import numpy as np

from ..data import AnyArray, Array
from ..measurement.components import Components
from ..part import Part, Values

__all__ = ["Form"]


@dataclass(frozen=True)
class Form(Part):
    """The paper's: one width, along the output. Another form overrides what differs."""

    varies: ClassVar[bool] = False  # whether it has a `log_stretch`
    turns: ClassVar[bool] = False  # whether it has a `finish` and a `log_factor`

    @property
    def diagnosed(self) -> tuple[str, ...]:
        """As `Unknown.diagnosed`, for what `finish` adds."""
        return ()

    def placed(self, terms: Array) -> Self:
        """Ready for sampling near a relation with these terms."""
        return self

    def finish(self, values: Values, terms: AnyArray, xp: ModuleType) -> Values:
        """From what is sampled to what the likelihood takes."""
        return values

    def log_factor(self, terms: AnyArray, xp: ModuleType) -> AnyArray:
        """What it adds to each object's log likelihood. ``terms`` is (..., F)."""
        return 0.0

    def prepare(self, values: Values, xp: ModuleType = np) -> AnyArray | None:
        """The ``own`` below."""
        return None

    def log_stretch(
        self, own: AnyArray, components: Components, exact: AnyArray, xp: ModuleType = np
    ) -> AnyArray:
        """The log of each component's width over sigma_68, if it `varies`.

        ``exact`` is the inputs (K, 1, N), for components that have no noisy ones.
        """
        return 0.0

    def stretch_at(self, values: Values, inputs: Array) -> Array | float:
        """The width over sigma_68, for S draws and scaled true inputs (K, S or 1, M)."""
        return 1.0
