"""A user's distribution, as part of the key for a compilation."""

import io
import pickle
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

__all__ = ["Prior"]

_LIBRARIES = ("astropy_tcup", "builtins", "copyreg", "jax", "jaxlib", "numpy", "numpyro")


@dataclass(frozen=True)
class Prior:
    """Equal ones compare equal, and so share a compilation."""

    distribution: Any = field(compare=False)
    fingerprint: object

    @classmethod
    def of(cls, distribution: Any) -> "Prior":
        stream = io.BytesIO()
        try:
            _LibraryPickler(stream).dump(distribution)
        except (pickle.PicklingError, AttributeError, TypeError):
            return cls(distribution, object())
        return cls(distribution, stream.getvalue())


class _LibraryPickler(pickle.Pickler):
    """Refuses the user's own code, which a notebook can redefine under one name."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _LIBRARIES:
            raise pickle.PicklingError
        return NotImplemented
