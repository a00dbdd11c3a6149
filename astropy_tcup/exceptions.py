"""The package's warnings. Its errors are astropy's and Python's own."""

from astropy.utils.exceptions import AstropyUserWarning

__all__ = [
    "ComparisonWarning",
    "ConvergenceWarning",
    "DataWarning",
    "NoisyInputWarning",
    "PriorWarning",
    "TcupWarning",
    "UnconstrainedWarning",
]


class TcupWarning(AstropyUserWarning):
    """The base of all of this package's warnings."""


class ConvergenceWarning(TcupWarning):
    """The draws may not represent the posterior."""


class DataWarning(TcupWarning):
    """The data, or a later change to the model, make the result misleading."""


class PriorWarning(DataWarning):
    """A default prior has moved a result."""


class NoisyInputWarning(TcupWarning):
    """The inputs are noisy enough that the default population gives narrow intervals."""


class UnconstrainedWarning(TcupWarning):
    """A parameter's posterior is set by its default prior, and not by the data."""


class ComparisonWarning(TcupWarning):
    """Some points are too influential for the leave-one-out estimate."""
