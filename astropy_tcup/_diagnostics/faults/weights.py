"""A few objects hold most of the weight, so the errors are themselves poorly known."""

import numpy as np

from ..finding import Finding, Fit, rows_text

# The effective sample size below which the intervals in docs/weights.rst start to fail, and
# the share of the objects that it must fall to for the weights to be the cause.
_FEW, _SHARE = 25, 1 / 2


def warning(fit: Fit) -> Finding | None:
    if (weights := fit.record.observations.data.weights) is None:
        return None
    size = weights.sum() ** 2 / (weights**2).sum()
    if size >= min(_FEW, _SHARE * len(weights)):
        return None
    heaviest = np.isin(np.arange(len(weights)), np.argsort(-weights)[:3])
    return Finding(
        f"A few object_weights dominate: the {len(weights)} objects count as only "
        f"{size:.0f}, and {rows_text(fit.record, heaviest)} hold "
        f"{weights[heaviest].sum() / weights.sum():.0%} of the weight. The intervals may be "
        "too narrow. Limit the sample to where it is more complete, or if it was cut on the "
        "output, use selected_above in place of the weights."
    )
