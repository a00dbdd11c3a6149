"""A few objects hold most of the weight, so the errors are themselves poorly known.

The sandwich variance is a sum of terms that go as the squares of the weights. So its
degrees of freedom are the effective sample size of the squares (Satterthwaite 1946).
"""

import numpy as np

from ..._model.measurement.samples import effective_size
from ..finding import Finding, Fit, rows_text

_FEW = 10  # degrees of freedom, with which a 95 % interval holds the truth 92 % of the time
_HEAVIEST, _SHARE = 3, 0.1  # objects, and the share of the weight that they must hold


def warning(fit: Fit) -> Finding | None:
    if (weights := fit.record.observations.data.weights) is None:
        return None
    heaviest = np.isin(np.arange(len(weights)), np.argsort(-weights)[:_HEAVIEST])
    share = weights[heaviest].sum() / weights.sum()
    # With nearly equal weights, the errors do not rest on the sandwich.
    if share < _SHARE or effective_size(weights**2) >= min(_FEW, len(weights) / 2):
        return None
    return Finding(
        f"A few object_weights dominate: {rows_text(fit.record, heaviest)} hold "
        f"{share:.0%} of the weight, and the {len(weights)} objects are worth "
        f"{weights.sum():.0f}. The errors then rest on those few, and may be too small. "
        "Limit the sample to where it is more complete, or if it was cut on the output, "
        "use selected_above in place of the weights."
    )
