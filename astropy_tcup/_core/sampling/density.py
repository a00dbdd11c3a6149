"""The posterior density of many positions at once, for a sampler with no gradients."""

import jax
import jax.numpy as jnp
import numpy as np

from ..data import Array
from ..measurement.components import Lines
from ..model import Regression
from ..relation.curve import Curve
from ..runtime.compilation import Compiled, on_device
from .options import SamplerOptions
from .starts import Setup

__all__ = ["Density"]

_BATCH = 12  # positions in one call of the compiled code


class Density:
    """Making one starts the compilation."""

    def __init__(self, setup: Setup, options: SamplerOptions) -> None:
        self._regression, self._relation = setup.regression, setup.likelihood.relation
        regression = on_device(setup.regression)
        start, widths = setup.starts[0]
        self._steps = 1e-3 * widths
        positions = np.tile(start, (_BATCH, 1))
        arguments = positions, self._lines(positions), regression
        self._compiled = Compiled(_levels, *arguments, cache=options.cache).bound(
            regression
        )

    def _lines(self, positions: Array) -> tuple[Lines, ...] | None:
        if not isinstance(self._relation, Curve):
            return None
        variables = self._regression.variables
        with np.errstate(all="ignore"):
            values = variables.constrain(positions[:, : variables.size], np)[0]
        parameters = variables.all_parameters(values)
        objects = self._regression.objects
        return tuple(
            self._relation.lines(parameters, tiles.components) for tiles in objects
        )

    def __call__(self, positions: Array) -> Array:
        """Log densities of positions (M, D)."""
        padded = np.pad(positions, [(0, -len(positions) % _BATCH), (0, 0)], mode="edge")
        levels = np.concatenate(
            [
                self._compiled(batch, self._lines(batch))
                for batch in padded.reshape(-1, _BATCH, positions.shape[1])
            ]
        )
        return np.where(np.abs(levels) < 1e290, levels, -np.inf)[: len(positions)]

    def gradient(self, positions: Array) -> tuple[Array, Array]:
        """Log densities and their gradients, by central differences."""
        steps = self._steps
        nudges = np.vstack([np.zeros(len(steps)), np.diag(steps), -np.diag(steps)])
        probes = (positions[:, None] + nudges).reshape(-1, len(steps))
        levels = self(probes).reshape(len(positions), -1)
        ahead, behind = np.split(levels[:, 1:], 2, axis=1)
        # At the edge of a curve's domain, one side has to do.
        sides = np.isfinite(ahead).astype(int) + np.isfinite(behind)
        ahead, behind = (
            np.where(np.isfinite(a), a, levels[:, :1]) for a in (ahead, behind)
        )
        with np.errstate(invalid="ignore"):
            return levels[:, 0], (ahead - behind) / (sides * steps)


def _levels(
    positions: jax.Array, lines: tuple[Lines, ...] | None, regression: Regression
) -> jax.Array:
    return jax.lax.map(
        lambda one: regression.log_posterior(one[0], jnp, one[1]), (positions, lines)
    )
