"""What sampling yields."""

from dataclasses import dataclass
from typing import NamedTuple

from .._model.data import Array
from .._model.part import Values
from .._model.population.fixed import Distribution

__all__ = [
    "MAX_RHAT",
    "MIN_ESS",
    "ChainDiagnostics",
    "Leverage",
    "ModelDiagnostics",
    "PriorShift",
    "Samples",
]

MAX_RHAT = 1.01
MIN_ESS = 400


class ChainDiagnostics(NamedTuple):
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


class PriorShift(NamedTuple):
    """A quantity that the default priors moved."""

    name: str
    sigmas: float  # of its posterior
    without: float  # its median under wider priors, in the data's units


class Leverage(NamedTuple):
    """Objects far out in the inputs that decide the slopes."""

    rows: Array  # (N,), true for each of them
    without: Values  # roughly, the parameters that the others give


@dataclass(frozen=True)
class ModelDiagnostics:
    """Reasons, beyond the chains' mixing, to doubt a fit."""

    # Each mode's parameters, if the chains did not move between them.
    rivals: list[Values] | None
    passed_over: Values | None  # a better fit, of another feature than the guess
    unconstrained: tuple[str, ...]
    prior_shifts: list[PriorShift]  # those large enough to mislead, the largest first
    resolved: bool  # the slices follow the curve
    noise_share: float  # how much the fit leans on a fixed mixture, from 0 to 1
    at_floor: bool = False  # the scatter is at the limit of the arithmetic
    leverage: Leverage | None = None
    crowded: bool = False  # the background's fraction is held back by its bound
    width_blur: float = 0.0  # how much a varying scatter changes within an error bar
    tilt_bias: float = 0.0  # of an orthogonal fit, in sigmas
    overturned: float = 0.0  # the share of its draws that lie beyond the vertical
    cut_bias: float = 0.0  # in sigmas, from taking a cut sample's inputs for its parent's
    least_passed: float = 1.0  # how small a typical object's chance of passing may be
    spare_groups: float = float("inf")  # beyond those that the relation itself needs
    group_excess: float = 1.0  # how much more the groups differ than expected, if surely so


@dataclass(frozen=True)
class Samples:
    """The outcome of sampling."""

    draws: Values  # in the data's units; flat, chain after chain
    stats: dict[str, Array]  # each (chains, draws)
    sampler: str
    reason: str  # why it was the one to run
    thinning: int
    slices: int
    population: Distribution | None  # scaled; where a sampled one started
    diagnosed: tuple[str, ...]  # the quantities in the chain diagnostics
    chain_diagnostics: ChainDiagnostics
    model_diagnostics: ModelDiagnostics
