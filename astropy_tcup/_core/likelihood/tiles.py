"""Pack components into tiles, so that one compilation serves many data sets.

A block is a run of objects, and each of its tiles holds one component of each. The
compiled code loops over the tiles in use, so neither the number of objects nor the
number of components is compiled in, and padding costs nothing.
"""

from typing import NamedTuple

import numpy as np

from ..data import AnyArray, Array
from ..measurement.components import Components

__all__ = ["Tiles", "make_tiles"]

_SMALL = 640  # objects, up to which short tiles waste less than long ones save
#: With heavy tails, a component of less weight than this cannot matter.
_NEGLIGIBLE = 1e-12


class Tiles(NamedTuple):
    """The detections or the limits of a data set, as T tiles of B objects."""

    components: Components  # with T in the place of C, and B of N
    counted: AnyArray  # (T, B), by block: 0 where the last one is padded
    limit: AnyArray | None  # (T, B), as in Data; None for detections
    edges: AnyArray  # (T + 1,), the first tile of each block
    n_blocks: AnyArray
    measured: Components | None  # each tile's objects in all axes, if a part needs them


def make_tiles(
    components: Components,
    limit: Array,
    distance: Array,
    heavy_tailed: bool,
    room: int,
    measured: Components | None = None,
) -> tuple[Tiles, ...]:
    """Split, sort and pad normalised components.

    ``distance`` is each object's rough distance from the relation. A tile is left out
    if no weight in it could matter. The tiles are padded to ``room`` times a power of
    two, unless that is 0.
    """
    least = _NEGLIGIBLE if heavy_tailed else 1e-300
    order = np.argsort(-components.log_weight, axis=0, kind="stable")
    needed = np.maximum((components.log_weight > np.log(least)).sum(axis=0), 1)
    # Objects that need the same components and nodes share a block.
    ranking = np.lexsort((distance, needed))
    length = 40 if len(limit) <= _SMALL else 160

    result = []
    for censored in (False, True):
        rows = ranking[(limit[ranking] != 0) == censored]
        if not (size := len(rows)):
            continue
        blocks = np.pad(rows, (0, -size % length), mode="edge").reshape(-1, length)
        depth = needed[blocks].max(axis=1)
        edges = np.append(0, depth.cumsum())
        capacity = _capacity(edges[-1], room) if room else edges[-1]
        padding = (0, capacity - edges[-1])
        block = np.pad(np.arange(len(blocks)).repeat(depth), padding)
        rank = np.pad(np.arange(edges[-1]) - edges[:-1].repeat(depth), padding)
        objects = blocks[block]
        at = order[rank[:, None], objects], objects
        result.append(
            Tiles(
                Components(*(a[..., *at] for a in components)),
                (np.arange(capacity * length) < size).reshape(-1, length).astype(float),
                limit[objects].astype(float) if censored else None,
                np.pad(edges, (0, capacity + 1 - len(edges))),
                np.int64(len(blocks)),
                measured and Components(*(a[..., 0, objects] for a in measured)),
            )
        )
    return tuple(result)


def _capacity(n_tiles: int, room: int) -> int:
    return int(room * 2 ** max(0, np.ceil(np.log2(n_tiles / room))))
