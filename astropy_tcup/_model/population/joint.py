"""A population of Gaussians that is sampled along with the relation (Kelly 2007).

In the paper's scaled units, each Gaussian's covariance has the Cholesky factor L, and::

    weights              ~ Dirichlet(2)
    means                ~ Normal(0, 2)
    diagonal of L        ~ Gamma(shape 2, rate 1)
    below that diagonal  ~ Normal(0, 1)

The gamma prior has no density at a width of zero, where the slope would be undefined.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ..arrays import AnyArray
from ..data import Scaling
from ..part import RoughFit, Values
from ..stated_prior import StatedPrior
from ..trees import compiled_in
from .fixed import Population
from .gaussians import Mixture, variance_floor

# No parameter of a user's model can have a dot in its name.
_NAMES = tuple(f"population.{field}" for field in Mixture._fields)
_SHARES, _CENTRES, _WIDTHS, _TILTS = (
    f"population.standard_{name}" for name in ("weights", "means", "widths", "tilts")
)
#: The numbers in the priors above, which `sample` and `gaussian_priors` must share.
CENTRE_SD, WIDTH_SHAPE, _CONCENTRATION = 2.0, 2.0, 2.0
_MARGIN = 0.01  # added to a starting weight or variance, so that none starts collapsed


def mixture_values(mixture: Mixture) -> Values:
    """A mixture, or draws of one, by name."""
    return dict(zip(_NAMES, mixture, strict=True))


def mixture_in(values: Values) -> Mixture | None:
    """The inverse of `mixture_values`."""
    return Mixture(*(values[name] for name in _NAMES)) if _NAMES[0] in values else None


@dataclass(frozen=True)
class JointPopulation(Population):
    """Its ``distribution`` is only a first guess.

    Its draws are kept, but not reported or diagnosed: Gaussians swap labels harmlessly.
    """

    n_free: int = compiled_in(default=1)  # Gaussians
    # Overlapping Gaussians trade weight along a bent ridge, which is slow to sample and
    # tells nothing of the relation. So by default the weights stay as first guessed.
    free_weights: bool = compiled_in(default=True)
    weights: AnyArray = None  # (n_free,), that guess
    held: Mixture | None = None  # further ones, which are not sampled
    floor: AnyArray = 0.0  # added to every covariance; see `variance_floor`

    @property
    def fixed(self) -> None:
        return None

    def with_priors(self, rough: RoughFit) -> Population:
        # With few members, a Gaussian's posterior is a funnel with several modes, so it is
        # held where the deconvolution put it. Just over one member for each parameter still
        # left NUTS diverging, so we ask for over two.
        guess, n_inputs = self._guess(rough), len(rough.data.inputs)
        members = np.round(rough.data.size * guess.weights)
        n_free = max(1, int(np.sum(members > (n_inputs + 1) * (n_inputs + 2))))
        held = _by_weight(guess, slice(n_free, None)) if n_free < len(members) else None
        weights = _by_weight(guess, slice(n_free)).weights
        own: Any = {"n_free": n_free, "weights": weights / weights.sum(), "held": held}
        return replace(self._with_floor(rough), **own)

    def _guess(self, rough: RoughFit) -> Mixture:
        guess = rough.members.population if rough.members else self.distribution
        assert isinstance(guess, Mixture)
        return guess

    def _with_floor(self, rough: RoughFit) -> Self:
        if rough.members is None:  # the inputs' errors are floor enough
            return self
        return replace(self, floor=np.diag(variance_floor(rough.data)[:-1])[..., None])

    def _centres_and_widths(self, scaling: Scaling) -> tuple[AnyArray, AnyArray]:
        """Scaled, each (K, n_free)."""
        mean, std = scaling.mean[:-1, None], scaling.std[:-1, None]
        shape = len(mean), self.n_free
        centre, width = dist.Normal(0.0, CENTRE_SD), dist.Gamma(WIDTH_SHAPE, 1.0)
        centres = numpyro.sample(_CENTRES, centre.expand(shape).to_event())
        widths = numpyro.sample(_WIDTHS, width.expand(shape).to_event())
        return mean + std * centres, std * widths

    def sample(self, values: Values, scaling: Scaling) -> Values:
        weights = self.weights
        if self.free_weights and self.n_free > 1:
            shares = dist.Dirichlet(np.full(self.n_free, _CONCENTRATION))
            weights = numpyro.sample(_SHARES, shares)
        means, widths = self._centres_and_widths(scaling)
        identity = np.eye(len(means))
        factor = identity[..., None] * widths
        if len(means) > 1:
            rows, columns = np.tril_indices(len(means), -1)
            prior = dist.Normal().expand((len(rows), self.n_free)).to_event()
            places = identity[:, None, rows, None] * identity[:, columns, None]
            tilts = (places * numpyro.sample(_TILTS, prior)).sum(axis=2)
            factor += scaling.std[:-1, None, None] * tilts
        mixture = Mixture(
            weights, means, (factor[:, None] * factor).sum(axis=2) + self.floor
        )
        if self.held is not None:  # the others share the weight that these leave
            mixture = mixture._replace(weights=weights * (1 - self.held.weights.sum()))
            pairs = zip(mixture, self.held, strict=True)
            mixture = Mixture(*(jnp.concatenate(pair, axis=-1) for pair in pairs))
        return _recorded(mixture.restored(scaling))

    def stated_priors(self, scaling: Scaling) -> list[StatedPrior]:
        stated = gaussian_priors("population's", scaling, range(len(scaling.std) - 1))
        if self.free_weights and self.n_free > 1:
            name = "weights of the population's Gaussians"
            stated.append(
                StatedPrior.of(name, None, "Dirichlet", concentration=_CONCENTRATION)
            )
        return stated

    def start(self, rough: RoughFit) -> Values:
        guess = _by_weight(self._guess(rough), slice(self.n_free))
        return _as_sites(guess, rough.scaling)

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        mixture = mixture_in(values)
        population = mixture.scaled(scaling) if mixture else self.distribution
        assert isinstance(population, Mixture)
        return ingredients._replace(
            population=self.for_objects(population, values, scaling)
        )

    def for_objects(self, mixture: Mixture, values: Values, scaling: Scaling) -> Mixture:
        """The population of each object. Here they all have the same one."""
        return mixture.for_all_objects()


@dataclass(frozen=True)
class RigidPopulation(JointPopulation):
    """A mixture of fixed shape, of which only the mean and width are sampled.

    It serves the members in a fit with a background. Free Gaussians would trade places with
    the background, which costs NUTS ten times the steps and tells nothing of the relation.
    """

    def with_priors(self, rough: RoughFit) -> Population:
        if len((guess := self._guess(rough)).weights) == 1:
            return JointPopulation(guess).with_priors(rough)
        return replace(self._with_floor(rough), held=guess)

    def sample(self, values: Values, scaling: Scaling) -> Values:
        assert self.held is not None
        centre, width = self._centres_and_widths(scaling)
        (weights, means, covs), (mean, variance) = self.held, self.held.moments()
        factor = width / jnp.sqrt(variance[:, None])
        means = centre + factor * (means - mean[:, None])
        mixture = Mixture(weights, means, factor[:, None] * factor * covs + self.floor)
        return _recorded(mixture.restored(scaling))

    def start(self, rough: RoughFit) -> Values:
        mean, variance = self._guess(rough).moments()
        whole = Mixture(np.ones(1), mean[:, None], np.diag(variance)[..., None])
        return _as_sites(whole, rough.scaling)


def gaussian_priors(whose: str, scaling: Scaling, axes: Iterable[int]) -> list[StatedPrior]:
    """Those of the mean and the Cholesky factor of a Gaussian, on these inputs."""
    stated = []
    for row, axis in enumerate(axes):
        mean, std = scaling.moments()[axis]
        stated += [
            StatedPrior.normal(whose + " mean {}", axis, mean, CENTRE_SD * std),
            StatedPrior.of(
                whose + " width in {}", axis, "Gamma", shape=WIDTH_SHAPE, scale=std
            ),
        ]
        if row:
            name = whose + " change in {} for one sigma of an earlier input"
            stated.append(StatedPrior.normal(name, axis, 0, std))
    return stated


def _recorded(mixture: Mixture) -> Values:
    return {
        name: numpyro.deterministic(name, a) for name, a in mixture_values(mixture).items()
    }


def _by_weight(mixture: Mixture, ranks: slice) -> Mixture:
    """Some of its Gaussians, counted from the one with most members."""
    chosen = np.argsort(-mixture.weights)[ranks]
    return Mixture(*(field[..., chosen] for field in mixture))


def _as_sites(mixture: Mixture, scaling: Scaling) -> Values:
    mean, std, size = scaling.mean[:-1, None], scaling.std[:-1, None], len(mixture.means)
    factor = np.linalg.cholesky(mixture.covs.T + _MARGIN * np.eye(size)) / std
    return {
        _SHARES: (mixture.weights + _MARGIN) / (mixture.weights + _MARGIN).sum(),
        _CENTRES: (mixture.means - mean) / std,
        _WIDTHS: np.einsum("mkk->km", factor),
        _TILTS: factor[:, *np.tril_indices(size, -1)].T,
    }
