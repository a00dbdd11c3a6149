"""Find the modes, and run a sampler from them."""

import numpy as np

from ..data import Array
from ..likelihood.pointwise import Analysis
from ..relation.linear import Parameters
from ..runtime.shield import float64
from ..runtime.threads import Workers
from .chain_diagnostics import diagnose
from .density import Target
from .ensemble import sample_ensembles
from .model_diagnostics import examine
from .modes import find_modes
from .nuts import Nuts
from .options import Sampling, Scatter
from .samples import Diagnostics, Inference

__all__ = ["infer"]


@float64()
def infer(
    analysis: Analysis, parameters: Parameters, scatter: Scatter, sampling: Sampling
) -> Inference:
    """Draw from the posterior."""
    target = Target(analysis, parameters, scatter)
    n_variables = target.layout.n_variables
    varying = [*np.array(parameters.names)[parameters.free].tolist(), "sigma_68"]
    varying += ["nu"] * target.layout.free_nu

    def assess(positions: Array, walkers: int) -> Diagnostics:
        # The population is left out: its Gaussians may swap labels harmlessly.
        draws = target.draws(positions)
        nu = [draws.nu] if target.layout.free_nu else []
        table = np.array([*draws.parameters.T[parameters.free], draws.sigma_68, *nu]).T
        return diagnose(table.reshape(*positions.shape[:2], -1), walkers)

    rngs = np.random.default_rng(sampling.seed).spawn(sampling.chains)
    plan = (rngs, sampling.draws, sampling.warmup, assess)
    with Workers(sampling.progress) as workers:
        if sampling.sampler == "nuts":
            nuts = Nuts(target, workers)
            modes = find_modes(nuts.gradient, target.starts, n_variables)
            run = nuts.sample(modes, *plan)
        else:
            modes = find_modes(target.differences, target.starts, n_variables)
            run = sample_ensembles(target.log_density, modes, *plan, workers)

    return Inference(
        target.draws(run.positions),
        run.stats,
        tuple(varying),
        run.diagnostics,
        run.thinning,
        target.analysis.slices,
        examine(target, modes, run.positions),
    )
