"""What a sampler is. It sees only a log density, its modes and some random numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._model.arrays import AnyArray, Array
from .runtime.threads import Workers

#: The limits that Vehtari et al. 2021 recommend.
MAX_RHAT, MIN_ESS = 1.01, 400


@dataclass(frozen=True)
class SamplerOptions:
    """See the fitters' arguments."""

    sampler: str  # "auto", "nuts" or "emcee"
    chains: int
    draws: int
    warmup: int | None
    seed: int
    retry: bool = True  # whether to go on if the chains have not converged


class Density(Protocol):
    """A pytree that compiled code can call. All of its coordinates are of order 1.

    The first ``n_dense`` of them may be correlated. Any others are nearly independent unit
    normals, and may be many. A position is padded with zeros to ``padded_size``.
    """

    @property
    def n_dense(self) -> int: ...

    @property
    def size(self) -> int: ...

    @property
    def padded_size(self) -> int: ...

    def __call__(self, position: AnyArray, outside: Any = None) -> AnyArray:
        """The log density, up to a constant."""

    def outside(self, positions: Array) -> Any:
        """What JAX cannot work out at each position. NUTS needs this to be None."""


class Mode(NamedTuple):
    """A normal approximation in the dense coordinates: centre + root @ unit normals."""

    centre: Array  # (D,)
    root: Array  # (D, D), a square root of the covariance
    log_mass: float = 0.0


class Convergence(NamedTuple):
    """One value for each quantity that is diagnosed."""

    rhat: Array
    ess_bulk: Array
    ess_tail: Array
    futile: bool = False  # the draws show a fault in the model, so more would be wasted

    @property
    def worst_ess(self) -> float:
        return float(min(self.ess_bulk.min(), self.ess_tail.min()))

    def on_target(self, n_draws: int) -> bool:
        """Whether a sampler may stop. It aims well above the level that warns."""
        return bool(self.rhat.max() < MAX_RHAT and self.worst_ess >= n_draws / 4)


#: From positions (chains, draws, size), and the number of walkers in each chain.
Diagnose = Callable[[Array, int], Convergence]


class Chains(NamedTuple):
    """What a sampler returns."""

    positions: Array  # (chains, draws, size)
    stats: dict[str, Array]  # each (chains, draws), named as in ArviZ
    convergence: Convergence
    thinning: int


class Sampler(Protocol):
    """Making one starts its compilation."""

    name: str

    def __init__(
        self, density: Density, options: SamplerOptions, workers: Workers
    ) -> None: ...

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """The log density at positions (M, D), and its gradient."""

    def sample(
        self, modes: list[Mode], rngs: list[np.random.Generator], diagnose: Diagnose
    ) -> Chains | None:
        """One chain for each generator, or None if this sampler does not suit."""
