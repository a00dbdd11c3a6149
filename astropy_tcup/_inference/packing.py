"""The terms of a likelihood, made ready for compiled code."""

import numpy as np

from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.likelihood.tiles import Objects, Tiles, make_tiles
from .._model.likelihood.whitened import Whitened
from .._model.measurement.components import Components, matched_components
from .._model.measurement.inputs import passing_components, sliced_objects
from .._model.measurement.kernel import passing_kernel
from .._model.relation.curve import Curve
from .._model.shared import Integrated

__all__ = ["CUT_LEAN", "pack", "prepare"]

#: Behind a cut, the relation could sink without end as the scatter grows. So the wide
#: priors are multiplied by a typical object's chance of passing, to this power.
CUT_LEAN = 1.0


def prepare(
    likelihood: Likelihood, components: Components, distance: Array, lean: float
) -> tuple[Objects, ...]:
    """The objects, and then any chances that divide them. ``lean`` is as `CUT_LEAN`."""
    data, population, shared = likelihood.data, likelihood.population, likelihood.shared
    if isinstance(shared, Integrated):  # the components have the variances along its axes
        if not isinstance(likelihood.relation, Curve):
            components = components._replace(values=components.values @ shared.spectrum[1])
        shared = None
    needed = likelihood.form.varies or likelihood.background is not None
    measured = matched_components(data) if needed else None
    ones = np.ones(data.size)
    objects = Objects(
        components,
        data.limit,
        distance,
        ones,
        measured,
        likelihood.kernel,
        likelihood.edges,
        shared.index if shared else None,
    )
    sampled = population.noisy and population.sampled(population.typical()) is not None
    if data.cuts is None or not (sampled or data.selected):
        return (objects,)

    kernel = likelihood.passing or passing_kernel(data, likelihood.detail)
    cut = data.cuts.made.any(axis=0) if sampled else data.cuts.made[-1]
    power = -ones * cut * (1 - lean / max(cut.sum(), 2))
    chances = objects._replace(
        limit=ones, distance=kernel.shift[0], power=power, kernel=kernel
    )
    if sampled:
        chances = chances._replace(components=_parent(likelihood), limit_edges=None)
    return objects, chances


def _parent(likelihood: Likelihood) -> Components:
    """Objects whose inputs may be anywhere within the cuts."""
    data, extent = likelihood.data, likelihood.extent
    even = likelihood.form.varies or isinstance(likelihood.relation, Curve)
    if even:
        room = 2 * data.inputs.std(axis=1)
        extent = np.stack([data.inputs.min(axis=1) - room, data.inputs.max(axis=1) + room])
    return passing_components(data, likelihood.relation.features, extent, even)


def pack(
    likelihood: Likelihood, terms: tuple[Objects, ...], roomy: bool
) -> tuple[Tiles | Whitened, ...]:
    """See `make_tiles`. With ``roomy``, most data sets get the same shapes."""
    data, components = likelihood.data, terms[0].components
    if isinstance(likelihood.shared, Integrated) and isinstance(likelihood.relation, Curve):
        return (
            Whitened.of(components, components.cov[0, 0, 0], likelihood.shared.spectrum[1]),
        )
    curved = isinstance(likelihood.relation, Curve) and likelihood.population.noisy
    room = roomy * (1024 if curved or sliced_objects(data).any() else 96)
    heavy_tailed = likelihood.scatter.heavy_tailed
    return tuple(t for objects in terms for t in make_tiles(objects, heavy_tailed, room))
