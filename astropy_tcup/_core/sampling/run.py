"""Find the modes, and run a sampler from them."""

import numpy as np

from ..data import Array
from ..likelihood.pointwise import Likelihood
from ..relation.parameters import Parameters
from ..runtime.shield import float64
from ..runtime.threads import Workers
from .chain_diagnostics import diagnose_chains
from .density import Density
from .ensemble import sample_ensembles
from .model_diagnostics import diagnose_model
from .modes import find_modes
from .nuts import Nuts
from .options import SamplerOptions
from .samples import ChainDiagnostics, Samples
from .starts import set_up

__all__ = ["sample_posterior"]


@float64()
def sample_posterior(
    likelihood: Likelihood, parameters: Parameters, options: SamplerOptions
) -> Samples:
    """Draw from the posterior."""
    setup = set_up(likelihood, parameters)
    regression, scaling = setup.regression, likelihood.scaling
    diagnosed = tuple(name for u in regression.unknowns for name in u.diagnosed)

    def diagnose(positions: Array, walkers: int) -> ChainDiagnostics:
        draws = regression.draws(positions, scaling)
        table = np.array([draws[name] for name in diagnosed]).T
        return diagnose_chains(table.reshape(*positions.shape[:2], -1), walkers)

    rngs = np.random.default_rng(options.seed).spawn(options.chains)
    plan = (rngs, options.draws, options.warmup, diagnose)
    with Workers(options.progress) as workers:
        if options.sampler == "nuts":
            nuts = Nuts(regression, workers)
            modes = find_modes(nuts.gradient, setup.starts, regression.variables.size)
            chains = nuts.sample(modes, *plan)
        else:
            density = Density(setup)
            modes = find_modes(density.gradient, setup.starts, regression.variables.size)
            chains = sample_ensembles(density, modes, *plan, workers)

    return Samples(
        regression.draws(chains.positions, scaling),
        chains.stats,
        chains.thinning,
        setup.likelihood.slices,
        diagnosed,
        chains.diagnostics,
        diagnose_model(setup, modes, chains.positions),
    )
