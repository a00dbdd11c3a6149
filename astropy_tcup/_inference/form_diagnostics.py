"""Where a varying or an orthogonal scatter stops being right."""

from typing import Any

import numpy as np
from scipy.special import softmax

from .._model.data import Array
from .._model.likelihood.pointwise import Likelihood
from .._model.measurement.components import matched_components
from .._model.part import Values
from .._model.scatter.orthogonal import Orthogonal
from .._model.scatter.varying import Varying

__all__ = ["diagnose_form"]


def diagnose_form(likelihood: Likelihood, values: Values, terms: Array) -> dict[str, Any]:
    """Fields of `ModelDiagnostics`, for one central point and the draws of the terms."""
    form = likelihood.form
    if isinstance(form, Varying) and likelihood.population.noisy:
        return {"width_blur": _width_blur(likelihood, form, values)}
    if isinstance(form, Orthogonal):
        normals = np.column_stack([-terms[:, 1:] * form.aspect, np.ones(len(terms))])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        sides = normals @ np.linalg.eigh(normals.T @ normals)[1][:, -1] > 0
        return {
            "overturned": float(min(sides.mean(), 1 - sides.mean())),
            "tilt_bias": _tilt_bias(likelihood, form, values, terms[:, 1:]),
        }
    return {}


def _width_blur(likelihood: Likelihood, form: Varying, values: Values) -> float:
    """The rms change in ln width across what is unknown of a true input."""
    total = 0.0
    for rows, components in likelihood.chunks():
        finished, _, distances = likelihood.at(values, rows, components)
        variance = form.log_variance(form.prepare(values), finished)
        total += (softmax(distances.log_weight, axis=0) * variance).sum()
    return float(np.sqrt(max(total, 0.0) / likelihood.data.size))


def _tilt_bias(
    likelihood: Likelihood, form: Orthogonal, values: Values, slopes: Array
) -> float:
    """In posterior sigmas, how far errors that are oblique to the plane have turned it.

    Such errors move objects along the plane and across it together. With no population to
    say so, the likelihood's gradient has a mean that is not zero, which is summed here.
    """
    centre, cov = (
        np.median(slopes, axis=0),
        matched_components(likelihood.data).cov[:, :, 0],
    )
    lever = np.append(-centre, 1.0)
    shared = np.einsum("ijn,j->in", cov, lever)
    known, turned = lever @ shared, centre * form.aspect**2
    mean = shared[:-1] + known * (turned / (1 + turned @ centre))[:, None]
    score = (mean / (known + likelihood.scatter.width(values) ** 2)).sum(axis=1)
    return float(np.ptp(np.quantile(slopes @ score, [0.16, 0.84])) / 2)
