"""Formulae for the built-in models whose own code cannot be recorded.

Each is checked against the model, like any other.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.modeling import Model, models
from scipy.special import voigt_profile

from .symbols import in_si


def _constant(*arguments: Any) -> Any:
    return arguments[-1]


def _voigt(x: Any, x_0: Any, amplitude: Any, lorentz: Any, gauss: Any) -> Any:
    profile = voigt_profile(x - x_0, gauss / np.sqrt(8 * np.log(2)), lorentz / 2)
    return np.pi / 2 * amplitude * lorentz * profile


def _smoothly_broken(
    x: Any, amplitude: Any, knee: Any, first: Any, second: Any, delta: Any
) -> Any:
    along = np.log(x / knee)
    turn = np.logaddexp(along / delta, 0.0) - np.log(2)
    return amplitude * np.exp((first - second) * delta * turn - first * along)


def _black_body(unit: Any) -> Callable[..., Any]:
    """Up to a factor and a power of x, which depend on the output's unit."""
    hertz = unit.to(u.Hz, np.array([1.0, 2.0]) / in_si(unit), u.spectral())
    kelvin = (constants.h / constants.k_B).si.value * hertz[0]

    def planck(x: Any, temperature: Any, scale: Any) -> Any:
        photon = kelvin * x if hertz[1] > hertz[0] else kelvin / x
        return scale * photon**3 / np.expm1(photon / temperature)

    return planck


_FORMULAE: dict[Any, Callable[..., Any]] = {
    models.Const1D: _constant,
    models.Const2D: _constant,
    models.Voigt1D: _voigt,
    models.SmoothlyBrokenPowerLaw1D: _smoothly_broken,
}


def formula_of(model: Model, unit: Any) -> Callable[..., Any]:
    """As ``model.evaluate``. ``unit`` is the first input's, if the arguments are in SI."""
    code = type(model).evaluate
    if code is models.BlackBody.evaluate and unit is not None:
        return _black_body(unit)
    own = (formula for kind, formula in _FORMULAE.items() if code is kind.evaluate)
    return next(own, model.evaluate)
