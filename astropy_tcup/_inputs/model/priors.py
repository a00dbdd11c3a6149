"""Users' NumPyro distributions for single numbers."""

from typing import Any

import numpy as np

from ..._model.user_prior import UserPrior
from ..settings import is_distribution
from .recipes import decode_prior, encode_prior


def support(name: str, prior: Any) -> tuple[float, float]:
    """The ends of a prior's range, if it is one that we can sample."""
    if not is_distribution(prior):
        raise TypeError(f"{name} must be a NumPyro distribution, not {prior!r}.")
    if prior.shape() != ():
        raise ValueError(f"{name} must describe one number, but has shape {prior.shape()}.")
    if prior.support.is_discrete or type(prior).__name__ == "Delta":
        raise ValueError(f"{name} must be continuous, which {type(prior).__name__} is not.")
    return (
        float(getattr(prior.support, "lower_bound", -np.inf)),
        float(getattr(prior.support, "upper_bound", np.inf)),
    )


def read_prior(name: str, prior: Any) -> UserPrior:
    """A distribution as the core takes it."""
    return UserPrior.of(prior, support(name, prior))


def in_double_precision(prior: Any) -> Any:
    """The prior, rebuilt if JAX rounded any of it to single precision as it was made."""
    if not is_distribution(prior):
        return prior
    import jax

    if not any(np.asarray(leaf).dtype == np.float32 for leaf in jax.tree.leaves(prior)):
        return prior
    recipe = encode_prior(prior)
    return decode_prior(recipe) if isinstance(recipe, dict) else prior


def rescaled(name: str, prior: Any, factor: float, offset: float = 0.0) -> Any:
    """The distribution of ``factor * value + offset``."""
    low, high = support(name, prior)
    if factor == 1 and offset == 0:
        return prior
    from .rescaled import Rescaled

    return Rescaled(
        prior, factor, offset, *sorted(factor * end + offset for end in (low, high))
    )
