"""The scatter changes along the relation: it is heteroscedastic.

The check correlates the sizes of the scores with the ranks of each input. The warning is
for a fit that allows for this, but whose scatter changes too much within an input's error
bar.
"""

import numpy as np

from ..._inputs.model.knots import is_broken_line
from ..._model.arrays import Array
from ..finding import Evidence, Finding, Fit
from ..p_values import bonferroni, normal_ranks, p_beyond, signed_ranks

# The change in ln width across an error bar, beyond which coverage fell in
# docs/calibration.rst.
_MAX_CHANGE = 0.25


def check(evidence: Evidence) -> Finding:
    record, (scores, _, inputs, _, share, member, _) = evidence[:2]
    if record.settings["scatter"] == "varying":
        return Finding.skipped("the fit already has it")
    sizes, weight = np.abs(signed_ranks(scores)), share * member
    sizes = (sizes - sizes.mean()) / sizes[0].std(ddof=1)
    trends = np.array([normal_ranks(row) for row in inputs])
    trends = (trends - np.average(trends, axis=1, weights=weight)[:, None]) * weight
    lengths = np.linalg.norm(trends, axis=1, keepdims=True)
    p_values = p_beyond(trends / np.where(lengths > 0, lengths, 1.0) @ sizes.T)
    axis = int(p_values.argmin())

    form = record.settings["scatter"]
    instead = f" in place of {form!r}" * (form != "constant")
    if form == "constant" and is_broken_line(record.model):
        instead = ' or "segments"'
    free = ", with sigma_68 left free" * (record.settings["sigma_68"] is not None)
    return Finding(
        f"The scatter changes with {record.observations.names[axis]}. "
        f'Use scatter="varying"{instead}{free}.',
        p_value=bonferroni(p_values),
        effect=_log_sizes(scores, inputs, trends[axis]),
    )


def _log_sizes(scores: Array, inputs: Array, trend: Array) -> Array:
    """The part of the log of the scores' sizes that follows this trend.

    The fit misses the quiet end of a fan by more than its width, so we weight it anew.
    """
    mean, variance = scores.mean(axis=0), scores.var(axis=0)
    design, effect = np.vstack([np.ones(len(mean)), inputs]).T, np.zeros(len(mean))
    for _ in range(3):
        weight = np.exp(-effect)
        rest = mean - design @ np.linalg.lstsq(design * weight[:, None], mean * weight)[0]
        logs = np.log(rest**2 + variance * np.minimum(1, weight**-2) + 1e-9) / 2
        effect = trend * (trend @ (logs - logs.mean())) / (trend @ trend or 1.0)
    return effect


def warning(fit: Fit) -> Finding | None:
    regression, total = fit.regression, 0.0
    if fit.record.settings["scatter"] != "varying" or not regression.noisy.size:
        return None
    for chunk in regression.chunks():
        own = chunk.predict(fit.central)
        slopes, cov = own.ingredients.sigma_slopes[:, 0], own.components.cov[:-1, :-1]
        total += np.einsum("i,ijcn,j,cn", slopes, cov, slopes, own.weights)
    if not (change := np.sqrt(abs(total) / regression.data.size)) > _MAX_CHANGE:
        return None
    return Finding(
        f"The scatter changes by a factor of {np.exp(change):.1f} within a typical error "
        "of the inputs, and scatter='varying' takes its average there. Treat the scatter "
        "and its slope as approximate."
    )
