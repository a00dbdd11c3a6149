"""Recover what specutils and `parallel_fit_dask` take from a model before they fit it.

Both strip the units from the data and the model, and pass on a copy in which nothing shows
what was lost. The user's own model is in the caller's frame, so we read it there. If a
caller's code changes beyond recognition, the copy is fitted as it is.
"""

import sys
from collections.abc import Sequence
from itertools import product
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model
from astropy.modeling.fitting import ModelsError

from ..._model.arrays import Array
from ..._warn import warn
from ...exceptions import DataWarning
from ..data.conversions import is_rescaling, plain_unit
from .adapter import attach_unit, submodels
from .function import same_values
from .parameters import nudged, rescale_constraints
from .units import adopt_units, call_with_units

_DOMAINS = ("domain", "window")
_WORKER = "astropy.modeling", "_fit_models_to_chunk"


class ParallelFit(NamedTuple):
    """What `parallel_fit_dask` did before it sent the fitter to its workers."""

    units: tuple[Any, ...]  # that it took from the inputs and then the output, if any
    conversions: dict[str, tuple[float, float]]  # each parameter's factor and offset
    unweighted: bool  # whether it was given no weights, and so makes any from a mask


class Stripped(NamedTuple):
    """The units that a caller took from the inputs, and then from the output."""

    units: tuple[Any, ...]
    needed: bool  # whether the model means something else without them


def _frame(package: str, function: str, depth: int = 12) -> FrameType | None:
    frame = sys._getframe(1).f_back
    for _ in range(depth):
        if frame is None:
            break
        module = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name == function and module.startswith(package):
            return frame
        frame = frame.f_back
    return None


def parallel_fit(earlier: ParallelFit | None) -> ParallelFit | None:
    """What the `parallel_fit_dask` that called us did.

    If none called us, this returns ``earlier`` unchanged.
    """
    frame = _frame("astropy.modeling", "parallel_fit_dask")
    if frame is None or frame.f_back is None:
        return earlier
    # Its own model is stripped by now, but its decorator still holds the user's.
    given = frame.f_back.f_locals.get("kwargs", {})
    model, unweighted = given.get("model"), given.get("weights") is None
    if model is None or (data := frame.f_locals.get("rename_data")) is None:
        return ParallelFit((), {}, unweighted and model is not None)
    ends = []
    for value in (0.0, 1.0):
        probe = model.copy()
        for name in model.param_names:
            getattr(probe, name).value = value
        bare = probe.without_units_for_data(**data)
        ends.append([float(getattr(bare, name).value) for name in model.param_names])
    conversions = {
        name: (one - zero, zero)
        for name, zero, one in zip(model.param_names, *ends, strict=True)
    }
    units = (getattr(data[name], "unit", None) for name in (*model.inputs, *model.outputs))
    return ParallelFit(tuple(units), conversions, unweighted)


