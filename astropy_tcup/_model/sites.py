"""NumPyro sites that a sampler can explore easily, whatever the data's units.

NumPyro samples in unconstrained coordinates, and by default takes a real parameter as it is
and a positive one by its logarithm. That fails for a luminosity of 1e42. So `sample` lets a
site name its own transform, in which the posterior is roughly a unit normal. This changes
neither the prior nor the posterior, and every NumPyro sampler and guide makes use of it.
"""

from collections.abc import Sequence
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


def sample(
    name: str, prior: Any, transforms: Sequence[Transform], bounds: Any = (-np.inf, np.inf)
) -> Any:
    """As `numpyro.sample`, for a prior that is cut off at the bounds.

    The transforms, in order, take a real number to a value within those bounds. They must
    not depend on another site, since NumPyro's guides assume that they are constant.
    """
    support = _Support(*bounds)
    support.transform = ComposeTransform(transforms)
    return jnp.asarray(numpyro.sample(name, Bounded(prior, support)), float)


class _Support(constraints.interval):
    transform: Transform


biject_to.register(_Support, lambda support: support.transform)


class Bounded(dist.Distribution):
    """The distribution ``prior`` within a narrower support. It is not normalised again."""

    pytree_data_fields = ("prior", "_support")

    def __init__(self, prior: Any, support: _Support) -> None:
        self.prior, self._support = prior, support
        super().__init__(validate_args=False)

    @property
    def support(self) -> _Support:
        return self._support

    def log_prob(self, value: AnyArray) -> AnyArray:
        return self.prior.log_prob(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> AnyArray:
        prior, low, high = self.prior, self._support.lower_bound, self._support.upper_bound
        if type(prior) is dist.Normal:
            prior = dist.TruncatedNormal(prior.loc, prior.scale, low=low, high=high)
        # The first of several draws that is within the bounds.
        draws = prior.sample(key, (100, *sample_shape))
        first = self._support(draws).argmax(axis=0, keepdims=True)
        return jnp.clip(jnp.take_along_axis(draws, first, axis=0)[0], low, high)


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
