"""A curve changes too sharply within its input's error bars for any number of slices."""

from ..finding import Finding, Fit


def warning(fit: Fit) -> Finding | None:
    if fit.run.setup.resolved:
        return None
    return Finding(
        "The model changes too sharply within the error bars of its input for an accurate "
        "integral over the true values. Treat the result as approximate."
    )
