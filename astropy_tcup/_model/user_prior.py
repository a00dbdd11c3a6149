"""A user's NumPyro distribution for one number."""

import copy
import io
import pickle
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

_LIBRARIES = ("astropy_tcup", "builtins", "copyreg", "jax", "jaxlib", "numpy", "numpyro")


@dataclass(frozen=True)
class UserPrior:
    """It is compiled in. Equal ones compare equal, and so share a compilation."""

    distribution: Any = field(compare=False)
    support: tuple[float, float] = field(compare=False)
    fingerprint: object

    @classmethod
    def of(cls, distribution: Any, support: tuple[float, float]) -> "UserPrior":
        stream = io.BytesIO()
        try:
            _LibraryPickler(stream).dump(distribution)
        except (pickle.PicklingError, AttributeError, TypeError):
            return cls(distribution, support, object())
        return cls(distribution, support, stream.getvalue())

    def centre(self) -> float:
        """Its mean, or NaN if it does not say."""
        return self._moment("mean")

    def std(self) -> float:
        """Likewise, its standard deviation."""
        return float(self._moment("variance") ** 0.5)

    def _moment(self, name: str) -> float:
        try:  # on a copy, since a distribution may keep what it works out
            return float(getattr(copy.deepcopy(self.distribution), name))
        except (NotImplementedError, AttributeError, TypeError):
            return float("nan")


class _LibraryPickler(pickle.Pickler):
    """Refuses the user's own code, which a notebook can redefine under one name."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _LIBRARIES:
            raise pickle.PicklingError
        return NotImplemented
