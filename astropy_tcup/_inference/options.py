"""What to sample, and how."""

from dataclasses import dataclass
from pathlib import Path

__all__ = ["SamplerOptions"]


@dataclass(frozen=True)
class SamplerOptions:
    """See the fitters' arguments."""

    sampler: str  # "auto", "nuts" or "emcee"
    priors: str  # "paper" or "wide"
    chains: int
    draws: int
    warmup: int | None
    seed: int
    progress: bool | None
    cache: Path | None  # the folder for compiled programs
