"""Issue a warning at the line of the user's code that caused it."""

import sys
import warnings


def warn(warning: Warning) -> None:
    """As `warnings.warn`, from the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in (__package__, "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
