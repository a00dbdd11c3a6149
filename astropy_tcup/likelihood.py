"""The likelihood of the measurements, for a NumPyro model of the user's own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._inference.runtime.shield import shielded
from ._inference.standalone import require_x64
from ._inputs.data.arguments import Signature
from ._inputs.data.observations import Observations, read_observations
from ._inputs.data.screening import check_amount, check_range, suspicions
from ._inputs.settings import Settings, is_conditional, is_fitted_here
from ._inputs.x_prior import read_population
from ._model.arrays import AnyArray
from ._model.data import Scaling
from ._model.likelihood import Ingredients, Objects, log_likelihood
from ._model.model import Parts
from ._model.population.depths import Depths
from ._model.population.edges import HardEdges
from ._model.population.error_trend import ErrorTrend, covariates
from ._model.population.fixed import Population
from ._model.population.gaussians import Mixture
from ._model.regression import Regression
from ._model.relation.jax_function import JaxFunction, check_covariates
from ._model.relation.linear import plane
from ._model.scatter.normal import Normal, NormalScatter
from ._model.scatter.quadrature import MAX_NU, MIN_NU
from ._model.scatter.sigma_68 import LEAST_WIDTH, Sigma68
from ._model.scatter.student import StudentScatter, StudentT
from ._warn import warn

__all__ = ["Likelihood"]

_FEWEST_SLICES, _MOST_SLICES = 8, 1024


class Likelihood:
    """Measurements with errors on every axis, for a NumPyro model of your own.

    This is the likelihood that the fitters use, with each object's true values integrated
    out. You supply the relation, the scatter and their priors; see :doc:`/numpyro`. It
    needs JAX's 64-bit mode, which ``numpyro.enable_x64()`` turns on.

    Parameters
    ----------
    x, y : array-like or `~astropy.units.Quantity`
        The measured input and output of N objects. For several inputs, ``x`` is a tuple,
        and the axes are named ``x0``, ``x1`` and so on.
    xerr, yerr : optional
        Their errors, in any form that a fit takes. For several inputs, ``xerr`` is a tuple.
        ``yerr`` may be a function of the relation's value.
    x_prior, n_components : optional
        The population of true inputs, as for `TcupFitter`. It is fixed, so it cannot be
        ``"joint"``, and a ``"conditional"`` one is held at its best fit.
    slices : int, optional
        If the relation is curved in a noisy input, each object's range of true inputs is
        cut into this many slices. To see whether they are enough, double them and compare.
    weights, corr, cov_x, cov, upper_limit, lower_limit : optional
        As in a fit.
    selected_above, selected_below, selection_width : optional
        Likewise.
    sample_log_prior, filter_non_finite : optional
        Likewise.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        xerr: Any = None,
        yerr: Any = None,
        *,
        x_prior: Any = "xd",
        n_components: int | None = None,
        slices: int = 32,
        weights: Any = None,
        corr: Any = None,
        cov_x: Any = None,
        cov: Any = None,
        upper_limit: Any = None,
        lower_limit: Any = None,
        selected_above: Any = None,
        selected_below: Any = None,
        selection_width: Any = None,
        sample_log_prior: Any = None,
        filter_non_finite: bool = False,
    ) -> None:
        own = ("self", "x", "y", "xerr", "yerr", "x_prior", "n_components", "slices")
        keywords = {
            name: value for name, value in locals().items() if name not in (*own, "own")
        }
        require_x64("Likelihood")
        settings = Settings("normal", x_prior=x_prior, n_components=n_components)
        if isinstance(x_prior, str) and x_prior in ("auto", "joint"):
            raise ValueError(
                "Likelihood has no parameters of its own, so x_prior cannot be "
                f"{x_prior!r}. Give a known population, or use fitter.numpyro_model."
            )
        if not (
            isinstance(slices, int | np.integer)
            and _FEWEST_SLICES <= slices <= _MOST_SLICES
        ):
            raise ValueError(
                f"slices must be an integer from {_FEWEST_SLICES} to {_MOST_SLICES}, not "
                f"{slices!r}."
            )
        with shielded():
            self._observations = _read(x, y, xerr, yerr, keywords)
            self._regression = _regression(self._observations, settings)
        self._slices = int(slices)
        self._objects: dict[tuple[bool, bool], Objects] = {}

    def __call__(
        self, relation: Callable[..., Any], sigma_68: Any, nu: Any = None
    ) -> jax.Array:
        """The log probability of each measured output, given the measured inputs.

        Everything is a bare number in the data's units, and may be traced by JAX.

        Parameters
        ----------
        relation : callable
            A JAX function from the true inputs to the true output. The last axis of each
            input runs over the objects in the order given, so its coefficients may be
            arrays of length N. It may be curved in one noisy input, or linear in several.
        sigma_68 : float or array, shape (N,)
            The half-width that holds 68.27 % of the intrinsic scatter.
        nu : float or array, shape (N,), optional
            The shape of Student-t scatter, at least 0.1. By default the scatter is normal.

        Returns
        -------
        jax.Array
            Shape (N,). It is a log density, or for a limit a log probability. A row that
            was masked or dropped has 0.
        """
        require_x64("Likelihood")
        if not callable(relation):
            raise TypeError(
                f"relation must be a function of the true inputs, not {relation!r}."
            )
        observations, scaling = self._observations, self._regression.scaling
        function = JaxFunction(relation, observations.data, scaling, observations.used)
        if function.curved and len(noisy := observations.data.noisy_inputs) > 1:
            errors = " and ".join(f"{observations.names[index]}err" for index in noisy)
            raise ValueError(
                f"{errors} are given, but relation is not linear in those inputs. A curved "
                "relation can have errors on only one."
            )
        width, allowed = self._per_object("sigma_68", sigma_68, 0)
        scatter: Any = Normal()
        if nu is not None:
            nu, also = self._per_object("nu", nu, MIN_NU)
            scatter, allowed = StudentT.of(jnp.clip(nu, MIN_NU, MAX_NU)), allowed & also
        width = jnp.maximum(width / scaling.spread[-1], LEAST_WIDTH)
        objects = self._prepared(function.curved, heavy_tailed=nu is not None)
        error = observations.error_function and observations.error_function.scaled(scaling)
        ingredients = Ingredients(function, width, scatter, error_function=error)
        if depths := self._regression.parts.find(Depths):
            log_p = depths.integrated_out(partial(log_likelihood, objects), ingredients)
        else:
            log_p = log_likelihood(objects, ingredients)
        rows = np.flatnonzero(observations.used)
        return (
            jnp.zeros(len(observations.used))
            .at[rows]
            .set(jnp.where(allowed, log_p, -jnp.inf))
        )

    def _per_object(self, name: str, value: Any, least: float) -> tuple[AnyArray, AnyArray]:
        """The values for the rows in use, and whether each is allowed."""
        used = self._observations.used
        if hasattr(value, "unit"):
            raise TypeError(
                f"{name} must be a bare number in the data's units, not a Quantity."
            )
        array = jnp.asarray(value, float)
        if array.shape not in ((), (1,), used.shape):
            raise ValueError(
                f"{name} must be one number, or one for each of the {len(used)} objects, "
                f"but it has shape {array.shape}."
            )
        # A sampler may try any value, and is told that it is impossible. A constant is a
        # mistake.
        if (
            not isinstance(value, jax.Array)
            and not (np.broadcast_to(value, used.shape)[used] >= least).all()
        ):
            raise ValueError(f"{name} must be at least {least}, not {value}.")
        check_covariates(name, array[np.flatnonzero(~used)] if array.size > 1 else 0)
        array = array[np.flatnonzero(used)] if array.size > 1 else array.reshape(1)
        return array, array >= least

    def _prepared(self, curved: bool, heavy_tailed: bool) -> Objects:
        if (key := (curved, heavy_tailed)) not in self._objects:
            parts = self._regression.parts
            parts = parts._replace(scatter=StudentScatter()) if heavy_tailed else parts
            with shielded():
                regression = replace(
                    self._regression, parts=parts, slices=self._slices * curved
                )
                self._objects[key] = regression.objects()
        return self._objects[key]


