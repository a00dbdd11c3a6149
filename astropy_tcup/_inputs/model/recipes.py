"""NumPyro's own distributions by name and arguments, from which they can be rebuilt."""

import inspect
from typing import Any

import numpy as np

from ..._inference.runtime.shield import float64
from ..settings import is_distribution, is_xdgmm


def encode_prior(prior: Any) -> Any:
    """A recipe for a distribution, or failing that a description of it."""
    kind = type(prior)
    if is_xdgmm(prior):
        return f"XDGMM(n_components={prior.n_components})"
    if not is_distribution(prior):
        return prior
    try:
        recipe = _recipe(prior)
        decode_prior(recipe)
    except (AttributeError, TypeError, ValueError):
        return f"{kind.__module__}.{kind.__qualname__}"
    return recipe


def decode_prior(recipe: Any) -> Any:
    """The inverse of `encode_prior`. A description stays a string."""
    if not isinstance(recipe, dict):
        return recipe
    arguments = {name: decode_prior(value) for name, value in recipe["arguments"].items()}
    with float64():
        return _find(recipe["distribution"])(**arguments)


def _find(name: str) -> Any:
    import numpyro.distributions as dist

    from .rescaled import Rescaled

    kind = Rescaled if name == "Rescaled" else getattr(dist, name)
    if not issubclass(kind, dist.Distribution):
        raise TypeError(f"{name} is not a distribution.")
    return kind


def _recipe(value: Any) -> Any:
    if not is_distribution(value):
        array = np.asarray(value)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"{value!r} is not a number.")
        return array.item() if array.ndim == 0 else array
    kind = type(value)
    if _find(kind.__name__) is not kind:
        raise TypeError(f"{kind} is not one of NumPyro's own.")
    # The last two are other forms of a multivariate normal's covariance.
    skipped = ("self", "validate_args", "covariance_matrix", "precision_matrix")
    names = [n for n in inspect.signature(kind.__init__).parameters if n not in skipped]
    return {
        "distribution": kind.__name__,
        "arguments": {name: _recipe(getattr(value, name)) for name in names},
    }
