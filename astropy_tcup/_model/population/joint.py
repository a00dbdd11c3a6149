"""A population of Gaussians that is sampled along with the relation."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..data import AnyArray, Array, Scaling
from ..part import RoughFit, Unknown, Values
from ..trees import compiled_in, host_only
from .fixed import Population
from .gaussians import Mixture

__all__ = ["Gaussians", "JointPopulation", "mixture_in", "mixture_values"]

# No parameter of a model can have a dot in its name.
_NAMES = tuple(f"population.{field}" for field in Mixture._fields)


def mixture_values(mixture: Mixture) -> Values:
    """A mixture, or draws of one, by name."""
    return dict(zip(_NAMES, mixture, strict=True))


def mixture_in(values: Values) -> Mixture | None:
    """The inverse of `mixture_values`."""
    return Mixture(*(values[name] for name in _NAMES)) if _NAMES[0] in values else None


@dataclass(frozen=True)
class JointPopulation(Population):
    """Its ``distribution`` is only where the sampler starts.

    Its draws are kept, but not reported or diagnosed: Gaussians swap labels harmlessly.
    """

    #: Whether several Gaussians keep their shape, and are only moved and stretched.
    rigid: bool = host_only(default=False)

    @property
    def fixed(self) -> None:
        return None

    def sampled(self, values: Values) -> Mixture:
        return Mixture(*(values[name] for name in _NAMES))

    def typical(self) -> Values:
        assert isinstance(self.distribution, Mixture)
        return mixture_values(self.distribution)

    def unknowns(self, rough: RoughFit) -> tuple[Unknown, ...]:
        assert isinstance(self.distribution, Mixture)
        mean, std = rough.scaling.mean[:-1, None], rough.scaling.std[:-1, None]
        blur = rough.split and np.diag(rough.split.blur[:-1])[..., None]
        count = len(self.distribution.weights)
        if self.rigid and count > 1:
            return (RigidMixture(self.distribution, mean, std, blur),)
        # With few members, a Gaussian's posterior is a funnel with several modes, so it is
        # held where the deconvolution put it. Just over one member for each parameter still
        # left NUTS diverging, so we ask for over two.
        n_parameters = (len(mean) + 1) * (len(mean) + 2) // 2
        members = np.round(rough.size * self.distribution.weights)
        n_free = max(1, int(np.sum(members > 2 * n_parameters)))
        held = None
        if n_free < count:
            held = _by_weight(self.distribution, slice(n_free, None))
        return (Gaussians(mean, std, blur, n_free, self.distribution, held),)

    def restore(self, values: Values, scaling: Scaling) -> Values:
        return mixture_values(self.sampled(values).restored(scaling))

    def scale(self, draws: Values, scaling: Scaling) -> Values:
        return mixture_values(self.sampled(draws).scaled(scaling))


@dataclass(frozen=True)
class Gaussians(Unknown):
    """Widths are the diagonal of each Cholesky factor; tilts lie below it."""

    mean: AnyArray  # (K, 1), of the inputs: the paper's origin
    std: AnyArray  # (K, 1), the paper's units
    blur: AnyArray | None  # (K, K, 1), added to every covariance
    count: int = compiled_in()
    guess: Mixture = host_only()
    held: Mixture | None = None  # further Gaussians, which are not sampled

    diagnosed = ()

    @property
    def size(self) -> int:
        n_inputs = len(self.mean)
        return self.count * (n_inputs + 1) * (n_inputs + 2) // 2 - 1

    def prior(self, values: Values) -> None:
        """Weak, in the paper's units, and the same for every Gaussian."""
        from numpyro import distributions as dist
        from numpyro import sample

        weights, means, _ = (values[name][..., : self.count] for name in _NAMES)
        rows = np.tril_indices(len(self.mean), -1)[0]
        widths, tilts = values["population.widths"], values["population.tilts"]
        shares = weights / weights.sum()
        sample("weights", dist.Dirichlet(np.full(self.count, 2.0)), obs=shares)
        sample("means", dist.Normal(0.0, 2.0), obs=(means - self.mean) / self.std)
        # This has no density at zero width, where the slope would be undefined.
        sample("widths", dist.Gamma(2.0, rate=1.0), obs=widths / self.std)
        sample("tilts", dist.Normal(0.0, 1.0), obs=tilts / self.std[rows])

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        count, n_inputs = self.count, len(self.mean)
        odds = xp.exp(xp.concatenate([raw[..., : count - 1], 0 * raw[..., :1]], axis=-1))
        weights = odds / odds.sum(axis=-1, keepdims=True)
        table = raw[..., count - 1 :].reshape(*raw.shape[:-1], -1, count)
        means, tilts = table[..., :n_inputs, :], table[..., 2 * n_inputs :, :]
        log_widths = table[..., n_inputs : 2 * n_inputs, :]
        widths = xp.exp(log_widths)

        rows, columns = _triangle(n_inputs)
        slots = np.zeros((n_inputs, n_inputs, len(rows), 1))
        slots[rows, columns, np.arange(len(rows))] = 1
        entries = xp.concatenate([widths, tilts], axis=-2)
        factor = (slots * entries[..., None, None, :, :]).sum(axis=-2)
        covs = (factor[..., :, None, :, :] * factor[..., None, :, :, :]).sum(axis=-2)
        if self.blur is not None:
            covs = covs + self.blur
        mixture = Mixture(weights, means, covs)
        if self.held is not None:
            mixture = _joined(mixture, self.held, xp)
        values = mixture_values(mixture)
        values |= {"population.widths": widths, "population.tilts": tilts}
        return values, xp.log(weights).sum() + log_widths.sum()

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        """Near the guess, with no Gaussian collapsed."""
        n_inputs = len(self.mean)
        guess = rough.split.population if rough.split else self.guess
        guess = _by_weight(guess, slice(self.count))
        factor = np.linalg.cholesky(guess.covs.T + 0.01 * np.eye(n_inputs))
        entries = factor[:, *_triangle(n_inputs)].T
        entries[:n_inputs] = np.log(entries[:n_inputs])
        logits = np.log(guess.weights + 0.01)
        position = np.concatenate([logits[:-1] - logits[-1], *guess.means, *entries])
        return position, np.full(self.size, 2 / np.sqrt(rough.size))


