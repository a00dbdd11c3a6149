"""Whether the groups can give their width, or bear out the one that was given."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._model.data import Array
from .._model.shared.latent import Latent

__all__ = ["diagnose_groups"]

_CHANCE = 1e-4  # of a false alarm


def diagnose_groups(latent: Latent, variables: Array) -> dict[str, Any]:
    """Fields of `ModelDiagnostics`, for the relation's central variables."""
    if latent.widths is None:
        return {"spare_groups": latent.spare}
    means = latent.mean + variables @ latent.slopes
    chi2 = np.sum(means**2 * latent.precision / (1 + latent.widths**2 * latent.precision))
    if chdtrc(latent.count, chi2) > _CHANCE:
        return {}
    return {"group_excess": float(np.sqrt(chi2 / latent.count))}
