"""Choose a curve's variables: each is one parameter, shifted and stretched."""

from dataclasses import replace

import numpy as np

from ..data import Array, Data
from ..transforms import finite_bounds
from .curve import Curve
from .curve_prior import TOLERANCE, CurvePrior, guess_prior, wide_prior
from .curve_search import search_curves
from .curve_starts import rough_curves, sensitivity, solve_amplitudes
from .default_prior import STANDARD_WIDTH, Affine, Assumptions, DefaultPrior, output_reach
from .linear import cancelling
from .misfit import Misfit
from .parameters import Parameters
from .variables import Variables

__all__ = ["curve_variables"]


def curve_variables(
    curve: Curve, parameters: Parameters, data: Data, assumed: Assumptions
) -> Variables:
    """``data`` is scaled."""
    misfit = Misfit(curve, parameters, data, assumed.robust)
    index = np.flatnonzero(parameters.free)
    bounds, guesses = misfit.bounds, _guesses(misfit)
    if assumed.wide:
        fits, passed_over = search_curves(misfit, guesses)
    else:  # its prior is placed by a fit that takes the limits as values
        as_values = replace(misfit, data=replace(data, limit=0 * data.limit))
        fits, passed_over = rough_curves(as_values, guesses), None
    best = fits[0]
    reach, effect = sensitivity(misfit.evaluate, best, bounds)
    residuals = data.output - misfit.evaluate(best[None])[0]
    noise = np.nanmedian(np.hypot(residuals, data.errors[-1])) + 1e-9
    unit = np.minimum(reach * 4 * noise / np.sqrt(data.size), np.ptp(bounds, axis=0) / 4)

    has_prior = np.array([parameters.priors[i] is not None for i in index], bool)
    normal = ~has_prior & ~np.isfinite(bounds).all(axis=0)
    wide = wide_prior(misfit, fits, reach, effect, normal, assumed)
    prior = wide
    if assumed.wide:
        unit = np.minimum(unit, wide.width)
    else:
        prior = guess_prior(guesses[0], best, reach, effect, assumed.std)

    def on_variables(prior: CurvePrior) -> DefaultPrior:
        scale = prior.width / STANDARD_WIDTH
        standard = ((best - prior.centre) / scale)[normal], np.diag(unit / scale)[normal]
        return DefaultPrior(Affine(*standard), prior.lean * unit)

    matrix = np.zeros((len(parameters.values), len(index)))
    matrix[index] = np.diag(unit)
    # A parameter with no slope at all may still move a step.
    sloped = ~has_prior & effect.any(axis=0)
    names = np.array(parameters.names)[index[sloped]]
    return Variables(
        Affine(misfit.filled(best[None])[0], matrix),
        None,
        on_variables(prior),
        finite_bounds((bounds - best) / unit),
        parameters.user_priors,
        parameters,
        owners=index,
        standard_owners=index[normal],
        starts=[(fit - best) / unit for fit in fits],
        widths=np.full(len(index), 1 / (4 * noise)),
        wider=None if assumed.wide else on_variables(wide),
        output_reach=output_reach(data, [residuals], assumed),
        curve=curve.function,
        degenerate=tuple(names[cancelling(effect[:, sloped], TOLERANCE)].tolist()),
        passed_over=None if passed_over is None else (passed_over - best) / unit,
    )


def _guesses(misfit: Misfit) -> list[Array]:
    parameters = misfit.parameters
    guess = np.clip(parameters.values[parameters.free], *misfit.bounds)
    guesses = solve_amplitudes(misfit, guess)
    undefined = np.isnan(misfit.evaluate(guesses[0][None])[0])
    # A noisy input may have been measured outside the curve's domain.
    if undefined.all() or (undefined & ~misfit.data.plus[:-1].any(axis=0)).any():
        raise ValueError(
            f"The model is not finite at {undefined.sum()} of the inputs with its "
            "present parameter values, which are the starting guess."
        )
    return guesses