@dataclass(frozen=True)
class RigidMixture(Unknown):
    """A mixture whose mean and width are sampled along each input, with the same priors.

    Free Gaussians trade places with one another, and with a background. That costs NUTS
    ten times the steps, and tells nothing of the relation.
    """

    shape: Mixture
    mean: AnyArray  # each as in `Gaussians`
    std: AnyArray
    blur: AnyArray

    diagnosed = ()

    @property
    def size(self) -> int:
        return 2 * len(self.mean)

    def prior(self, values: Values) -> None:
        from numpyro import distributions as dist
        from numpyro import sample

        centre, widths = values["population.centre"], values["population.widths"]
        sample("means", dist.Normal(0.0, 2.0), obs=(centre - self.mean) / self.std)
        sample("widths", dist.Gamma(2.0, rate=1.0), obs=widths / self.std)

    def constrain(self, raw: AnyArray, xp: ModuleType) -> tuple[Values, AnyArray]:
        centre, log_widths = (
            raw[..., : len(self.mean), None],
            raw[..., len(self.mean) :, None],
        )
        (weights, means, covs), widths = self.shape, xp.exp(log_widths)
        mean, variance = (moment[:, None] for moment in self.shape.moments())
        stretch = widths / xp.sqrt(variance)
        mixture = Mixture(
            xp.broadcast_to(weights, (*raw.shape[:-1], len(weights))),
            centre + stretch * (means - mean),
            stretch[..., None] * stretch[..., None, :, :] * covs + self.blur,
        )
        own = {"population.centre": centre, "population.widths": widths}
        return mixture_values(mixture) | own, log_widths.sum()

    def start(self, rough: RoughFit) -> tuple[Array, Array]:
        assert rough.split is not None
        mean, variance = rough.split.population.moments()
        position = np.concatenate([mean, np.log(variance + 0.01) / 2])
        return position, np.full(self.size, 1 / np.sqrt(rough.size))


def _by_weight(mixture: Mixture, ranks: slice) -> Mixture:
    """Some of its Gaussians, counted from the one with most members."""
    chosen = np.argsort(-mixture.weights)[ranks]
    return Mixture(*(field[..., chosen] for field in mixture))


def _joined(free: Mixture, held: Mixture, xp: ModuleType) -> Mixture:
    """One mixture, in which the free Gaussians share the weight that the others leave."""
    free = free._replace(weights=free.weights * (1 - held.weights.sum()))
    fields = []
    for first, second in zip(free, held, strict=True):
        for_each_draw = xp.broadcast_to(second, (*first.shape[:-1], second.shape[-1]))
        fields.append(xp.concatenate([first, for_each_draw], axis=-1))
    return Mixture(*fields)


def _triangle(size: int) -> tuple[Array, Array]:
    rows, columns = np.tril_indices(size, -1)
    return np.append(np.arange(size), rows), np.append(np.arange(size), columns)
