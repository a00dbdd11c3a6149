"""What the core is asked to do."""

from dataclasses import dataclass
from typing import Any

import numpy as np

__all__ = ["Sampling", "Scatter"]


@dataclass(frozen=True)
class Scatter:
    """The model of the intrinsic scatter. A prior of None is the paper's."""

    normal: bool
    nu: float | None = None  # if fixed
    nu_prior: Any = None
    nu_support: tuple[float, float] = (0.0, np.inf)
    sigma_prior: Any = None
    sigma_support: tuple[float, float] = (0.0, np.inf)  # in the output's unit


@dataclass(frozen=True)
class Sampling:
    """How to sample."""

    sampler: str  # "nuts" or "emcee"
    chains: int
    draws: int
    warmup: int | None
    seed: int
    progress: bool | None
