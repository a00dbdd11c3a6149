"""Choose a sampler, find the modes, and run it from them."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._extras import require
from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.measurement.inputs import sliced_objects
from .._model.relation import Curve
from .._model.relation.formula import UntraceableError
from .._model.relation.parameters import Parameters
from .._model.shared import Integrated
from .centring import centre_offsets
from .convergence import Chains, Diagnose, diagnose_chains
from .density import Density
from .ensemble import sample_ensembles
from .gradients import Tracing
from .metropolis import MAX_DIMENSIONS, Metropolis
from .model_diagnostics import diagnose_model
from .modes import Mode, find_modes
from .nuts import Nuts
from .options import SamplerOptions
from .prior_shift import find_prior_shifts
from .runtime.shield import float64
from .runtime.threads import Workers
from .samples import ChainDiagnostics, Samples
from .starts import Setup, set_up

__all__ = ["sample_posterior"]

_ROUGH_DRAWS = 480
_LARGE = 5000  # objects, from which a posterior is usually near normal
# From which it often is. That is worth a try where each object is many terms.
_MODERATE = 80
# Leapfrog steps for each draw of a curve, beyond which emcee is quicker. NUTS gets more for
# a few components, where emcee's time goes on Python.
_PATIENCE, _FEW_COMPONENTS = 200, 400
_ASKED = "it was asked for"


class _Run(NamedTuple):
    sampler: str
    reason: str
    setup: Setup
    modes: list[Mode]
    chains: Chains


@float64()
def sample_posterior(
    likelihood: Likelihood, parameters: Parameters, options: SamplerOptions
) -> Samples:
    """Draw from the posterior. If NUTS is asked for and cannot run, `UntraceableError`."""
    setup, scaling = (
        set_up(likelihood, parameters, options.priors == "wide"),
        likelihood.scaling,
    )
    with Workers(options.progress) as workers:
        sampler, reason, setup, modes, chains = _Samplers(options, workers).best(setup)
        regression = setup.regression

        def sample_widely() -> Array:
            brief = _Samplers(
                replace(options, chains=1, draws=_ROUGH_DRAWS), workers, False
            )
            wide = setup._replace(regression=regression.widened())
            run = brief.emcee(wide, "") if sampler == "emcee" else brief.with_gradient(wide)
            return run.chains.positions[0, :, : regression.size]

        own = chains.positions[..., : regression.size]
        shifts = find_prior_shifts(regression, scaling, own, sample_widely)

    return Samples(
        regression.draws(chains.positions, scaling),
        chains.stats,
        sampler,
        reason,
        chains.thinning,
        setup.likelihood.slices,
        setup.likelihood.population.distribution,
        regression.diagnosed,
        chains.diagnostics,
        diagnose_model(setup, modes, chains.positions, shifts),
    )


def _needs_centring(setup: Setup) -> bool:
    return setup.offsets is not None and setup.regression.latent is None


class _Samplers:
    """Each starts from the seed, whichever were tried before it."""

    def __init__(
        self, options: SamplerOptions, workers: Workers, retry: bool = True
    ) -> None:
        self._options, self._workers, self._retry = options, workers, retry

    def best(self, setup: Setup) -> _Run:
        """The quickest that is right."""
        if self._options.sampler == "emcee":
            return self.emcee(setup, _ASKED)
        if not isinstance(setup.likelihood.relation, Curve):
            return self.with_gradient(setup)
        try:
            return self._traced(setup)
        except UntraceableError as error:
            if self._options.sampler == "nuts":
                raise
            reason = str(error)
        require("emcee", "emcee", f"NUTS cannot be used, since {reason}. This fit")
        return self.emcee(setup, reason)

    def _traced(self, setup: Setup) -> _Run:
        tracing, choosy = Tracing(setup, self._options), False
        if self._options.sampler == "auto":
            with suppress(ImportError):
                choosy = bool(require("emcee", "emcee", ""))
        tracing.check_start()
        ease = np.clip(_FEW_COMPONENTS / setup.components.log_weight.size, 1, 10)
        run = self.with_gradient(tracing.setup, _PATIENCE * ease if choosy else np.inf)
        size = setup.regression.size
        positions = run.chains.positions[..., :size].reshape(-1, size)
        # The draws that went furthest are the likeliest to have met other code.
        furthest = positions[[*positions.argmin(axis=0), *positions.argmax(axis=0)]]
        tracing.check_values(run.setup.regression.parameters(furthest))
        if choosy and run.chains.stats["diverging"].any():
            raise UntraceableError("NUTS diverged")
        return run

    def _plan(self, setup: Setup) -> tuple[list[np.random.Generator], int, Diagnose]:
        regression, options = setup.regression, self._options

        def diagnose(positions: Array, walkers: int) -> ChainDiagnostics:
            draws = regression.draws(
                positions[..., : regression.size], setup.likelihood.scaling
            )
            table = np.array([draws[name] for name in regression.diagnosed]).T
            return diagnose_chains(table.reshape(*positions.shape[:2], -1), walkers)

        return (
            np.random.default_rng(options.seed).spawn(options.chains),
            options.draws,
            diagnose,
        )

    def with_gradient(self, setup: Setup, patience: float = np.inf) -> _Run:
        """NUTS, or for a large sample, Metropolis if that will do."""
        options, modes = self._options, None
        if _needs_centring(setup):
            setup, modes = centre_offsets(
                setup, lambda one: Nuts(one.regression, options, self._workers).gradient
            )
        regression = setup.regression
        size, automatic = regression.variables.size, options.sampler == "auto"
        reason = "the model has a gradient" if automatic else _ASKED
        data = setup.likelihood.data
        costly = setup.likelihood.kernel is not None or bool(sliced_objects(data).any())
        costly |= regression.curve is not None and isinstance(regression.shared, Integrated)
        # Behind a cut lies a long ridge, which proposals from the mode could miss.
        large = data.size >= (_MODERATE if costly and not data.selected else _LARGE)
        few = regression.size <= MAX_DIMENSIONS and regression.latent is None
        if automatic and large and few:
            metropolis = Metropolis(regression, options, self._workers)
            modes = find_modes(metropolis.gradient, setup.starts, size)
            if len(modes) == 1 and (
                chains := metropolis.sample(
                    modes[0], *self._plan(setup), data.size < _LARGE
                )
            ):
                return _Run(
                    "metropolis", "the posterior is near normal", setup, modes, chains
                )
            reason = "the posterior is too far from normal for the Metropolis sampler"

        nuts = Nuts(regression, options, self._workers)
        modes = modes or find_modes(nuts.gradient, setup.starts, size)
        plan = (*self._plan(setup), options.warmup, self._retry)
        if not (chains := nuts.sample(modes, *plan, patience)):
            raise UntraceableError("the posterior is too sharply curved for NUTS")
        return _Run("nuts", reason, setup, modes, chains)

    def emcee(self, setup: Setup, reason: str) -> _Run:
        """It needs only the model's own code."""
        modes, size = None, setup.regression.variables.size
        if _needs_centring(setup):
            setup, modes = centre_offsets(
                setup, lambda one: Density(one, self._options).gradient
            )
        density = Density(setup, self._options)
        modes = modes or find_modes(density.gradient, setup.starts, size)
        plan = (*self._plan(setup), self._options.warmup, self._retry)
        chains = sample_ensembles(density, modes, *plan, self._workers)
        return _Run("emcee", reason, setup, modes, chains)
