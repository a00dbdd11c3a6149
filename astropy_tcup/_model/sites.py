"""NumPyro sites that a sampler can explore easily, whatever the data's units.

NumPyro samples in unconstrained coordinates, and by default takes a real parameter as it is
and a positive one by its logarithm. That fails for a luminosity of 1e42. So `sample` lets a
site name its own transform, in which the posterior is roughly a unit normal. This changes
neither the prior nor the posterior, and every NumPyro sampler and guide makes use of it.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import (
    AffineTransform,
    ComposeTransform,
    SoftplusTransform,
    Transform,
    biject_to,
)

from .arrays import IMPOSSIBLE, AnyArray, Array, namespace

_MAX_TRIES, _SEEDS = 1_000_000, 1000  # for a draw within bounds, and for `with_factors`


def sample(
    name: str,
    prior: Any,
    transforms: Sequence[Transform],
    bounds: Any = (-np.inf, np.inf),
    log_factor: Callable[[AnyArray], AnyArray] | None = None,
) -> Any:
    """As `numpyro.sample`, for a prior that is cut off at the bounds.

    The transforms, in order, take a real number to a value within those bounds. They must
    not depend on another site, since NumPyro's guides assume that they are constant.
    Any ``log_factor`` is a function of the value, and is added to the log of the prior.
    (A `numpyro.factor` would count as data, in ArviZ.)
    """
    support = _Support(*bounds)
    support.transform = ComposeTransform(transforms)
    return jnp.asarray(numpyro.sample(name, Bounded(prior, support, log_factor)), float)


class _Support(constraints.interval):
    transform: Transform


biject_to.register(_Support, lambda support: support.transform)


class Bounded(dist.Distribution):
    """The distribution ``prior`` within a narrower support. It is not normalised again.

    Its own draws leave out the factor, which may involve other sites; see `with_factors`.
    """

    pytree_data_fields = ("prior", "_support")
    pytree_aux_fields = ("log_factor",)

    def __init__(self, prior: Any, support: _Support, log_factor: Any = None) -> None:
        self.prior, self._support, self.log_factor = prior, support, log_factor
        super().__init__(validate_args=False)

    @property
    def support(self) -> _Support:
        return self._support

    def log_prob(self, value: AnyArray) -> AnyArray:
        log_p = self.prior.log_prob(value)
        return log_p if self.log_factor is None else log_p + self.log_factor(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> AnyArray:
        prior, low, high = self.prior, self._support.lower_bound, self._support.upper_bound
        if type(prior) is dist.Normal:
            prior = dist.TruncatedNormal(prior.loc, prior.scale, low=low, high=high)

        def redraw(state: tuple[Any, Any]) -> tuple[Any, Any]:
            tries, values = state
            new = prior.sample(jax.random.fold_in(key, tries), sample_shape)
            return tries + 1, jnp.where(self._support(values), values, new)

        def any_outside(state: tuple[Any, Any]) -> Any:
            return (state[0] < _MAX_TRIES) & ~self._support(state[1]).all()

        first = 0, jnp.asarray(prior.sample(key, sample_shape), float)
        return jnp.clip(jax.lax.while_loop(any_outside, redraw, first)[1], low, high)


def with_factors(prior: Callable[[], Any]) -> Callable[[], Any]:
    """It makes handlers, under which this model's random draws respect its sites' factors.

    We try many seeds, and choose one with a chance that is in proportion to the product of
    those factors. This is importance resampling (Rubin 1987).
    """

    @jax.jit
    def log_factors(key: Any) -> list[AnyArray]:
        with numpyro.handlers.block():
            sites = numpyro.handlers.trace(numpyro.handlers.seed(prior, key)).get_trace()
        return [
            own.log_factor(value).sum()
            for own, value in ((site.get("fn"), site["value"]) for site in sites.values())
            if isinstance(own, Bounded) and own.log_factor
            # The draws of a masked prior already stand for its factor.
            if not isinstance(own.prior, dist.MaskedDistribution)
        ]

    def handler() -> Any:
        with warnings.catch_warnings(action="ignore"):  # NumPyro warns if there is no seed
            key = numpyro.prng_key()
        if key is None or not jax.eval_shape(log_factors, key):
            return nullcontext()
        keys = jax.random.split(key, _SEEDS + 1)
        log_weights = jnp.nan_to_num(sum(jax.vmap(log_factors)(keys[1:])), nan=-np.inf)
        chosen = jax.random.categorical(keys[0], log_weights)
        return numpyro.handlers.seed(rng_seed=keys[1 + chosen])

    return handler


def either(condition: AnyArray, first: Any, second: Any) -> Any:
    """The first prior if the condition holds, and otherwise the second.

    A compiled sampler learns the condition only as it runs, so it serves for both.
    """
    if not isinstance(condition, jax.Array):
        return first if condition else second
    return _Either(condition, first, second)


class _Either:
    def __init__(self, *choice: Any) -> None:
        self._condition, *self._priors = choice

    def log_prob(self, value: AnyArray) -> AnyArray:
        return jnp.where(self._condition, *(p.log_prob(value) for p in self._priors))


def finite(bounds: Array) -> Array:
    """Bounds as `SoftClip` takes them, with a vast number in place of infinity."""
    return np.clip(bounds, IMPOSSIBLE, -IMPOSSIBLE)


class SoftClip(Transform):
    """The identity well inside two bounds, which it approaches exponentially.

    It is x + softplus(low - x) - softplus(x - high). Unlike a logit, it leaves a posterior
    that is far from the bounds just as it was.
    """

    def __init__(self, low: AnyArray, high: AnyArray) -> None:
        self.low, self.high = low, high

    def __call__(self, x: AnyArray) -> AnyArray:
        xp = namespace(x, self.low)
        return x + xp.logaddexp(self.low - x, 0) - xp.logaddexp(x - self.high, 0)

    def _inverse(self, y: AnyArray) -> AnyArray:
        return y + jnp.log(jnp.expm1(self.low - y) / jnp.expm1(y - self.high))

    def log_abs_det_jacobian(
        self, x: AnyArray, y: AnyArray, intermediates: Any = None
    ) -> Any:
        ends = jax.nn.softplus(self.low - x) + jax.nn.softplus(x - self.high)
        return jnp.log(-jnp.expm1(self.low - self.high)) - ends

    def tree_flatten(self) -> Any:
        return (self.low, self.high), (("low", "high"), {})


def log_width(guess: AnyArray, error: AnyArray, count: AnyArray) -> list[Transform]:
    """Transforms to the log of a width that adds to an error in quadrature.

    The data measure s = ln(1 + width**2 / error**2), to about 2 / sqrt(count) for that many
    objects. So we sample s in those units, through a softplus that keeps it positive. This
    serves both when the width is well measured, and when the data allow it to be zero.
    """
    # The softplus turns over within half of a unit, so that its tail towards zero is about
    # as long as the posterior's other side.
    unit, softplus = jnp.minimum(1 / jnp.sqrt(count), 0.25), SoftplusTransform()
    return [
        AffineTransform(jnp.log1p((guess / error) ** 2) / unit, 2.0),
        softplus,
        AffineTransform(0.0, unit),  # to s
        softplus.inv,  # to ln(exp(s) - 1)
        AffineTransform(jnp.log(error), 0.5),
    ]


def width_at(coordinate: Array, guess: Array, error: Array, count: Array) -> Array:
    """The width that those transforms lead to, in NumPy."""
    unit = np.minimum(1 / np.sqrt(count), 0.25)
    s = unit * np.logaddexp(np.log1p((guess / error) ** 2) / unit + 2 * coordinate, 0)
    return np.asarray(error * np.sqrt(np.expm1(s)))
