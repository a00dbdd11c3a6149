"""The data do not measure a parameter: its posterior is nearly as wide as its prior."""

from collections.abc import Iterator

import numpy as np

from ..._model.relation.prior import VARIABLES
from ..._model.shared.effects import BY_GROUP
from ..._model.shared.varied import Varied
from ...exceptions import UnconstrainedWarning
from ..finding import Finding, Fit

# The posterior's width as a share of the prior's. The wider a prior is, the less of it a
# measured parameter could fill. The paper's are narrow for a plane, and very wide for a
# curve.
_NARROW_PRIOR, _WIDE_PRIOR, _VERY_WIDE_PRIOR = 0.8, 0.4, 0.2


def warning(fit: Fit) -> Finding | None:
    rough, draws = fit.run.setup.relation, fit.run.values[VARIABLES]
    variables, curved = rough.variables, rough.variables.to_coefficients is None
    loose = np.zeros(variables.size, bool)
    most = _VERY_WIDE_PRIOR if curved else _NARROW_PRIOR
    shares = (draws @ rough.prior.to_standard.matrix.T).std(axis=0)
    loose[rough.prior.rows] = shares > (most if rough.paper_prior else _WIDE_PRIOR)
    if curved:  # one with two bounds is uniform between them
        uniform = np.ptp(variables.bounds, axis=0) / np.sqrt(12)
        loose |= variables.default & (draws.std(axis=0) > _NARROW_PRIOR * uniform)
    found = {*np.array(variables.names)[loose], *rough.degenerate, *_in_groups(fit)}
    if not (names := [name for name in fit.record.free if name in found]):
        return None
    return Finding(
        f"The data leave {', '.join(names)} unconstrained, so the result depends on the "
        "default prior. Fix one, or give it a prior. If the errors are far larger than the "
        "spread of the data, check their unit.",
        UnconstrainedWarning,
    )


def _in_groups(fit: Fit) -> Iterator[str]:
    """The parameters that vary, and that some group's own objects do not measure."""
    if (varied := fit.regression.parts.find(Varied)) is None:
        return
    for j, (name, prior) in enumerate(zip(varied.names, varied.priors, strict=True)):
        most = {
            "normal": _WIDE_PRIOR * varied.widths[j],
            "uniform": _NARROW_PRIOR * np.ptp(varied.bounds[:, j]) / np.sqrt(12),
        }
        if fit.run.values[BY_GROUP + name].std(axis=0).max() > most.get(prior, np.inf):
            yield name
