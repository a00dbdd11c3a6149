"""Recover the priors and bounds that other packages mangle before they call a fitter.

Both of these strip a model's units and pass on a copy, in which nothing shows what was
lost. The user's own model is in the caller's frame, so we read it there. If a caller's
code changes beyond recognition, the copy is fitted as it is.
"""

import sys
from types import FrameType
from typing import Any

from astropy import units as u
from astropy.modeling import CompoundModel, Model

from .adapter import submodels
from .parameters import rescale_constraints

__all__ = ["parallel_conversions", "restore_constraints"]

#: The factor and offset that a caller applied to each parameter, by name.
Conversions = dict[str, tuple[float, float]]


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


def parallel_conversions() -> Conversions | None:
    """What the `parallel_fit_dask` that we are inside, if any, did to the parameters."""
    frame = _frame("astropy.modeling", "parallel_fit_dask")
    if frame is None or frame.f_back is None:
        return None
    # Its own model is stripped by now, but its decorator still holds the user's.
    model = frame.f_back.f_locals.get("kwargs", {}).get("model")
    if model is None or (data := frame.f_locals.get("rename_data")) is None:
        return {}
    ends = []
    for value in (0.0, 1.0):
        probe = model.copy()
        for name in model.param_names:
            getattr(probe, name).value = value
        bare = probe.without_units_for_data(**data)
        ends.append([float(getattr(bare, name).value) for name in model.param_names])
    return {
        name: (one - zero, zero)
        for name, zero, one in zip(model.param_names, *ends, strict=True)
    }


def restore_constraints(model: Model, parallel: Conversions) -> None:
    """Give our copy of a model the priors and bounds that its user meant."""
    if parallel and _frame("astropy.modeling", "_fit_models_to_chunk"):
        for name in parallel.keys() & model.param_names:
            rescale_constraints(name, getattr(model, name), *parallel[name])
    elif frame := _frame("specutils", "fit_lines"):
        scope = frame.f_locals
        original = scope.get("model_guess")
        if isinstance(original, Model) and original.param_names == model.param_names:
            _restore_from_specutils(model, original, scope.get("spectrum"))


def _restore_from_specutils(model: Model, original: Model, spectrum: Any) -> None:
    """It rebuilds a model that astropy cannot fit with units, such as a Chebyshev."""
    for part, source in zip(submodels(model), submodels(original), strict=True):
        if isinstance(source, CompoundModel):
            continue
        lost = [
            name
            for name in source.param_names
            if getattr(source, name).prior is not None and getattr(part, name).prior is None
        ]
        for name in lost:
            parameter, given = getattr(part, name), getattr(source, name)
            parameter.prior = given.prior
            # It converts no value unless the first parameter has a unit.
            converts = getattr(original, original.param_names[0]).unit is not None
            if converts and given.unit is not None:
                factor = _factor(name, parameter, given, spectrum)
                rescale_constraints(name, parameter, factor, 0.0)
        # A prior on a coefficient is about the series on that domain.
        if lost and hasattr(source, "domain"):
            part.domain, part.window = source.domain, source.window


def _factor(name: str, parameter: Any, given: Any, spectrum: Any) -> float:
    for unit in (spectrum.spectral_axis.unit, spectrum.flux.unit):
        if given.unit.is_equivalent(unit, None):
            return float(given.unit.to(unit))
    if parameter.value == given.value:
        return 1.0
    raise u.UnitsError(
        f"{name} has a prior in '{given.unit}', which specutils converts by an "
        "equivalency. State the parameter and its prior in the spectrum's units."
    )
