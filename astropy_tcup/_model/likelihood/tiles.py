"""Pack components into tiles, so that one compilation serves many data sets.

A block is a run of objects, and each of its tiles holds one component of each. The
compiled code loops over the tiles in use, so neither the number of objects nor the
number of components is compiled in, and padding costs nothing.
"""

from typing import NamedTuple

import numpy as np

from ..data import AnyArray, Array
from ..measurement.components import IMPOSSIBLE, Components
from ..measurement.kernel import Kernel

__all__ = ["Objects", "Rows", "Tiles", "make_tiles"]

_SMALL = 640  # objects, up to which short tiles waste less than long ones save
#: With heavy tails, a component of less weight than this cannot matter.
_NEGLIGIBLE = 1e-12


class Objects(NamedTuple):
    """What goes into tiles. The last axis of each array is the N objects."""

    components: Components  # normalised, if the population is fixed
    limit: Array
    distance: Array  # roughly, from the relation
    power: Array  # to which each one's likelihood is raised
    measured: Components | None = None  # in all axes, if a part needs them
    kernel: Kernel | None = None
    limit_edges: Array | None = None  # see `edges_of`
    offset_index: Array | None = None  # see `Shared`


class Rows(NamedTuple):
    """Those rows of a kernel that are densities, or those that are limits."""

    kernel: Kernel  # each field is (R, B)
    edges: AnyArray  # (T + 1,), the first row of each block


class Tiles(NamedTuple):
    """The detections or the limits of a data set, as T tiles of B objects."""

    components: Components  # with T in the place of C, and B of N
    counted: AnyArray  # (T, B), by block: 0 where the last one is padded
    limit: AnyArray | None  # (T, B), as in Data; None for detections
    edges: AnyArray  # (T + 1,), the first tile of each block
    n_blocks: AnyArray
    measured: Components | None  # each tile's objects in all axes, if a part needs them
    limit_edges: AnyArray | None  # (..., T, B)
    densities: Rows | None  # if there is a kernel
    tails: Rows | None
    offset_index: AnyArray | None  # (T, B), by block


def make_tiles(objects: Objects, heavy_tailed: bool, room: int) -> tuple[Tiles, ...]:
    """Split, sort and pad the objects.

    A tile is left out if no weight in it could matter. The tiles are padded to ``room``
    times a power of two, unless that is 0.
    """
    components, limit, distance, power, measured, kernel, limit_edges, index = objects
    least = np.log(_NEGLIGIBLE if heavy_tailed else 1e-300)
    order = np.argsort(-components.log_weight, axis=0, kind="stable")
    needed = np.maximum((components.log_weight > least).sum(axis=0), 1)
    # Objects that need the same components, rows and nodes share a block.
    live = (
        None
        if kernel is None
        else kernel.log_weight > (least if heavy_tailed else IMPOSSIBLE)
    )
    ranking = np.lexsort((distance, needed * (1 if live is None else live.sum(axis=0))))
    ranking = ranking[power[ranking] != 0]
    length = 40 if len(limit) <= _SMALL else 160

    result = []
    for censored in (False, True):
        rows = ranking[(limit[ranking] != 0) == censored]
        if not (size := len(rows)):
            continue
        blocks = np.pad(rows, (0, -size % length), mode="edge").reshape(-1, length)
        edges, block, rank = _layout(needed[blocks].max(axis=1), room)
        capacity = len(block)
        members = blocks[block]
        at = order[rank[:, None], members], members
        densities = tails = None
        if kernel is not None:
            densities, tails = (
                _rows(kernel, live & ((kernel.side != 0) == tail), blocks, capacity, room)
                for tail in (False, True)
            )
        result.append(
            Tiles(
                Components(*(a[..., *at] for a in components)),
                np.pad(power[rows], (0, capacity * length - size)).reshape(-1, length),
                limit[members].astype(float) if censored else None,
                np.pad(edges, (0, capacity + 1 - len(edges))),
                np.int64(len(blocks)),
                measured and Components(*(a[..., 0, members] for a in measured)),
                None if limit_edges is None else limit_edges[:, members],
                densities,
                tails,
                None if index is None else np.resize(index[blocks], (capacity, length)),
            )
        )
    return tuple(result)


def _rows(
    kernel: Kernel, live: Array, blocks: Array, n_tiles: int, room: int
) -> Rows | None:
    """The ``live`` rows (J, N) of each block's objects, if there are any."""
    depth = live.sum(axis=0)[blocks].max(axis=1)
    if not depth.any():
        return None
    edges, block, rank = _layout(depth, 4 * room)
    members = blocks[block]
    at = np.argsort(~live, axis=0, kind="stable")[rank[:, None], members], members
    own = Kernel(*(field[at] for field in kernel))
    own = own._replace(log_weight=np.where(live[at], own.log_weight, IMPOSSIBLE))
    return Rows(own, np.pad(edges, (0, n_tiles + 1 - len(edges))))


def _layout(depth: Array, room: int) -> tuple[Array, Array, Array]:
    """For blocks of these depths: their edges, and each layer's block and rank in it."""
    edges = np.append(0, depth.cumsum())
    size = (
        int(room * 2 ** max(0, np.ceil(np.log2(edges[-1] / room)))) if room else edges[-1]
    )
    padding = (0, size - edges[-1])
    block = np.pad(np.arange(len(depth)).repeat(depth), padding)
    return edges, block, np.pad(np.arange(edges[-1]) - edges[:-1].repeat(depth), padding)
