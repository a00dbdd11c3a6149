"""A default prior as a paper would state it.

Most defaults are scaled to the data, and cannot be worked out again from a saved fit. So
each part of the model states its own, and the fit keeps them for `Posterior.describe`.
tests/results/test_description.py compares them with the distributions that are sampled.
"""

from math import floor, inf, isfinite, log10
from typing import Any, NamedTuple, Self


class StatedPrior(NamedTuple):
    """``name ~ family(arguments)``, in the data's units, and then any remark."""

    name: str  # with "{}" in place of the label of the axis in ``unit_of``, if it needs one
    unit_of: str | int | None  # the reported name, or the axis, whose unit it has
    family: str  # empty if the remark says it all
    arguments: dict[str, float]
    remark: str = ""
    #: The mean gains each of these factors times the parameter of that name.
    terms: dict[str, float] | None = None
    bounds: tuple[float, float] = (-inf, inf)

    @classmethod
    def of(
        cls, name: str, unit_of: Any, family: str, remark: str = "", **arguments: Any
    ) -> Self:
        """For a family whose arguments need only three digits."""
        own = {key: float(f"{value:.3g}") for key, value in arguments.items()}
        return cls(name, unit_of, family, own, remark)

    @classmethod
    def normal(
        cls, name: str, unit_of: Any, mean: Any, sd: Any, bounds: Any = (-inf, inf)
    ) -> Self:
        own = {"mean": rounded(mean, sd), "sd": rounded(sd, sd)}
        low, high = (rounded(end, sd / 100) for end in bounds)
        return cls(name, unit_of, "Normal", own, bounds=(low, high))

    @classmethod
    def uniform(cls, name: str, unit_of: Any, bounds: Any) -> Self:
        low, high = (rounded(end, (bounds[1] - bounds[0]) / 100) for end in bounds)
        return cls(name, unit_of, "Uniform", {"low": low, "high": high})

    @classmethod
    def words(cls, remark: str) -> Self:
        """For a factor that has no simple formula."""
        return cls("", None, "", {}, remark)


def rounded(value: Any, size: Any) -> float:
    """To the decimal place that gives ``size`` three digits, if it has any."""
    if not (isfinite(value) and 0 < size < inf):
        return float(value)
    return round(float(value), 2 - floor(log10(size))) + 0.0  # which clears a sign from 0
