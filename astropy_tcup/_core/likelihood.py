"""The likelihood of a whole data set, laid out so that one compilation serves many."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .components import IMPOSSIBLE, Components, Lines, Mixture, condition, offsets
from .data import AnyArray, Array
from .kernel import normal_log_likelihood, t_log_likelihood
from .student import log_s68

__all__ = ["Group", "log_likelihood", "make_groups"]

_SMALL = 320  # up to this many objects, spare components cost next to nothing
_NEGLIGIBLE = np.log(1e-12)  # t tails are too heavy for such a component to matter


class Group(NamedTuple):
    """The detections or the limits of a data set, padded with copies of one object."""

    components: Components
    counted: AnyArray  # (N,), 0 for padding
    limit: AnyArray | None  # (N,), as in Data; None for detections
    tiles: AnyArray  # indices of the tiles that matter, then padding
    n_tiles: AnyArray


def make_groups(
    components: Components, limit: Array, distance: Array, copies: int, roomy: bool
) -> tuple[Group, ...]:
    """Split, sort and pad the components.

    ``distance`` is each object's rough distance from the relation. ``copies`` is how
    many components each one becomes inside the model. ``roomy`` pads to one of a few
    shapes, so that similar data sets share a compilation.
    """
    order = np.argsort(-components.log_weight, axis=0, kind="stable")
    components = Components(
        *(np.take_along_axis(a, np.broadcast_to(order, a.shape), -2) for a in components)
    )
    needed = (components.log_weight > _NEGLIGIBLE).sum(axis=0)
    # Objects that need the same components and nodes share a tile.
    ranking = np.lexsort((distance, needed))

    groups = []
    for censored in (False, True):
        rows = ranking[(limit[ranking] != 0) == censored]
        if not (size := len(rows)):
            continue
        capacity = _capacity(size, roomy)
        rows = np.pad(rows, (0, capacity - size), mode="edge")
        chosen = Components(*(a[..., rows] for a in components))
        if roomy and capacity <= _SMALL and copies == 0 and len(chosen.cov) > 1:
            chosen = _with_spares(chosen)
        counted = np.arange(capacity) < size
        matters = (np.arange(len(chosen.log_weight))[:, None] < needed[rows]) & counted
        matters = np.tile(matters, (copies or 1, 1))
        active = matters.reshape(-1, _tile_length(capacity)).any(axis=1)
        groups.append(
            Group(
                chosen,
                counted.astype(float),
                limit[rows].astype(float) if censored else None,
                np.argsort(~active, kind="stable").astype(np.uint32),
                np.int64(active.sum()),
            )
        )
    return tuple(groups)


def _tile_length(capacity: int) -> int:
    return 40 if capacity <= _SMALL else 160


def _capacity(size: int, roomy: bool) -> int:
    """80, 160, 320 and so on, which keeps clear of the round sizes that people use."""
    step = _tile_length(size)
    if roomy:
        doubled = 80 * 2 ** max(0, int(np.ceil(np.log2(size / 80))))
        step = doubled if doubled <= 20480 else doubled // 8
    return step * -(-size // step)


def _with_spares(components: Components) -> Components:
    """Pad to a multiple of four components, since the BIC's choice varies."""
    count = len(components.log_weight)
    index = np.pad(np.arange(count), (0, -count % 4))
    padded = Components(*(a[..., index, :] for a in components))
    padded.log_weight[count:] = IMPOSSIBLE
    return padded


def log_likelihood(
    group: Group,
    lines: Lines,
    sigma_68: jax.Array,
    nu: jax.Array | None,
    population: Mixture | None,
) -> jax.Array:
    """Summed over the group. A population given here is one that is being sampled."""
    components = group.components
    if population is not None:
        components = condition(components, population, jnp)
        copies = (len(population.weights), 1)
        if lines.coefficients.shape[-1] > 1:
            lines = Lines(*(jnp.tile(a, copies) for a in lines))
    log_weight, residual, variance = offsets(components, lines, jnp)
    censored = group.limit is not None
    if censored:
        residual = residual * group.limit

    if nu is None:
        terms = normal_log_likelihood(residual, variance + sigma_68**2, censored)
    else:
        tiled = (-1, _tile_length(len(group.counted)))
        terms = t_log_likelihood(
            residual.reshape(tiled),
            variance.reshape(tiled),
            sigma_68 * jnp.exp(-log_s68(nu, jnp)),
            nu,
            group.tiles,
            group.n_tiles,
            censored,
        ).reshape(residual.shape)

    terms = terms + log_weight
    if len(terms) > 1:
        peak = jax.lax.stop_gradient(terms.max(axis=0))
        terms = peak + jnp.log(jnp.exp(terms - peak).sum(axis=0))
    return (terms * group.counted).sum()
