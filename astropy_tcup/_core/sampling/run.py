"""Find the modes, and run a sampler from them."""

from dataclasses import replace

import numpy as np

from ..data import Array
from ..likelihood.pointwise import Likelihood
from ..relation.parameters import Parameters
from ..runtime.shield import float64
from ..runtime.threads import Workers
from .chain_diagnostics import Chains, diagnose_chains
from .density import Density
from .ensemble import sample_ensembles
from .model_diagnostics import diagnose_model
from .modes import Mode, find_modes
from .nuts import Nuts
from .options import SamplerOptions
from .prior_shift import find_prior_shifts
from .samples import ChainDiagnostics, Samples
from .starts import Setup, set_up

__all__ = ["sample_posterior"]

_ROUGH_DRAWS = 480


@float64()
def sample_posterior(
    likelihood: Likelihood, parameters: Parameters, options: SamplerOptions
) -> Samples:
    """Draw from the posterior."""
    setup = set_up(likelihood, parameters, options.priors == "wide")
    regression, scaling = setup.regression, likelihood.scaling
    with Workers(options.progress) as workers:
        modes, chains = _run(setup, options, workers, retry=True)

        def sample_widely() -> Array:
            brief = replace(options, chains=1, draws=_ROUGH_DRAWS)
            wide = setup._replace(regression=regression.widened())
            return _run(wide, brief, workers, retry=False)[1].positions[0]

        shifts = find_prior_shifts(regression, scaling, chains.positions, sample_widely)

    return Samples(
        regression.draws(chains.positions, scaling),
        chains.stats,
        chains.thinning,
        setup.likelihood.slices,
        regression.diagnosed,
        chains.diagnostics,
        diagnose_model(setup, modes, chains.positions, shifts),
    )


def _run(
    setup: Setup, options: SamplerOptions, workers: Workers, retry: bool
) -> tuple[list[Mode], Chains]:
    regression, size = setup.regression, setup.regression.variables.size

    def diagnose(positions: Array, walkers: int) -> ChainDiagnostics:
        draws = regression.draws(positions, setup.likelihood.scaling)
        table = np.array([draws[name] for name in regression.diagnosed]).T
        return diagnose_chains(table.reshape(*positions.shape[:2], -1), walkers)

    rngs = np.random.default_rng(options.seed).spawn(options.chains)
    plan = (rngs, options.draws, options.warmup, diagnose, retry)
    if options.sampler == "nuts":
        nuts = Nuts(regression, workers)
        modes = find_modes(nuts.gradient, setup.starts, size)
        return modes, nuts.sample(modes, *plan)
    density = Density(setup)
    modes = find_modes(density.gradient, setup.starts, size)
    return modes, sample_ensembles(density, modes, *plan, workers)