def _read(x: Any, y: Any, xerr: Any, yerr: Any, keywords: dict[str, Any]) -> Observations:
    axes: tuple[str, ...] = ("x", "y")
    if isinstance(x, tuple) and x and np.ndim(x[0]):
        xerr = (None,) * len(x) if xerr is None else xerr
        if type(xerr) is not tuple or len(xerr) != len(x):
            raise ValueError(
                f"x is a tuple of {len(x)} inputs, so xerr must be a tuple of as many "
                "errors. Use None for an input that is exact."
            )
        axes = (*(f"x{index}" for index in range(len(x))), "y")
    else:
        x, xerr = (x,), (xerr,)
    signature = Signature("Likelihood", axes, axes, (None,) * len(x), {})
    observations = read_observations(signature, (*x, y, *xerr, yerr), keywords)
    check_amount(observations, 0, False)
    check_range(observations)
    for warning in suspicions(observations):
        warn(warning)
    return observations


def _regression(observations: Observations, settings: Settings) -> Regression:
    """Its relation only lays out the inputs. The user's comes with each call."""
    scaling, noisy = Scaling.of(observations.data), observations.data.noisy_inputs
    data, population = scaling.apply(observations.data), None
    if noisy.size:
        population = read_population(settings, observations, scaling).scaled(scaling)
    extent = Population(population).extent(data)
    if isinstance(population, Mixture) and is_conditional(settings.x_prior):
        population = ErrorTrend.of(data, np.ones(2)).apply(population, covariates(data))
        extent = Population().extent(data)
    level = plane(
        lambda _, inputs: np.zeros((1, inputs.shape[1])), 0, observations.data, scaling
    )
    censored = data.input_limit is not None and is_fitted_here(settings.x_prior)
    depths = Depths.of(data) if censored else None
    more = tuple(filter(None, [HardEdges.found_in(data), depths]))
    parts = Parts(scaling, Sigma68(), NormalScatter(), Population(population), more)
    return Regression(data, (), level, parts, noisy, extent)
