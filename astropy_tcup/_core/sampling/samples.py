"""What the core answers."""

from dataclasses import dataclass
from typing import NamedTuple

from ..data import Array
from ..measurement.components import Mixture

__all__ = ["MAX_RHAT", "MIN_ESS", "Diagnostics", "Draws", "Findings", "Inference"]

MAX_RHAT = 1.01
MIN_ESS = 400


class Diagnostics(NamedTuple):
    """One value for each quantity that varies."""

    rhat: Array
    ess_bulk: Array
    ess_tail: Array

    @property
    def worst_ess(self) -> float:
        return float(min(self.ess_bulk.min(), self.ess_tail.min()))

    def on_target(self, n_draws: int) -> bool:
        """Whether a sampler may stop. It aims well above the level that warns."""
        return bool(self.rhat.max() < MAX_RHAT and self.worst_ess >= n_draws / 4)


class Draws(NamedTuple):
    """S draws, in the data's units."""

    parameters: Array  # (S, P)
    sigma_68: Array  # (S,)
    nu: Array | None  # (S,), None for normal scatter
    population: Mixture | None  # each field with a leading axis S, if sampled


@dataclass(frozen=True)
class Findings:
    """Reasons, beyond the diagnostics, to doubt a fit."""

    rivals: Array | None  # (modes, P), if the chains did not move between them
    unconstrained: tuple[str, ...]
    prior_pull: float  # how far the default prior moved the relation, in sigmas
    at_floor: bool  # sigma_68 is at the limit of the arithmetic
    resolved: bool  # the slices follow the curve
    noise_share: float  # how much the fit leans on a fixed mixture, from 0 to 1


@dataclass(frozen=True)
class Inference:
    """The outcome of a fit. Draws are flat, chain after chain."""

    draws: Draws
    stats: dict[str, Array]  # each (chains, draws)
    varying: tuple[str, ...]  # the names of the diagnosed quantities
    diagnostics: Diagnostics
    thinning: int
    slices: int
    findings: Findings
