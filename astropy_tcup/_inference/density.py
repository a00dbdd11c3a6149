"""The posterior density of many positions at once, for a sampler with no gradients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.data import Array
from .._model.measurement.components import Lines
from .._model.model import Regression
from .._model.products import padded
from .._model.relation.curve import Curve
from .options import SamplerOptions
from .runtime.compilation import Compiled, on_device
from .starts import Setup

__all__ = ["Density"]

_BATCH = 12  # positions in one call of the compiled code


class Density:
    """Making one starts the compilation."""

    def __init__(self, setup: Setup, options: SamplerOptions) -> None:
        self._regression, self._relation = setup.regression, setup.likelihood.relation
        regression = on_device(setup.regression)
        start, widths = setup.starts[0]
        if widths.ndim == 2:  # a mode's frame: its widths with all else held
            widths = 1 / np.linalg.norm(np.linalg.inv(widths), axis=0)
        self._steps = 1e-3 * widths
        latent = setup.regression.latent
        self.n_offsets = latent.count if latent else 0
        self._room = len(start) + (latent.room if latent else 0)
        positions = self._batches(start[None])[0]
        arguments = positions, self._lines(positions), regression
        self._compiled = Compiled(_levels, *arguments, cache=options.cache).bound(
            regression
        )
        if latent is not None:
            more = positions[:, len(start) :], np.float64(0), np.int64(0)
            self._leap = Compiled(_leap, *more, *arguments, cache=options.cache).bound(
                regression
            )

    def _batches(self, rows: Array, lead: int = 0) -> Array:
        """Padded to the compiled shape, for coordinates that start at ``lead``."""
        rows = np.pad(rows, [(0, -len(rows) % _BATCH), (0, 0)], mode="edge")
        return padded(rows, self._room - lead).reshape(-1, _BATCH, self._room - lead)

    def _lines(self, positions: Array) -> tuple[Lines, ...] | None:
        if not isinstance(self._relation, Curve):
            return None
        parameters = self._regression.parameters(positions)
        objects = self._regression.objects
        return tuple(
            self._relation.lines(parameters, tiles.components) for tiles in objects
        )

    def __call__(self, positions: Array) -> Array:
        """Log densities of positions (M, D)."""
        batches = self._batches(positions)
        levels = np.concatenate([self._compiled(a, self._lines(a)) for a in batches])
        return _finite(levels)[: len(positions)]

    def leap(
        self, positions: Array, momenta: Array, step: float, count: int
    ) -> tuple[Array, Array, Array]:
        """Leapfrog steps in the coordinates of the shared offsets; see `Leap`."""
        plan = np.float64(step), np.int64(count)
        pairs = self._batches(positions), self._batches(momenta, self._regression.size)
        results = (
            self._leap(b, *plan, a, self._lines(a)) for a, b in zip(*pairs, strict=True)
        )
        moved, levels, final = (
            np.concatenate(a)[: len(positions)] for a in zip(*results, strict=True)
        )
        return moved[:, : self.n_offsets], _finite(levels), final[:, : self.n_offsets]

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


def _finite(levels: Array) -> Array:
    return np.where(np.abs(levels) < 1e290, levels, -np.inf)


def _leap(
    momenta: jax.Array,
    step: jax.Array,
    count: jax.Array,
    positions: jax.Array,
    lines: tuple[Lines, ...] | None,
    regression: Regression,
) -> Any:
    def one(walker: Any) -> Any:
        momentum, position, own_lines = walker
        own, tail = jnp.split(position, [regression.size])

        def level(tail: jax.Array) -> jax.Array:
            return regression.log_posterior(jnp.concatenate([own, tail]), jnp, own_lines)

        def advance(index: jax.Array, carry: Any) -> Any:
            tail = carry[0] + step * (index > 0) * carry[2]
            height, slope = jax.value_and_grad(level)(tail)
            kick = jnp.where((index > 0) & (index < count), step, step / 2)
            return tail, height, carry[2] + kick * slope

        return jax.lax.fori_loop(0, count + 1, advance, (tail, jnp.zeros(()), momentum))

    return jax.lax.map(one, (momenta, positions, lines))


def _levels(
    positions: jax.Array, lines: tuple[Lines, ...] | None, regression: Regression
) -> jax.Array:
    return jax.lax.map(
        lambda one: regression.log_posterior(one[0], jnp, one[1]), (positions, lines)
    )
