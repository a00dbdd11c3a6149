"""Scatter at right angles to a line or plane (Robotham & Obreschkow 2015, PASA 32, 33).

A distance along the output is the perpendicular one times the secant of the plane's tilt,
sqrt(1 + |slopes|**2) in the data's units. So the likelihood is that of the output, with
no population, times that secant.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from ..data import AnyArray, Array, Scaling
from ..part import Declaration, Values
from ..trees import compiled_in, host_only
from .form import Form
from .sigma_68 import SIGMA_68

__all__ = ["Orthogonal"]

_NAME = "sigma_orthogonal"


@dataclass(frozen=True)
class Orthogonal(Form):
    """Its terms are a plane's scaled coefficients."""

    aspect: AnyArray  # (K,), from scaled slopes to those in the data's units
    #: Whether the perpendicular width is the one with a prior. The user's ``sigma_68``
    #: and ``sigma_prior`` are along the output.
    leads: bool = compiled_in()
    vanishes: bool = host_only()  # whether the scatter is fixed at zero
    log_reference: AnyArray = 0.0  # the secant at which the sampled width is sigma_68

    turns = True

    @property
    def diagnosed(self) -> tuple[str, ...]:
        return (_NAME,) if self.leads else ()

    def declarations(self) -> tuple[Declaration, ...]:
        return (Declaration(_NAME, r"$\sigma_\perp$", output_power=1, all_axes=True),)

    def log_factor(self, terms: AnyArray, xp: ModuleType) -> AnyArray:
        return xp.log1p(((terms[..., 1:] * self.aspect) ** 2).sum(axis=-1)) / 2

    def placed(self, terms: Array) -> Self:
        return replace(self, log_reference=self.log_factor(terms, np))

    def finish(self, values: Values, terms: AnyArray, xp: ModuleType) -> Values:
        log_secant, width = self.log_factor(terms, xp), values[SIGMA_68.name]
        if self.leads:
            width = width * xp.exp(log_secant - self.log_reference)
        return values | {SIGMA_68.name: width, _NAME: width * xp.exp(-log_secant)}

    def restore(self, values: Values, scaling: Scaling) -> Values:
        return {_NAME: super().restore(values, scaling)[_NAME] * (not self.vanishes)}