def undo_masking(
    data: tuple[Any, ...], keywords: dict[str, Any], parallel: ParallelFit | None
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """`parallel_fit_dask` turns a mask into weights of 0 and 1, which are not errors."""
    weights = keywords.get("weights")
    if weights is None or not (parallel and parallel.unweighted and _frame(*_WORKER)):
        return data, keywords
    output = np.ma.MaskedArray(data[-1], weights == 0)
    return (*data[:-1], output), keywords | {"weights": None}


def warn_if_smoothed() -> None:
    """A median filter leaves the residuals smaller, and no longer independent."""
    frame = _frame("specutils", "fit_generic_continuum", depth=16)
    if frame and frame.f_locals.get("median_window", 1) > 1:
        message = (
            "fit_generic_continuum has smoothed the spectrum, so the intervals are too "
            "narrow. Pass median_window=1, or use fit_continuum. Student's t sets spikes "
            "aside without any smoothing."
        )
        warn(DataWarning(message))


def undo_stripping(
    model: Model, data: Sequence[Any], parallel: ParallelFit | None
) -> Stripped | None:
    """Make our copy of a model what its user meant, if a caller has stripped its units."""
    if parallel and parallel.units and _frame(*_WORKER):
        for name in parallel.conversions.keys() & model.param_names:
            rescale_constraints(name, getattr(model, name), *parallel.conversions[name])
        inputs = np.reshape(data[: model.n_inputs], (model.n_inputs, -1)).astype(float)
        return Stripped(parallel.units, _differ(model, model, 1, inputs, parallel.units))

    frame = _frame("specutils", "fit_lines")
    scope = frame.f_locals if frame else {}
    original, spectrum = scope.get("model_guess"), scope.get("spectrum")
    known = isinstance(original, Model) and original.param_names == model.param_names
    if not known or spectrum is None or hasattr(data[0], "unit"):
        return None
    units = spectrum.spectral_axis.unit, spectrum.flux.unit
    _restore_from_specutils(model, original, np.array([data[0]], float), units)
    return Stripped(units, needed=False)


def _restore_from_specutils(
    model: Model, original: Model, inputs: Array, units: tuple[Any, ...]
) -> None:
    """It rebuilds a model that astropy cannot fit with units, such as a Chebyshev series.

    The new one has no priors and no domain. Its bounds are not converted, and only some
    of its values are.
    """
    for part, source in zip(submodels(model), submodels(original), strict=True):
        for name in () if isinstance(source, CompoundModel) else _DOMAINS:
            if name not in source.param_names and hasattr(source, name):
                setattr(part, name, getattr(source, name))

    factors = np.array(
        [_factor(getattr(original, n).unit, units) for n in model.param_names]
    )
    for name, factor in zip(model.param_names, factors, strict=True):
        parameter, given = getattr(model, name), getattr(original, name)
        parameter.prior = given.prior
        if not np.isnan(factor):
            parameter.value, parameter.bounds = factor * given.value, given.bounds
            rescale_constraints(name, parameter, float(factor), 0.0)
        elif parameter.value != given.value and _is_constrained(given):
            raise u.UnitsError(
                f"{name} has a prior or bounds in '{given.unit}', which specutils converts "
                "by an equivalency. State the parameter in the spectrum's units."
            )
    if _differ(model, original, np.nan_to_num(factors, nan=1.0), inputs, units):
        raise ModelsError(
            f"model: specutils has rebuilt this {type(model).__name__} without units, and "
            "it no longer gives the same values. Call the fitter yourself, as "
            "fitter(model, spectrum.spectral_axis, spectrum)."
        )


def _is_constrained(parameter: Any) -> bool:
    return parameter.prior is not None or parameter.bounds != (None, None)


def _factor(unit: Any, units: tuple[Any, ...]) -> float:
    """The factor that takes a parameter to the spectrum's units, or NaN if there is none.

    The target is a power of the spectral unit, perhaps times the flux unit: Angstrom for a
    width, say, or Jy / Angstrom**n for a polynomial's coefficient.
    """
    if unit is None:
        return 1.0
    axis, flux = map(plain_unit, units)
    for of_flux, of_axis in product((0, 1), sorted(range(-9, 4), key=abs)):
        if is_rescaling(unit, target := flux**of_flux * axis**of_axis):
            return float(unit.to(target))
    return np.nan


@np.errstate(all="ignore")
def _differ(
    bare: Model, original: Model, factors: Any, inputs: Array, units: tuple[Any, ...]
) -> bool:
    """Whether the bare model gives other numbers than a direct call would fit."""
    bare, direct = bare.copy(), original.copy()
    direct.parameters = nudged(original)[1]
    bare.parameters = factors * direct.parameters
    try:
        adopt_units(direct, list(map(attach_unit, inputs.copy(), units)), units[-1])
        expected = call_with_units(direct, inputs, units)
    except (TypeError, ValueError):  # it works, if at all, only on bare numbers
        return False
    try:
        values = call_with_units(bare, inputs, [None] * len(units))
    except (TypeError, ValueError):
        return True
    return not same_values(values, expected, 1e-7, 1e-10)
