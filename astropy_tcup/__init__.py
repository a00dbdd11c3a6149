"""Robust Bayesian line fitting (t-cup) as an astropy fitter."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# astropy imports our fitters, as entry points, at the end of this module. It has to
# start first, or it would find them half defined.
import astropy.modeling.fitting  # noqa: F401

from ._version import __version__ as __version__
from .exceptions import (
    ComparisonWarning,
    ConvergenceWarning,
    DataWarning,
    NoisyInputWarning,
    PriorWarning,
    TcupWarning,
    UnconstrainedWarning,
)
from .fitters import NcupFitter, TcupFitter
from .models import BrokenLine1D, Hyperplane
from .uncertainty import AsymmetricError

if TYPE_CHECKING:
    from ._results.comparison import compare
    from ._results.files.storage import load, save
    from ._results.posterior import Posterior
    from .likelihood import Likelihood

__all__ = [
    "AsymmetricError",
    "BrokenLine1D",
    "ComparisonWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Hyperplane",
    "Likelihood",
    "NcupFitter",
    "NoisyInputWarning",
    "Posterior",
    "PriorWarning",
    "TcupFitter",
    "TcupWarning",
    "UnconstrainedWarning",
    "compare",
    "load",
    "save",
]

# Every astropy.modeling user imports this package, so the rest waits to be asked for.
_LAZY = {
    "Likelihood": ".likelihood",
    "Posterior": "._results.posterior",
    "compare": "._results.comparison",
    "load": "._results.files.storage",
    "save": "._results.files.storage",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(".plot", __name__)
    if name in _LAZY:
        return getattr(import_module(_LAZY[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
